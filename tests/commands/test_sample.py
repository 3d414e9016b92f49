"""The simulated files, and how their drivers answer a run's offers."""

from pathlib import Path

import pandas as pd
import pytest

import ubi_ray
from ubi_ray import InputError

DRIVERS = 1000


def plan_on(book, out, **options):
    """Plan quarterly stakes of 10% on a sample, for everyone but a holdout of half."""
    policies, claims, trips = (Path(book.out, x) for x in ("policies.csv", "claims.csv", "trips"))
    own = {"period": "quarter", "as_of": "2025-12-31", "earn_back": "30%", "assume_response": 1.25}
    own |= {"harsh": ["harsh_brakes", "harsh_phone"]}
    own |= {"budget": "5%", "horizon": 1, "tiers": [0, 0.1], "holdout": 0.5, "csv": True}
    return ubi_ray.reprice(
        policies, claims=claims, trips=trips, workers=0, out=out, **own | options
    )


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    return ubi_ray.sample(drivers=DRIVERS, out=tmp_path_factory.mktemp("book"))


@pytest.fixture(scope="module")
def first(book, tmp_path_factory):
    return plan_on(book, tmp_path_factory.mktemp("first"))


@pytest.fixture(scope="module")
def later(first, tmp_path_factory):
    return ubi_ray.sample(drivers=DRIVERS, after=first.out, out=tmp_path_factory.mktemp("later"))


def test_it_says_that_it_is_simulated_and_where_it_ends(book, later):
    assert "simulated" in str(book) and "2025-12-31" in str(book)
    assert "2026-03-31" in str(later)


def test_the_past_stays_as_it_was(book, later):
    for name, date in (("policies", "start_date"), ("claims", "report_date"), ("trips", "date")):
        before, after = book.table(name), later.table(name)
        past = after[after[date].astype(str) <= "2025-12-31"].reset_index(drop=True)
        assert len(past) < len(after)
        pd.testing.assert_frame_equal(past, before)


def test_only_the_drivers_with_a_stake_drive_better(first, later):
    trips = later.table("trips").astype({"date": str}).query("date > '2025-12-31'")
    driven = trips.drop(columns="date").groupby("driver_id").sum()
    offers = first.table("offers").join(driven, on="driver_id", how="inner")
    ratios = offers.eval("1000 * (harsh_brakes + harsh_phone) / distance / usual_events")
    means = ratios.groupby(offers.discount).mean()
    assert means[0.0] == pytest.approx(1, abs=0.03)
    assert 0.85 < means[0.1] < 0.95


def test_a_discount_with_no_condition_changes_nothing(book, tmp_path):
    trips = []
    for budget in (0, "5%"):
        given = plan_on(
            book, tmp_path / f"run{budget}", earn_back=None, timing="same", budget=budget
        )
        after = ubi_ray.sample(drivers=DRIVERS, after=given.out, out=tmp_path / f"book{budget}")
        trips.append(after.table("trips"))
    assert given.spend[0] > 0 and "no condition" in str(after.summary["notices"])
    pd.testing.assert_frame_equal(*trips)


@pytest.mark.parametrize("other", [{"seed": 1}, {"drivers": DRIVERS - 1}])
def test_a_run_of_another_sample_is_refused(first, tmp_path, other):
    with pytest.raises(InputError, match="are not those of the sample with --drivers"):
        ubi_ray.sample(**{"drivers": DRIVERS, "after": first.out, "out": tmp_path / "b", **other})
    assert not (tmp_path / "b").exists()


def test_each_period_needs_one_run(first, tmp_path):
    with pytest.raises(
        InputError, match="begin on 2026-01-01, and the sample before them ends on 2026-03-31"
    ):
        ubi_ray.sample(drivers=DRIVERS, after=[first.out] * 2, out=tmp_path)


@pytest.mark.parametrize("options", [{}, {"retention": True, "expense_ratio": 0.25}])
def test_renewals_in_the_middle_of_a_year_give_the_true_lapse_rate(book, tmp_path, options):
    terms = book.table("policies").astype({"start_date": str})
    renewed = terms.query("start_date >= '2025'").driver_id.nunique() / DRIVERS
    plan = plan_on(book, tmp_path, period="year", **options)
    assert 0.85 < renewed < 0.95
    assert plan.table("drivers").lapse.mean() == pytest.approx(1 - renewed, abs=0.01)
