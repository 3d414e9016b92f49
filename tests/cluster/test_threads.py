"""A large input in one process, whose shards take turns on its cores."""

import pandas as pd
import pytest

import ubi_ray
from benchmarks.insurer.discounts import World
from tests import oracle, portfolios, shards
from ubi_ray.cluster import runtime


@pytest.fixture
def all_large():
    with shards.always(8):
        yield


def test_shards_move_the_cost_by_no_more_than_the_gap(run):
    table = portfolios.drivers(5000, "responsive")
    with shards.always(1):
        alone = run("optimize", table, budget=25_000)
    with shards.always(8):
        shared = run("optimize", table, budget=25_000)
    oracle.check(shared, table, 25_000)
    assert alone.lower_bound <= shared.cost
    assert shared.lower_bound <= alone.cost
    for rule, saving in alone.summary["insights"]["saving_by_rule"].items():
        assert shared.summary["insights"]["saving_by_rule"][rule] == pytest.approx(saving)


def test_the_plan_is_the_same_on_any_number_of_cores(run, all_large, monkeypatch):
    table, plans = World.piloted("plain", 3000, 0, share=0.5).table(), []
    for cores in "14":
        monkeypatch.setenv("OMP_NUM_THREADS", cores)
        result = run("reprice", table, budget="2%", holdout=0.1)
        plans.append(result.table("plan"))
    assert result.saving > 0
    pd.testing.assert_frame_equal(*plans, check_exact=True)
    assert ubi_ray.verify(result.out).ok


def test_fewer_drivers_than_shards(run, all_large):
    history = portfolios.history(portfolios.drivers(2, risky=True), 1)[0]
    result = run("reprice", history, assume_response=1, budget=50)
    oracle.check(result, result.table("drivers"), 50)


@pytest.mark.parametrize(("cores", "on_ray"), [(8, False), (9, True)])
def test_ray_starts_unasked_only_where_threads_would_leave_cores_idle(monkeypatch, cores, on_ray):
    monkeypatch.setattr(runtime, "machine_cores", lambda: cores)
    monkeypatch.setattr(runtime, "local_ray", lambda cpus: 1 / 0)
    try:
        with runtime.open_pool(None, None, 1, 1e9, 32):
            started = False
    except ZeroDivisionError:
        started = True
    assert started == on_ray
