"""Real Ray actors and Ray Data, against the same code in one process."""

import os

import pandas as pd
import pytest
import ray
import ray.data

from benchmarks.insurer.discounts import World
from benchmarks.insurer.stakes import HARSH, StakeWorld
from tests import cards, dated, earners, oracle, portfolios
from ubi_ray import InputError
from ubi_ray.cluster import collective
from ubi_ray.cluster.actors import ActorPool
from ubi_ray.cluster.local import local_ray
from ubi_ray.cluster.runtime import open_pool
from ubi_ray.stages import simulating
from ubi_ray.stages.histories import panels as histories
from ubi_ray.tables.storage import Location


@pytest.fixture(scope="module", autouse=True)
def _ray():
    with local_ray(5):
        yield


def test_any_number_of_workers_gives_the_same_plan(run):
    table = portfolios.drivers(60_000, "responsive")
    alone, two, five = (run("optimize", table, budget=300_000, workers=n) for n in (0, 2, None))
    assert [each.summary["workers"] for each in (alone, two, five)] == [0, 2, 5]
    for shared in (two, five):
        pd.testing.assert_frame_equal(alone.table("plan"), shared.table("plan"), check_exact=True)
    assert five.gap <= 1e-4


def test_workers_settle_and_check_offers_that_one_process_made(run):
    made = run("optimize", earners.drivers(100), budget="3%", horizon=1, earn_back=0.3, csv=True)
    rows = earners.driving(plan := made.table("plan"))
    result = run("settle", made.out, rows, harsh=earners.HARSH, workers=2)
    assert result.summary["workers"] == 2
    paid = result.table("payouts").set_index("driver_id").reward
    assert paid.to_dict() == earners.owed(plan, rows, 0.3).reward.to_dict()


def test_workers_give_the_usual_rates_and_shares_that_one_process_does(run):
    table, options = StakeWorld.piloted(1500).table(), {"earn_back": 0.3, "harsh": HARSH}
    fits = (run("estimate", table, workers=n, **options).table("drivers") for n in (0, 2))
    alone, shared = (each.set_index("driver_id").sort_index() for each in fits)
    pd.testing.assert_frame_equal(alone, shared, check_exact=True)


def test_workers_draw_the_card_and_quote_as_one_process_does(run):
    book, options = cards.drivers(2500), {"budget": "2%", "horizon": 2, "holdout": 0.2}
    made = [run("optimize", book, rate_by=cards.COLUMNS, workers=n, **options) for n in (0, 2)]
    assert made[0].summary["rate_card"] == made[1].summary["rate_card"]
    new = book.assign(driver_id="new " + book.driver_id)
    alone, shared = (run("quote", made[1].out, new, workers=n).table("offers") for n in (0, 2))
    pd.testing.assert_frame_equal(alone, shared, check_exact=True)
    assert alone.discount.any()


def test_workers_prepare_the_table_that_one_process_does(run):
    book = dated.book(1500)
    trips = pd.concat(dated.trips(book, 30))
    options = {"claims": book.claims, "trips": trips, "period": "month", "as_of": "2025-06-30"}
    alone, shared = (run("prepare", book.policies, workers=n, **options) for n in (0, 2))
    assert shared.summary["workers"] == 2
    pd.testing.assert_frame_equal(
        alone.table("policies"), shared.table("policies"), check_exact=True
    )


def test_workers_do_not_give_way_to_other_programs():
    with open_pool(2, None, 60, 0, 2) as pool:
        assert pool.shard_ids.map(lambda _: os.nice(0)) == [os.nice(0)] * 2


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


def test_one_set_of_actors_trains_scores_and_plans_as_one_process_does(run, monkeypatch):
    table = portfolios.policies(2000, years=2)[0]
    options, processes, call = {"assume_response": 1, "budget": "1%"}, {}, ActorPool.run

    def watched(pool, own, changes):
        asked = own._replace(function=os.getpid, args=(), kwargs={}, keep_as=None)
        processes[str(own)] = frozenset(call(pool, asked, False))
        return call(pool, own, changes)

    monkeypatch.setattr(ActorPool, "run", watched)
    own_settings = vars(ray.data.DataContext.get_current()).copy()
    alone, shared = (run("reprice", table, workers=n, **options) for n in (0, 2))
    assert any("_predict" in each for each in processes)
    assert [len(each) for each in set(processes.values())] == [2]
    assert shared.summary["model"] == alone.summary["model"]
    for name in ("scores", "plan"):
        pd.testing.assert_frame_equal(alone.table(name), shared.table(name), check_exact=True)
    oracle.check(shared, shared.table("drivers"), shared.budget)
    assert vars(ray.data.DataContext.get_current()) == own_settings


def test_a_measured_response_gives_the_same_plan_on_workers(run):
    table = World.piloted("plain", 3000, 0, share=0.5).table()
    alone, shared = (run("reprice", table, budget="2%", holdout=0.1, workers=n) for n in (0, 2))
    assert alone.saving > 0
    pd.testing.assert_frame_equal(alone.table("plan"), shared.table("plan"), check_exact=True)


def test_a_file_that_ray_data_cannot_read_is_named(tmp_path, caplog):
    with open_pool(1, None, 60, 0, 1) as pool, pytest.raises(FileNotFoundError, match="absent"):
        collective.train(pool, [Location.of(tmp_path / "absent")], lambda tables, _: list(tables))
    assert "lost a worker" not in caplog.text


def test_too_many_workers_is_an_error_and_not_a_wait(run):
    with pytest.raises(InputError, match=r"--workers 6: .* 5 CPUs"):
        run("optimize", portfolios.drivers(9), budget=9, workers=6, wait=2)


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
