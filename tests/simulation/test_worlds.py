import numpy as np
import pytest

from tests import oracle, portfolios
from ubi_ray import InputError
from ubi_ray.options.groups import STRATEGIES
from ubi_ray.options.settings import resolve, restore
from ubi_ray.simulation import strategies
from ubi_ray.simulation.insurer import SimulatedInsurer


def direct(run, table, **options):
    """The periods by policy and year, and each policy's saving."""
    result = run("simulate", table, world="direct", **options)
    (scenario,) = result.summary["simulation"]["scenarios"].values()
    saved = {name: own["saving"] for name, own in scenario["policies"].items()}
    return result.table("periods").set_index(["policy", "period"]).sort_index(), saved


def test_gaming_moves_scores_and_spares_claims(run):
    table = portfolios.drivers(200, risky=True)
    options = {"policies": "uniform", "budget": "10%", "horizon": 2}
    honest, gamed = (direct(run, table, gaming=share, **options) for share in (0, 0.75))
    assert list(gamed[0].predicted_claims) == list(honest[0].predicted_claims)
    real = table.assign(**{n: table[n] / 4 for n in table if n.endswith("_response")})
    even = np.full((200, 2), 0.1)
    expected = oracle.costs(real, 0 * even) - oracle.costs(real, even)
    assert gamed[1]["uniform"] == pytest.approx(expected.sum())


def test_gaming_in_the_telematics_world(run):
    options = {"policies": "uniform", "budget": "10%", "horizon": 1, "noise": 0, "gaming": 1}
    rows = run("simulate", portfolios.policies(2000)[0], **options).table("periods")
    assert rows.claims[1] == rows.claims[0] > rows.predicted_claims[1]


def test_adaptive_stops_paying_once_claims_refute_the_scores(run):
    table = portfolios.drivers(6000, "responsive", risky=True)
    options = {"policies": "adaptive", "budget": "10%", "pilot": 0, "holdout": 0.5, "horizon": 3}
    honest, gamed = (direct(run, table, gaming=share, **options)[0].iloc[-1] for share in (0, 1))
    assert (honest.evidence, gamed.evidence) == ("claims", "none")
    assert gamed.rewards == 0 and honest.rewards > 0.5 * honest.budget


@pytest.mark.parametrize("in_table", [True, False])
def test_a_saturating_world(run, in_table):
    table = portfolios.drivers(200, risky=True)
    curved, options = table.assign(saturation=12.0), {"budget": "5%", "horizon": 2}
    given = {"table": curved} if in_table else {"table": table, "saturation": 12}
    _, saved = direct(run, policies="uniform,oracle", **given, **options)
    doses = np.full((200, 2), (1 - np.exp(-12 * 0.05)) / 12)
    prevented = oracle.costs(table, 0 * doses) - oracle.costs(table, doses)
    unspent = (doses - 0.05).sum(axis=1) * table.premium
    assert saved["uniform"] == pytest.approx(prevented.sum() + unspent.sum())
    assert saved["oracle"] == pytest.approx(run("optimize", curved, **options).saving, rel=5e-3)


@pytest.mark.parametrize("in_table", [True, False])
def test_a_habituating_world(run, in_table):
    table = portfolios.drivers(200, risky=True)
    weary, options = table.assign(habituation=0.4), {"budget": "5%", "horizon": 3}
    given = {"table": weary} if in_table else {"table": table, "habituation": 0.4}
    _, saved = direct(run, policies="uniform,oracle", **given, **options)
    even = np.full((200, 3), 0.05)
    expected = oracle.costs(weary, 0 * even) - oracle.costs(weary, even)
    assert saved["uniform"] == pytest.approx(expected.sum())
    assert saved["oracle"] == pytest.approx(run("optimize", weary, **options).saving, rel=5e-3)


def test_habituation_in_the_telematics_world(run):
    options = {"policies": "uniform", "budget": "10%", "horizon": 2, "persistence_range": [0, 0]}
    rows = run("simulate", portfolios.policies(2000)[0], habituation=1, **options).table("periods")
    assert rows.claims[1] < rows.claims[2] == pytest.approx(rows.claims[0])


def test_adaptive_is_not_told_the_true_habituation(run, monkeypatch):
    told, learn = [], strategies.learn
    monkeypatch.setattr(strategies, "learn", lambda *given: told.append(given[1]) or learn(*given))
    direct(run, portfolios.drivers(200), policies="adaptive", habituation=0.4, horizon=1)
    assert [options.habituation for options in told] == [None]


