"""Real Ray actors, Ray Train and Ray Data, against the same code in one process."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import ray
import ray.data
import xgboost

from tests import earners, oracle, portfolios
from tests.stakes import HARSH, StakeWorld
from ubi_ray import InputError, RunError
from ubi_ray.cluster import ray_data, ray_train
from ubi_ray.cluster.actors import ActorPool
from ubi_ray.cluster.pool import Pool
from ubi_ray.cluster.runtime import local_ray
from ubi_ray.stages import simulating
from ubi_ray.stages.histories import panels as histories
from ubi_ray.tables.storage import Location


@pytest.fixture(scope="module", autouse=True)
def _ray():
    with local_ray(2):
        yield


def test_workers_move_the_cost_by_no_more_than_the_gap(run):
    table = portfolios.drivers(5000, "responsive")
    alone, shared = (run("optimize", table, budget=25_000, workers=n) for n in (0, None))
    oracle.check(shared, table, 25_000)
    assert shared.summary["workers"] == len(list(Path(shared.out, "plan").iterdir())) == 2
    assert alone.lower_bound <= shared.cost
    assert shared.lower_bound <= alone.cost
    assert shared.gap <= 1e-4


def test_workers_settle_and_check_offers_that_one_process_made(run):
    made = run("optimize", earners.drivers(100), budget="3%", horizon=1, earn_back=0.3, csv=True)
    rows = earners.driving(plan := made.table("plan"))
    result = run("settle", made.out, rows, harsh=earners.HARSH, workers=2)
    assert result.summary["workers"] == len(list(Path(result.out, "payouts").iterdir())) == 2
    paid = result.table("payouts").set_index("driver_id").reward
    assert paid.to_dict() == earners.owed(plan, rows, 0.3).reward.to_dict()


def test_workers_give_the_usual_rates_and_shares_that_one_process_does(run):
    table, options = StakeWorld.piloted(1500).table(), {"earn_back": 0.3, "harsh": HARSH}
    fits = (run("estimate", table, workers=n, **options).table("drivers") for n in (0, 2))
    alone, shared = (each.set_index("driver_id").sort_index() for each in fits)
    assert alone.usual_events.equals(shared.usual_events)
    shares = ["earned_base", "earned_slope"]
    pd.testing.assert_frame_equal(alone[shares], shared[shares], rtol=0.01)


def test_workers_do_not_give_way_to_other_programs():
    pool = ActorPool(2, 60)
    try:
        assert pool.shard_ids.map(lambda _: os.nice(0)) == [os.nice(0)] * 2
    finally:
        pool.release()


def test_more_workers_than_drivers(run):
    history = portfolios.history(portfolios.drivers(1, risky=True), 1)[0]
    result = run("reprice", history, assume_response=1, budget=50, workers=2)
    oracle.check(result, result.table("drivers"), 50)
    assert result.saving > 0


def test_a_scattered_history_is_regrouped(run, tmp_path):
    history = portfolios.history(portfolios.drivers(1500, "mixed"), 3)[0]
    (tmp_path / "parts").mkdir()
    for k in range(5):
        history.sample(frac=1, random_state=0)[k::5].to_parquet(tmp_path / f"parts/{k}.parquet")
    inputs = {0: history, 2: tmp_path / "parts"}
    # The paper's fit takes each driver alone, so any row in the wrong place would change it.
    fits = [run("estimate", table, workers=n, estimator="absolute") for n, table in inputs.items()]
    tables = [fit.table("drivers").set_index("driver_id").sort_index() for fit in fits]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    alone, shared = (run("estimate", t, workers=n).summary["response"] for n, t in inputs.items())
    assert shared["standing_cut"] == pytest.approx(alone["standing_cut"], rel=0.01)


def test_repeats_in_different_files_are_found(run, tmp_path):
    (tmp_path / "parts").mkdir()
    portfolios.drivers(9).to_csv(tmp_path / "parts/a.csv", index=False)
    portfolios.drivers(20)[8:].to_csv(tmp_path / "parts/b.csv", index=False)
    with pytest.raises(InputError, match=r"(?s)a.csv.*row 10.*b.csv.*row 2"):
        run("optimize", tmp_path / "parts", budget=9, workers=2)


def test_ray_train_matches_one_process_and_drops_no_row(run):
    policies = portfolios.policies(6001)[0]
    alone, shared = (
        run("reprice", policies, assume_response=1, budget="1%", workers=n) for n in (0, 2)
    )
    fits = [result.summary["model"]["probability"] for result in (alone, shared)]
    assert fits[1]["rows"] == len(shared.table("scores")) == 6001
    assert fits[1]["log_loss"] == pytest.approx(fits[0]["log_loss"], rel=0.005)
    oracle.check(shared, shared.table("drivers"), shared.budget)
    again = run("score", policies, model=shared.out).table("scores")
    scores = [t.set_index("driver_id").sort_index() for t in (again, shared.table("scores"))]
    pd.testing.assert_frame_equal(*scores)


@pytest.fixture
def large(monkeypatch):
    """So that Ray Data is used."""
    monkeypatch.setattr(Pool, "is_small", lambda *_: False)


def test_scoring_starts_again_after_a_loss_and_doubles_no_row(tmp_path, caplog, large):
    files, out, struck = (
        [tmp_path / f"{k}.parquet" for k in range(2)],
        tmp_path / "out",
        tmp_path / "struck",
    )
    for k, file in enumerate(files):
        pd.DataFrame({"row": range(5 * k, 5 * k + 5), "bucket": k}).to_parquet(file)

    @ray.remote(num_cpus=0)
    class Doomed:
        def die(self):
            os._exit(1)

    def score(rows):
        if not struck.exists():
            struck.touch()
            (out / "bucket=0").mkdir(parents=True, exist_ok=True)
            pd.DataFrame({"row": [0]}).to_parquet(out / "bucket=0/earlier.parquet")
            ray.get(Doomed.remote().die.remote())  # as when the actor that lists files is lost
        return rows

    ray_data.map_by_bucket(ActorPool(2, 60), [*map(Location.of, files)], score, Location.of(out))
    assert sorted(pd.read_parquet(out).row) == list(range(10))
    assert "scoring lost a worker" in caplog.text


def two_files(folder):
    for k in range(2):
        pd.DataFrame({"row": [k], "bucket": k}).to_parquet(folder / f"{k}.parquet")
    return [Location.of(folder / f"{k}.parquet") for k in range(2)]


@pytest.mark.parametrize(
    ("raised", "shown"),
    [
        (ZeroDivisionError, RunError("scoring failed: ZeroDivisionError: the true cause")),
        (InputError, InputError("the true cause")),
    ],
)
def test_an_error_in_scoring_is_shown_and_not_tried_again(tmp_path, caplog, large, raised, shown):
    def score(_):
        raise raised("the true cause")

    own_settings = vars(ray.data.DataContext.get_current()).copy()
    with pytest.raises(type(shown)) as caught:
        ray_data.map_by_bucket(
            ActorPool(2, 60), two_files(tmp_path), score, Location.of(tmp_path / "out")
        )
    assert str(caught.value) == str(shown)
    assert "lost a worker" not in caplog.text
    assert vars(ray.data.DataContext.get_current()) == own_settings


def test_an_error_in_training_is_shown_and_not_tried_again(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(ray_train, "spread", lambda *_: (2, 1))  # as on two nodes

    def fit(_, is_first):
        if not is_first:
            raise ZeroDivisionError("the true cause")
        xgboost.collective.allreduce(np.ones(1), xgboost.collective.Op.SUM)  # so this fails too

    with pytest.raises(RunError, match=r"^training failed: ZeroDivisionError: the true cause$"):
        ray_train.train(ActorPool(2, 60), two_files(tmp_path), fit, Location.of(tmp_path / "work"))
    assert "lost a worker" not in caplog.text


def test_too_many_workers_is_an_error_and_not_a_wait(run):
    with pytest.raises(InputError, match=r"--workers 3: .* 2 CPUs"):
        run("optimize", portfolios.drivers(9), budget=9, workers=3, wait=5)


@pytest.mark.parametrize(
    ("command", "stage", "options"),
    [
        ("estimate", (histories, "build_histories"), {}),
        ("simulate", (simulating, "simulate"), {"world": "direct", "horizon": 1}),
    ],
)
def test_resuming_on_more_workers_than_buckets(run, tmp_path, monkeypatch, command, stage, options):
    drivers = portfolios.drivers(200)
    table = drivers if options else portfolios.history(drivers, 3)[0]
    options = {"out": tmp_path / "out", **options}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(*stage, lambda *_, **__: 1 / 0)
        run(command, table, **options)
    summary = run(command, table, resume=True, workers=2, **options).summary
    assert (summary["drivers"], summary["workers"]) == (200, 2)
