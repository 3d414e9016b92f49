"""Period tables that users made themselves: premiums, ended policies, dates and odd columns."""

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from tests import dated
from ubi_ray import InputError

PLAN = {"assume_response": 1.25, "budget": "2%", "horizon": 1}


def draw(count=900, years=(2023, 2024), seed=0):
    """Whole years, each with a premium for all of it."""
    rng = np.random.default_rng(seed)
    own = pd.DataFrame({"driver_id": np.arange(count) + 5000, "age": rng.integers(18, 80, count)})
    own["premium"] = rng.lognormal(6.3, 0.3, count).round(2)
    rows = pd.concat([own.assign(year=year) for year in years], ignore_index=True)
    claims = rng.poisson(0.25, len(rows))
    return rows.assign(claim_count=claims, claim_amount=rng.gamma(2 * claims, 800).round())


BOOK = draw()
LATEST = BOOK[BOOK.year == 2024].set_index(BOOK.driver_id[:900].astype(str))
PART = np.where(BOOK.driver_id % 3, 1.0, (BOOK.driver_id % 8 + 1) / 10)
SCORED = {"probability": 0.2, "severity": 1600}


def premiums(run, table, **options):
    result = run("reprice", table.assign(**SCORED), **PLAN, **options)
    return result.table("drivers").set_index("driver_id").premium, " ".join(
        result.summary["notices"]
    )


def test_an_earned_premium_becomes_a_whole_period_s_and_a_rate_stays(run):
    found, notices = premiums(run, BOOK.assign(exposure=PART, premium=BOOK.premium * PART))
    assert found.to_dict() == pytest.approx(LATEST.premium.to_dict())
    assert "each row's own time on cover" in notices
    assert premiums(run, BOOK.assign(exposure=PART))[0].to_dict() == LATEST.premium.to_dict()
    stated, _ = premiums(run, BOOK.assign(exposure=0.5), premium_basis="row")
    assert stated.to_dict() == (2 * LATEST.premium).to_dict()


def test_a_mid_term_change_is_priced_at_its_last_rate(run):
    changed = BOOK[BOOK.driver_id % 2 == 0]
    before = changed.assign(exposure=0.7, premium=0.7 * changed.premium)
    after = changed.assign(
        exposure=0.3, premium=0.3 * 1.1 * changed.premium, claim_count=0, claim_amount=0
    )
    found, _ = premiums(
        run, pd.concat([BOOK.drop(changed.index).assign(exposure=1.0), before, after])
    )
    right = LATEST.premium * np.where(LATEST.driver_id % 2, 1, 1.1)
    assert found.to_dict() == pytest.approx(right.to_dict())


def test_premiums_of_both_kinds_in_one_table_are_queried():
    mixed = BOOK.premium * np.where(BOOK.index % 2, PART, 1)
    with pytest.raises(InputError, match="--premium-basis"):
        ubi_ray.inspect(BOOK.assign(exposure=PART, premium=mixed))


def test_quarters_whose_exposure_is_in_years_are_whole_quarters():
    rows = draw(years=[f"2024Q{k}" for k in range(1, 5)]).assign(exposure=0.25)
    assert "multiplied by 4" in " ".join(ubi_ray.inspect(rows).notices)


ENDS = pd.Timestamp("2023-12-31") + pd.to_timedelta(np.round(366 * PART[900:]), "D")
RUNNING = PART[900:] == 1


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"in_force": np.where(RUNNING, "yes", "no")}, {}),
        ({"status": np.where(RUNNING, "Active", "Cancelled")}, {}),
        ({"end_date": ENDS}, {}),
        ({"end_date": ENDS.where(~RUNNING)}, {}),
        ({"DateResil": ENDS.where(~RUNNING).strftime("%d/%m/%Y")}, {}),
        (
            {"end_date": ENDS + pd.to_timedelta(RUNNING * np.arange(900) % 300, "D")},
            {"as_of": "2024-12-31"},
        ),
    ],
)
def test_ended_policies_are_not_priced_and_their_end_is_no_feature(run, columns, options):
    table = LATEST.reset_index(drop=True).assign(exposure=PART[900:], **columns)
    result = run("reprice", table, **PLAN, **options)
    assert list(result.table("plan").driver_id) == list(LATEST.index[RUNNING])
    assert result.summary["features"] == ["age"]
    assert result.summary["counts"]["policies that have ended, not priced"] == (~RUNNING).sum()


