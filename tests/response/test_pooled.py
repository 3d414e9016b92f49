"""The pooled fit, on simulated histories whose truth is known."""

import numpy as np
import pandas as pd
import pytest

from tests import oracle, portfolios
from tests.panels import dealt
from tests.portfolios import CHANNELS
from ubi_ray.response.history import History
from ubi_ray.response.pooled import empirical_bayes
from ubi_ray.response.pooled.prior import Parameters
from ubi_ray.response.pooled.sample import Sample

TRUTH = portfolios.drivers(2000, risky=True)


def with_gaps():
    """Some drivers pay no discount in period 1, and their row for it is missing."""
    history = portfolios.history(TRUTH, 4, shape=lambda c: c * (c > 0.08))[0]
    history.loc[history.discount <= 0.08, "discount"] = 0
    return history[(history.period != 1) | (history.discount > 0)]


def with_newcomers():
    earlier = portfolios.history(TRUTH[:1000], 7)[0].query("period > 2")
    newcomers = portfolios.history(TRUTH[1000:], 3, seed=1)[0]
    return pd.concat([earlier, newcomers.assign(period=newcomers.period + 4)])


HISTORIES = {
    "plain": lambda: portfolios.history(TRUTH, 4)[0],
    "two periods": lambda: portfolios.history(TRUTH, 2)[0],
    "drift": lambda: portfolios.history(TRUTH, 4, drift=-0.1)[0],
    "aimed at high scores": lambda: portfolios.history(TRUTH, 4, 0.2, aimed=True)[0],
    "heavy tails": lambda: portfolios.history(TRUTH, 4, 0.15, tails=3)[0],
    "mid-programme": lambda: portfolios.history(TRUTH, 7)[0].query("period > 2"),
    "ragged": lambda: portfolios.history(TRUTH, 5)[0].query(
        "period >= driver_id.astype('int') % 4"
    ),
    "mid-programme, with new business": with_newcomers,
    "missing periods": with_gaps,
    "zero scores": lambda: (h := portfolios.history(TRUTH, 4)[0]).assign(
        probability=h.probability * (h.index % 7 > 0)
    ),
}


@pytest.mark.parametrize("kind", HISTORIES)
def test_finds_the_mean_response(run, kind):
    result = run("estimate", HISTORIES[kind]())
    for name in CHANNELS:
        fitted = result.summary["response"][name]
        assert fitted["mean"] == pytest.approx(1.25, abs=0.15)
        assert 0 < fitted["interval"][0] < fitted["mean"] < fitted["interval"][1] < 1.6
    drivers = result.table("drivers")
    assert np.isfinite(drivers.select_dtypes("number")).all(axis=None)
    assert np.median(
        drivers.baseline_severity
        / TRUTH.baseline_severity[drivers.driver_id.astype(int)].to_numpy()
    ) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_does_not_fall_for_the_placebo(run, seed):
    history = portfolios.history(
        portfolios.drivers(4000, "placebo", seed), 4, 0.25, seed, aimed=True
    )[0]
    result = run("reprice", history, budget=40_000, assume_response=2)
    assert not result.summary["response"]["detected"]
    assert sum(result.spend) == 0
    assert "--pilot" in str(result.summary["notices"])
    assert "the fit wins" in str(result.summary["notices"])
    fooled = run("estimate", history, estimator="absolute").table("drivers")
    assert fooled.probability_response[fooled.response_source == "measured"].mean() > 1


def test_tells_who_responds_and_how_sure_it_is(run):
    history, truth = portfolios.history(portfolios.drivers(3000, "mixed"), 5)
    history.loc[history.driver_id == "0", "discount"] *= 0
    result = run("reprice", history, budget=30_000)
    drivers, plan = result.table("drivers"), oracle.discounts(result.table("plan"), truth)
    errors = drivers.severity_response - truth.severity_response
    assert errors.std() == pytest.approx(
        np.sqrt((drivers.severity_response_sd**2).mean()), rel=0.15
    )
    assert drivers.response_source[0] == "portfolio"
    assert drivers.severity_response[0] == pytest.approx(
        result.summary["response"]["severity"]["mean"]
    )
    best = run("optimize", truth, budget=30_000)
    assert best.baseline_cost - oracle.costs(truth, plan).sum() > 0.9 * best.saving


def test_a_channel_of_zeros_and_a_lone_driver(run):
    history = portfolios.history(TRUTH[:1], 3)[0].assign(severity=0.0)
    result = run("reprice", history, budget=100)
    assert result.cost == result.baseline_cost == 0


def test_the_gradient_matches_finite_differences():
    rng, table = np.random.default_rng(0), portfolios.history(TRUTH[:50], 4)[0]
    scores, discounts = portfolios.as_arrays(table)
    scores[rng.random(scores.shape) < 0.2] = np.nan
    discounts = discounts * (np.arange(50) > 9)
    sample = Sample(History(scores, discounts), rng.random(50), (0.5, 1.0))
    parameters = Parameters(4, *sample.summary()[:2], np.array([0.1, 0.2]))

    def objective(vector):
        model = parameters.model(vector)
        return parameters.objective(vector, model, sample.gradient(model))

    point = parameters.start + 0.05 * rng.random(len(parameters.start))
    gradient = objective(point)[1]
    for k in [0, 48, 226, 235, 241 + 300, 241 + 900, *range(len(point) - 16, len(point))]:
        nudge = 1e-6 * (np.arange(len(point)) == k)
        slope = (objective(point + nudge)[0] - objective(point - nudge)[0]) / 2e-6
        assert gradient[k] == pytest.approx(slope, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize(("noise", "grows"), [(0.02, False), (0.3, True)])
def test_the_sample_grows_only_where_the_mean_response_is_rough(monkeypatch, noise, grows):
    history = History(*portfolios.as_arrays(portfolios.history(TRUTH, 4, noise)[0]))
    records = dealt((history, np.random.default_rng(0).random(len(TRUTH))))

    def std_error(most, first_share):
        monkeypatch.setattr(empirical_bayes, "SAMPLE_SIZE", most)
        monkeypatch.setattr(empirical_bayes, "_FIRST_SHARE", first_share)
        return empirical_bayes.fit_sample(records).relative_std_error

    of_a_quarter, of_all = std_error(500, 1.0), std_error(2000, 1.0)
    assert of_all < 0.7 * of_a_quarter
    assert std_error(2000, 0.25) == pytest.approx(of_all if grows else of_a_quarter, rel=0.15)
