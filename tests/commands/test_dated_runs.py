"""The other commands on dated policies, claims and trips, against the book's truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from tests import dated
from ubi_ray import InputError

BOOK = dated.book(6000, seed=5, rate=0.6)
TRIPS = pd.concat(dated.trips(BOOK, 25), ignore_index=True)
TABLES = {"claims": BOOK.claims, "trips": TRIPS, "period": "quarter", "as_of": "2025-06-30"}
PLAN = {"assume_response": 1.25, "budget": "2%", "horizon": 1}


@pytest.fixture(scope="module")
def priced(tmp_path_factory):
    out = tmp_path_factory.mktemp("dated")
    return ubi_ray.reprice(BOOK.policies, workers=0, out=out, **TABLES, **PLAN)


def test_just_those_in_force_are_priced_at_their_true_claims(priced):
    drivers = priced.table("drivers")
    assert list(drivers.driver_id) == sorted(BOOK.in_force)
    expected = drivers.baseline_probability @ drivers.baseline_severity
    assert expected == pytest.approx(BOOK.expected_claims(0.25), rel=0.08)
    assert priced.summary["prepared"]["by_period"][-1]["reported"] < 0.5
    assert not priced.summary["cautions"]
    assert "Reporting delays" in Path(priced.out, "report.html").read_text()
    assert ubi_ray.verify(priced.out, workers=0).ok


def test_preparing_first_gives_the_same_plan(run, priced):
    table = Path(run("prepare", BOOK.policies, **TABLES).out, "policies")
    pd.testing.assert_frame_equal(run("reprice", table, **PLAN).table("plan"), priced.table("plan"))


def test_scores_follow_events_for_the_distance_and_lean_little_on_little_driving(run, priced):
    rows = pd.DataFrame(
        [("usual", 2500, 15), ("rough", 2500, 45), ("far", 7500, 45), ("brief", 3, 1)],
        columns=["driver_id", "distance", "brakes"],
    ).assign(age=40, car="small", exposure=1.0)
    scores = run("score", rows, model=priced.out).table("scores").set_index("driver_id").probability
    assert scores.rough > 1.4 * scores.usual
    assert scores.far == pytest.approx(scores.usual, rel=0.25)
    assert scores.brief < (scores.usual + scores.rough) / 2, "though its raw rate is 55 times usual"


def test_a_model_scores_dated_tables_as_its_own_run_did(run, priced):
    scores = run("score", BOOK.policies, model=priced.out, **TABLES).table("scores")
    pd.testing.assert_frame_equal(scores, priced.table("scores"))


def test_named_features_may_come_from_either_table():
    found = ubi_ray.inspect(BOOK.policies, features=["age", "brakes"], **TABLES)
    assert found.features == ["age", "brakes"]


def test_a_premium_that_is_needed_is_missed_in_the_user_s_own_row(run):
    row = BOOK.policies.query("start_date <= '2025-06-30' <= end_date").index[3]
    policies = BOOK.policies.assign(premium=BOOK.policies.premium.mask(lambda x: x.index == row))
    with pytest.raises(InputError, match=rf"policies DataFrame, column 'premium', row {row + 1}:"):
        run("reprice", policies, **TABLES, **PLAN)


def test_offers_are_settled_from_the_next_period_s_trips(run):
    named = {"driver_id": "contract", "start_time": "began"}
    policies, claims, trips = (x.rename(columns=named) for x in (BOOK.policies, BOOK.claims, TRIPS))
    earlier = {"claims": claims, "trips": trips, "period": "quarter", "as_of": "2025-03-31"}
    made = run("reprice", policies, **earlier, **PLAN, column=named, earn_back=0.3, harsh="brakes")
    result = run("settle", made.out, policies, trips=trips, as_of="2025-06-30")
    paid = result.table("payouts").set_index("driver_id")
    own = BOOK.policies[BOOK.policies.driver_id.isin(paid.index[:150])]
    right = dated.by_hand(own, BOOK.claims, TRIPS, "quarter").xs("2025Q2", level="period")
    right = right.dropna()
    assert result.period == "2025-Q2" and len(right) > 100 and result.owed > 0
    assert np.allclose(paid.events[right.index], 1000 * right.brakes / right.distance)
    assert np.allclose(paid.exposure[right.index], right.exposure)
    with pytest.raises(InputError, match="--trips"):
        run("settle", made.out, policies, as_of="2025-06-30")
