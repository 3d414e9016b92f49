"""What a release stored must open in every later one.

stored/N holds a run, its model and a checkpoint, made from simulated policies at format version N.
Release 36abc9a wrote format 1, and ee1959b format 2. Never change those files. A new format gets a
new folder.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import ubi_ray
from tests import oracle

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(params=sorted(folder.name for folder in STORED.glob("[0-9]*")))
def old(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / "old")


def test_a_model_gives_the_scores_that_it_gave(run, old):
    scores = run("score", old / "policies.csv", model=old / "run/model").table("scores")
    pd.testing.assert_frame_equal(scores, pd.read_parquet(old / "run/scores"), rtol=1e-6)


def test_a_run_can_be_verified_explained_and_started_from(run, old):
    summary = json.loads((old / "run/summary.json").read_text())
    found = ubi_ray.verify(old / "run", workers=0)
    assert found.ok, found
    assert (found.cost, found.lower_bound) == pytest.approx(
        (summary["cost"], summary["lower_bound"])
    )
    row = pd.read_parquet(old / "run/plan").sort_values("expected_saving").iloc[-1]
    assert ubi_ray.explain(old / "run", row.driver_id).discounts == list(
        row.filter(like="discount_")
    )
    again = run(
        "optimize", old / "run/drivers", config=old / "options.toml", warm_start=old / "run"
    )
    assert again.lower_bound <= summary["cost"]
    assert again.cost >= summary["lower_bound"]


@pytest.mark.parametrize(
    ("version", "driver_id", "answers"),
    [
        ("1", "P000121", [0, 0.2, 0, 0.2, 0.1, 0.2]),
        ("2", "D0000386", [0, 0, 0, 0, 0, 0.022615]),
        ("2", "D0000052", [0, 0, 0, 0.2, 0, 0.2]),
    ],
)
def test_a_policy_gives_the_answers_that_its_release_gave(version, driver_id, answers):
    """They are for each period in turn, at half of the driver's probability and at all of it."""
    folder = STORED / version / "run"
    driver = pd.read_parquet(folder / "drivers").set_index("driver_id").loc[driver_id]
    discount = ubi_ray.policy(folder, driver_id)
    states = [(share * driver.probability, driver.severity) for share in (0.5, 1)]
    found = [discount(period, *state) for period in (1, 2, 3) for state in states]
    assert found == pytest.approx(answers, abs=1e-6)


def test_a_runs_pilot_and_model_serve_a_later_period(run, old):
    table, plan = pd.read_csv(old / "policies.csv"), pd.read_parquet(old / "run/plan")
    period = "year" if "year" in table else "period"
    first = json.loads((old / "run/summary.json").read_text())["first_period"]
    # The later rows state no discounts, so only the old run can say who was treated.
    latest = table[table[period] == table[period].max()].assign(discount=None, trial=None)
    later = [latest.assign(**{period: label}) for label in (first, first + 1)]
    table = pd.concat([table[table[period] < first], *later])
    effects = run("evaluate", table, after=old / "run", model=old / "run").table("effects")
    own = effects[effects.period == str(first)].iloc[0]
    # With no holdout, only the pilot is a trial.
    assert 0 < own.treated <= (plan.discount_1 > 0 if "holdout" in plan else plan.pilot).sum()
    assert own.controls > 0.5 * (plan.discount_1 == 0).sum()


def test_a_checkpoint_resumes(run, old, caplog):
    policies, config = old / "policies.csv", old / "options.toml"
    (file,) = old.glob("unfinished/.partial/*/checkpoint.json")
    # A checkpoint records where its input lay and when it was saved, and a checkout changes both.
    checkpoint = json.loads(file.read_text())
    checkpoint["summary"]["inputs"] = run("reprice", policies, config=config).summary["inputs"]
    file.write_text(json.dumps(checkpoint))
    with pytest.raises(ubi_ray.InputError, match="--rate-by changed since"):
        copy = shutil.copytree(old / "unfinished", old / "copy")
        run("reprice", policies, config=config, out=copy, resume=True, rate_by="premium")
    caplog.set_level("INFO", "ubi_ray")
    result = run("reprice", policies, config=config, out=old / "unfinished", resume=True)
    assert "Resuming after: train, score, estimate" in caplog.text
    oracle.check(result, pd.read_parquet(old / "run/drivers"), 600)
    assert ubi_ray.verify(result.out, workers=0).ok


@pytest.mark.parametrize("file", ["summary.json", "model/model.json"])
def test_a_later_format_is_refused(run, old, file):
    path = old / "run" / file
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(ubi_ray.InputError, match=r"format 99\. Upgrade"):
        run(
            "reprice",
            old / "policies.csv",
            budget=9,
            assume_response=1,
            model=old / "run",
            warm_start=old / "run",
        )


def test_earn_back_offers_can_be_verified_settled_and_followed(run):
    """stored/3/earn-back has a run, the table a period later, and the payouts that it then gave."""
    folder = STORED / "3/earn-back"
    first, policies = folder / "run", folder / "policies.csv"
    assert ubi_ray.verify(first, workers=0).ok
    paid = Path(run("settle", first, policies).out, "payouts.csv")
    pd.testing.assert_frame_equal(pd.read_csv(paid), pd.read_csv(folder / "payouts.csv"))
    options = {"earn_back": 0.3, "harsh": ["swerves", "stops"], "assume_response": 1}
    drivers = run("estimate", policies, after=first, **options).table("drivers")
    told = pd.read_csv(paid, index_col="driver_id").usual_events
    assert (drivers.set_index("driver_id").usual_events[told.index] == told).all()
    again = run("optimize", first / "drivers", budget="3%", horizon=2)
    assert again.summary["offer"] == json.loads((first / "summary.json").read_text())["offer"]


def test_any_run_quotes_for_a_drivers_table(run, old):
    drivers, plan = (pd.read_parquet(old / "run" / name) for name in ("drivers", "plan"))
    quoted = run("quote", old / "run", drivers.assign(driver_id="new " + drivers.driver_id))
    offers = quoted.table("plan")
    free = ~(plan.reason.isin(["pilot", "holdout"]) | (offers.reason == "holdout"))
    assert (abs(offers.discount_1 - plan.discount_1)[free] < 0.0101).mean() > 0.9


@pytest.mark.parametrize("name", ["card", "prices"])
def test_a_stored_fit_gives_the_quotes_that_it_gave(name):
    """Each folder has what `quote` reads of a run, some new drivers, and the offers that they got.

    The card's run is whole, and has earn-back offers. The other's fit has trees, for its strata of
    response and its lapses.
    """
    folder = STORED / "3/quotes" / name
    offers = ubi_ray.quoter(folder / "run")(pd.read_csv(folder / "new.csv"))
    pd.testing.assert_frame_equal(offers, pd.read_csv(folder / "offers.csv"), check_dtype=False)
    assert name != "card" or ubi_ray.verify(folder / "run", workers=0).ok
