"""A small input's results come back in its own order, however many shards it was dealt to."""

from pathlib import Path

import pandas as pd
import pytest

import ubi_ray
from tests import earners, portfolios, shards
from ubi_ray.cluster import sizing
from ubi_ray.report import page
from ubi_ray.runs import job
from ubi_ray.runs import run as runs

DRIVERS = portfolios.drivers(300, "responsive").sample(frac=1, random_state=0)


@pytest.fixture(autouse=True)
def _five_shards():
    with shards.always(5):
        yield


def parts(result, name):
    return len(list(Path(result.out, name).glob("*.parquet")))


def test_every_table_follows_a_drivers_table_of_several_files(run, tmp_path):
    (tmp_path / "in").mkdir()
    for start in (0, 100, 200):
        DRIVERS[start : start + 100].to_csv(tmp_path / f"in/{start:03}.csv", index=False)
    result = run("optimize", tmp_path / "in", budget=900, holdout=0.1, csv=True)
    given = DRIVERS.driver_id.astype(str).tolist()
    for name in ("drivers", "plan", "proof", "design"):
        assert (result.table(name).driver_id.tolist(), parts(result, name)) == (given, 1)
    for name in ("offers.csv", "plan.csv"):
        assert pd.read_csv(Path(result.out, name), dtype=str).driver_id.tolist() == given
    assert ubi_ray.verify(result.out).ok


def test_scores_follow_the_rows_and_drivers_follow_their_latest(run):
    history = portfolios.history(DRIVERS, 3)[0].sample(frac=0.9, random_state=1)
    history["driver_id"] = history.driver_id.astype(str)
    result = run("reprice", history, assume_response=1, budget=900)
    assert result.table("scores").driver_id.tolist() == history.driver_id.tolist()
    assert result.table("scores").probability.tolist() == history.probability.tolist()
    latest = history.driver_id[history.period == history.period.max()].tolist()
    for name in ("drivers", "plan"):
        assert result.table(name).driver_id.tolist() == latest
    assert run("optimize", Path(result.out, "drivers"), budget=900).evidence == result.evidence


def test_payouts_follow_the_plan(run):
    made = run("optimize", earners.drivers(100), budget="3%", horizon=1, earn_back=0.3)
    plan = made.table("plan")
    result = run("settle", made.out, earners.driving(plan)[::-1], harsh=earners.HARSH)
    offered = plan.driver_id[plan.discount_1 > 0].tolist()
    assert len(offered) > 10
    assert result.table("payouts").driver_id.tolist() == offered
    written = pd.read_csv(Path(result.out, "payouts.csv"), dtype=str).driver_id
    assert written.str.lstrip("'").tolist() == [each.lstrip("'") for each in offered]


@pytest.mark.parametrize("step", [(page, "render"), (runs.RunFolder, "publish")])
def test_a_run_that_failed_after_sorting_resumes_with_every_row_once(
    run, tmp_path, monkeypatch, step
):
    options = {"budget": 900, "csv": True, "out": tmp_path / "out"}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(*step, lambda *_: 1 / 0)
        run("optimize", DRIVERS, **options)
    result = run("optimize", DRIVERS, resume=True, **options)
    for name in ("drivers", "plan"):
        assert result.table(name).driver_id.tolist() == DRIVERS.driver_id.astype(str).tolist()
    assert ubi_ray.verify(result.out).ok


@pytest.mark.parametrize("reading", [1, 3])
def test_the_order_is_kept_when_one_shard_plans(run, monkeypatch, reading):
    monkeypatch.setattr(job, "shard_count", lambda _: reading)
    monkeypatch.setattr(sizing, "planning_shards", lambda _: 1)
    result = run("optimize", DRIVERS, budget=900, holdout=0.1)
    for name in ("plan", "proof", "design"):
        assert result.table(name).driver_id.tolist() == DRIVERS.driver_id.astype(str).tolist()


def test_a_large_input_keeps_a_part_for_each_shard(run, monkeypatch):
    monkeypatch.setattr(runs, "BUCKET_BYTES", 100)
    assert parts(run("optimize", DRIVERS, budget=900), "plan") == 5