def test_end_dates_that_leave_the_day_open_ask_for_it():
    ends = pd.Timestamp("2024-02-01") + pd.to_timedelta(np.arange(900) % 500, "D")
    with pytest.raises(InputError, match="--as-of"):
        ubi_ray.inspect(LATEST.reset_index(drop=True).assign(end_date=ends))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slip", [0, -1, 9])
def test_renewals_a_few_days_off_stay_in_their_policy_year(seed, slip):
    rng = np.random.default_rng(seed)
    rows = draw(4000, (2021, 2022, 2023), seed)
    days = np.tile(rng.integers(0, 365, 4000), 3) + slip * (rows.year == 2023) * (
        rng.random(12_000) < 0.04
    )
    rows["start_date"] = pd.to_datetime(rows.year.astype(str)) + pd.to_timedelta(days, "D")
    rows = rows[(rows.year < 2023) | (rows.driver_id % 10 > 0)]
    assert ubi_ray.inspect(rows.drop(columns="year")).priced == 3600


def test_terms_are_exposed_only_up_to_the_day_of_the_extract(run):
    rows = draw(3000, (2022, 2023))
    starts = pd.to_datetime(rows.year.astype(str)) + pd.to_timedelta(rows.driver_id % 365, "D")
    so_far = ((pd.Timestamp("2024-01-01") - starts).dt.days / 365).clip(upper=1)
    claims = np.random.default_rng(1).poisson(0.25 * so_far)
    rows = rows.assign(start_date=starts, claim_count=claims).drop(columns=["year", "claim_amount"])
    drivers = run("estimate", rows, as_of="2023-12-31", severity=1000, assume_response=1).table(
        "drivers"
    )
    assert drivers.probability.mean() == pytest.approx(1 - np.exp(-0.25), rel=0.08)


@pytest.mark.parametrize("dates", [True, False])
def test_an_as_of_before_the_extract_does_not_inflate_the_claims(run, dates):
    rows = draw(3000, (2022, 2023, 2024)).drop(columns="claim_amount")
    if dates:
        starts = pd.to_datetime(rows.year.astype(str)) + pd.to_timedelta(rows.driver_id % 365, "D")
        rows = rows.assign(start_date=starts).drop(columns="year")
    result = run("estimate", rows, as_of="2023-06-30", severity=1000, assume_response=1)
    assert result.table("drivers").probability.mean() == pytest.approx(1 - np.exp(-0.25), rel=0.08)
    assert "run on past --as-of" in " ".join(result.summary["notices"])


def test_report_dates_beside_a_period_table_allow_for_late_claims(run):
    book = dated.book(1500, rate=1.5)
    trips = next(dated.trips(book, 1))
    rows = dated.by_hand(book.policies, book.claims, trips, "quarter").reset_index()
    rows = rows[["driver_id", "period", "exposure", "premium", "in_force", "age"]]
    drivers = run("estimate", rows, claims=book.claims, assume_response=1).table("drivers")
    assert drivers.probability @ drivers.severity == pytest.approx(
        book.expected_claims(0.25), rel=0.1
    )


def test_a_year_that_begins_at_local_midnight_is_not_moved_back():
    starts = (
        pd.to_datetime(BOOK.year.astype(str)).dt.tz_localize("Europe/Berlin").dt.tz_convert("UTC")
    )
    for stored in (starts, starts.dt.tz_localize(None), starts.dt.strftime("%Y-%m-%dT%H:%M:%SZ")):
        assert ubi_ray.inspect(BOOK.assign(year=stored)).periods == ["2023-01-01", "2024-01-01"]