def test_adaptive_learns_a_segment_that_it_can_see(run):
    table = portfolios.drivers(3000, "responsive", risky=True)
    options = {"policies": "adaptive,oracle", "budget": "3%", "horizon": 2, "holdout": 0.2}

    def share_of_the_best(**world):
        rows, _ = direct(run, table, pilot=0.5, **options, **world)
        gain = rows.claims["oracle", 0] - (rows.claims + rows.rewards)
        return gain["adaptive", 2] / gain["oracle", 2]

    assert share_of_the_best(unresponsive_segment=0.7) > share_of_the_best(unresponsive=0.7) + 0.1


def test_a_year_with_lapses_is_judged_by_the_objective(run):
    table, rng = portfolios.drivers(300, risky=True), np.random.default_rng(0)
    table = table.assign(lapse=rng.uniform(0.1, 0.5, 300), lapse_response=rng.uniform(0, 4, 300))
    options = {"budget": "10%", "horizon": 1, "expense_ratio": 0.25}
    rows, saved = direct(run, table, policies="uniform,oracle", **options)
    anyway, renewed = 1 - table.lapse, 1 - table.lapse * (1 - 0.1 * table.lapse_response)
    risk, kept = table.probability * table.severity, (renewed - anyway) * 0.75 * table.premium
    left = (1 - 0.1 * table.probability_response) * (1 - 0.1 * table.severity_response)
    expected = anyway * risk - renewed * risk * left - 0.1 * table.premium + kept
    assert saved["uniform"] == pytest.approx(expected.sum())
    assert rows.premium_kept["uniform", 1] == pytest.approx(kept.sum())
    assert saved["oracle"] == pytest.approx(run("optimize", table, **options).saving, rel=2e-3)


def test_drivers_who_leave_are_not_paid_and_take_their_premium(run):
    rows, _ = direct(run, None, drivers=3000, lapse=0.3, horizon=3, policies="uniform")
    assert rows.in_force.to_numpy() == pytest.approx(3000 * 0.7 ** np.arange(4), rel=0.06)
    assert rows.budget.to_numpy()[1:] == pytest.approx(16 * rows.in_force[1:] / 0.7, rel=0.02)
    assert rows.rewards.to_numpy() == pytest.approx(rows.budget)


def test_a_book_that_empties(run):
    rows, saved = direct(run, None, drivers=50, lapse=1, horizon=3)
    assert not rows.query("period > 1").to_numpy()[:, 2:-1].any()
    assert saved["oracle"] == 0


def test_floors_and_caps_bind_every_strategy(run, monkeypatch):
    table, paid, pay = portfolios.drivers(60, risky=True), [], SimulatedInsurer.pay
    table = table.assign(min_discount=[0, 0.03, 0.01] * 20, max_discount=[0, 0.05, 0.5] * 20)

    def watched(insurer, discounts, *design):
        paid.append(discounts[np.argsort(insurer.premium)])
        return pay(insurer, discounts, *design)

    monkeypatch.setattr(SimulatedInsurer, "pay", watched)
    direct(run, table, policies=STRATEGIES, budget="8%", horizon=2, pilot=0.2, holdout=0.2)
    table = table.sort_values("premium")
    assert len(paid) == 2 * len(STRATEGIES)
    assert (np.min(paid, axis=0) == table.min_discount).all()
    assert np.max(paid, axis=0) == pytest.approx(table.max_discount.clip(upper=0.2))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"min_discount": 0.05}, {}, "--budget in year 1"),
        ({"min_discount": 0.3}, {"budget": "50%"}, "20 of the drivers"),
        ({"lapse": 0.2, "lapse_response": 2}, {}, "'lapse_response' needs --expense-ratio"),
        ({"lapse": 0.2}, {"lapse_response": 2}, "--lapse-response needs --expense-ratio"),
        ({}, {"lapse_response": 2, "expense_ratio": 0.2}, "needs --lapse RATE"),
        ({}, {"saturation": -1}, "--saturation"),
    ],
)
def test_impossible_worlds_are_refused(run, columns, options, message):
    with pytest.raises(InputError, match=message):
        direct(run, portfolios.drivers(20).assign(**columns), **options)


def test_a_simulations_defaults_stay_its_own():
    assert resolve("simulate", {}).experiment.pilot > 0
    old = restore("optimize", {})
    assert (old.experiment.pilot, old.response.assume_response) == (0, None)
