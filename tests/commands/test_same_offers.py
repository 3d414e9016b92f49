"""Offers follow from the drivers, and not from the order, format or size of their files."""

from pathlib import Path

import pandas as pd
import pytest

from benchmarks.insurer.discounts import World
from tests import portfolios
from ubi_ray.cluster import sizing
from ubi_ray.runs import job


def discounts(result):
    return result.table("plan").set_index("driver_id").filter(like="discount_").sort_index()


@pytest.mark.parametrize("buckets", [2, 3, 8])
def test_optimize_takes_no_notice_of_row_order_or_buckets(run, monkeypatch, buckets):
    table, plans = portfolios.drivers(5000, "responsive"), []
    monkeypatch.setattr(sizing, "planning_shards", lambda _: 4)
    for count, rows in ((1, table), (buckets, table.sample(frac=1, random_state=0))):
        monkeypatch.setattr(job, "shard_count", lambda _, count=count: count)
        plans.append(discounts(run("optimize", rows, budget=25_000)))
    assert len(plans[0]) == len(table)
    pd.testing.assert_frame_equal(*plans, check_exact=True)


def test_reprice_gives_one_plan_from_any_buckets_and_in_two_steps(run, monkeypatch):
    table, results = World.piloted("plain", 3000, 0, share=0.5).table(), []
    for count, rows in ((1, table), (8, table.sample(frac=1, random_state=0))):
        with monkeypatch.context() as patch:
            patch.setattr(job, "shard_count", lambda _, count=count: count)
            results.append(run("reprice", rows, budget="2%"))
    first, second = results
    assert first.saving > 0
    assert first.summary["model"] == second.summary["model"]
    pd.testing.assert_frame_equal(discounts(first), discounts(second), atol=1e-6)
    again = run("optimize", Path(first.out, "drivers"), budget="2%")
    pd.testing.assert_frame_equal(discounts(first), discounts(again), check_exact=True)


def test_drivers_without_ids_are_each_planned_once(run, monkeypatch):
    table = portfolios.policies(3000)[0].drop(columns="policy_id")
    monkeypatch.setattr(job, "shard_count", lambda _: 4)
    monkeypatch.setattr(sizing, "planning_shards", lambda _: 6)
    plan = run("reprice", table, assume_response=1, budget="1%").table("plan")
    assert plan.driver_id.tolist() == [str(row) for row in range(1, 3001)]