@pytest.mark.parametrize(
    ("labels", "read"),
    [
        (["2022/23", "2023/24"], ["2022/23", "2023/24"]),
        (["FY2023", "FY2024"], ["2023", "2024"]),
        (["2023-S2", "2024-S1"], ["2023H2", "2024H1"]),
    ],
)
def test_fiscal_years_and_halves_are_periods(labels, read):
    assert ubi_ray.inspect(draw(years=labels)).periods == read


def test_valuations_are_in_order_of_time_and_not_of_spelling(run):
    claims = BOOK[BOOK.claim_count > 0][["driver_id", "year", "claim_amount"]]
    valued = [claims.assign(valuation="2024M12", claim_amount=1), claims.assign(valuation="2025M6")]
    bare = BOOK.drop(columns=["claim_count", "claim_amount"])
    found, right = (run("reprice", bare, claims=x, **PLAN) for x in (pd.concat(valued), claims))
    assert found.baseline_cost == pytest.approx(right.baseline_cost)
    with pytest.raises(InputError, match=r"'valuation', row 1 \('spring'\)"):
        ubi_ray.inspect(bare, claims=pd.concat(valued).replace("2024M12", "spring"))


def test_ordinary_columns_are_read_and_a_stray_word_is_not():
    rows = draw(11_000)
    ids = rows.driver_id
    rows = rows.assign(
        years=np.select([ids % 9 == 0, ids % 9 == 1], ["6-7", "10+"], (ids % 6).astype(str)),
        commune=np.where(ids % 300, (21_000 + ids % 70 * 1000).astype(str), "2A004"),
        document="D-" + rows.index.astype(str),
    )
    found = ubi_ray.inspect(rows)
    assert found.features == ["age", "years", "commune"]
    assert "more than 20,000 different labels" in found.left_out["document"]
    with pytest.raises(InputError, match=r"'years', row 5 \('several'\)"):
        ubi_ray.inspect(rows.assign(years=rows.years.mask(rows.index == 4, "several")))


def test_race_religion_and_the_like_are_kept_for_audit():
    two = BOOK.driver_id % 2
    protected = {"Race": two, "country_of_birth": two, "group": np.where(two, "Muslim", "Jewish")}
    honest = {"colour": np.where(two, "black", "white"), "trace_length": BOOK.driver_id % 7}
    found = ubi_ray.inspect(BOOK.assign(**protected, **honest))
    assert found.features == ["age", *honest]
    assert all("audit" in found.left_out[name] for name in protected)


def test_blank_claims_mean_none_only_where_no_claim_count_is_zero():
    blank = BOOK.assign(claim_count=BOOK.claim_count.replace(0, np.nan))
    assert "a blank is taken as no claim" in " ".join(ubi_ray.inspect(blank).notices)
    unknown = {x: BOOK[x].mask(BOOK.index % 2 == 0) for x in ("claim_count", "claim_amount")}
    assert not ubi_ray.inspect(BOOK.assign(**unknown)).notices


@pytest.mark.parametrize(("count", "cost"), [("numclaims", "claimcst0"), ("y", "z")])
def test_claims_under_other_names_are_pointed_out(run, count, cost):
    table = BOOK.rename(columns={"claim_count": count, "claim_amount": cost})
    found = ubi_ray.inspect(table)
    assert "age" in found.features
    with pytest.raises(InputError) as refusal:
        run("reprice", table, **PLAN)
    for text in (" ".join(found.notices), str(refusal.value)):
        assert f"--column claim_count={count}" in text and f"--column claim_amount={cost}" in text


def test_a_reason_for_leaving_is_no_feature():
    why = np.where(RUNNING, None, np.where(LATEST.age > 40, "sold", "moved"))
    found = ubi_ray.inspect(LATEST.reset_index(drop=True).assign(in_force=RUNNING, why=why))
    assert found.left_out == {"why": "marks the policies that have ended"}
