"""Real Ray actors, Ray Train and Ray Data, against the same code in one process."""

import os
from pathlib import Path

import pandas as pd
import pytest
import ray

from tests import oracle, portfolios
from ubi_ray import InputError
from ubi_ray.cluster import datasets
from ubi_ray.cluster.actors import ActorPool
from ubi_ray.cluster.runtime import local_ray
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
    assert max(alone.lower_bound, shared.lower_bound) <= min(alone.cost, shared.cost)
    assert shared.gap <= 1e-4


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


def test_scoring_starts_again_after_a_loss_and_doubles_no_row(tmp_path, caplog):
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

    datasets.map_by_bucket(ActorPool(2, 60), [*map(Location.of, files)], score, Location.of(out))
    assert sorted(pd.read_parquet(out).row) == list(range(10))
    assert "scoring lost a worker" in caplog.text


def test_too_many_workers_is_an_error_and_not_a_wait(run):
    with pytest.raises(InputError, match=r"--workers 3: .* 2 CPUs"):
        run("optimize", portfolios.drivers(9), budget=9, workers=3, wait=5)
