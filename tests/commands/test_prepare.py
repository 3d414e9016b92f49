"""Dated policies, claims and trips become the period table that a walk through their days gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from tests import dated, shards
from ubi_ray import InputError
from ubi_ray.tables.dated import trips as staged_trips

BOOK = dated.book(120, rate=1.0)
TRIPS = pd.concat(dated.trips(BOOK, 40), ignore_index=True)
AS_OF = {"as_of": "2025-06-30"}


def terms(*rows, columns=("driver_id", "start_date", "end_date", "premium")):
    return pd.DataFrame(rows, columns=list(columns))


YEAR = terms(("A", "2025-01-01", "2025-12-31", 365), ("B", "2025-02-15", "2025-05-15", 180))


@pytest.fixture
def prepared(run):
    def call(policies=YEAR, **options):
        result = run("prepare", policies, **{"period": "quarter", **AS_OF, **options})
        table = result.table("policies").set_index(["driver_id", "period"]).sort_index()
        return table, result.summary

    return call


def assert_same(table, right):
    pd.testing.assert_frame_equal(table[list(right)], right, check_dtype=False, rtol=1e-9)


def said(summary):
    return " ".join(summary["notices"] + summary["assumptions"])


@pytest.mark.parametrize(
    ("seed", "period", "as_of"),
    [
        (1, "year", "2025-06-30"),
        (2, "half", "2024-12-31"),
        (3, "quarter", "2025-05-17"),
        (4, "month", "2024-02-29"),
    ],
)
def test_the_table_is_the_one_made_by_hand(prepared, seed, period, as_of):
    book = dated.book(80, seed, rate=1.5)
    rng, trips = np.random.default_rng(seed), pd.concat(dated.trips(book, 30, seed))
    # Some claims and trips are moved off cover, or given to strangers.
    claims, strays = book.claims.copy(), trips.sample(200, random_state=rng)
    claims.loc[::7, "loss_date"] -= pd.Timedelta(days=200)
    strays = strays.assign(trip_id=-strays.trip_id - 1, driver_id=strays.driver_id.str[:-1] + "7")
    trips = pd.concat([trips, strays, strays[:5].assign(driver_id="nobody")], ignore_index=True)
    policies = book.policies.sample(frac=1, random_state=rng)
    table, _ = prepared(policies, claims=claims, trips=trips, period=period, as_of=as_of)
    assert_same(table, dated.by_hand(policies, claims, trips, period, pd.Timestamp(as_of)))
    assert table.distance.isna().any(), "drivers with no trips have blanks, and not zeros"


@pytest.mark.parametrize("fan_out", [512, 3])
def test_any_files_shards_and_partitions_give_the_same_table(
    prepared, tmp_path, monkeypatch, fan_out
):
    monkeypatch.setattr(staged_trips, "PARTITION_BYTES", 20_000)
    monkeypatch.setattr(staged_trips, "_FAN_OUT", fan_out)
    for number in range(4):  # so a trip and its repeat may be in files of different formats
        (folder := tmp_path / f"trips/batch={number}").mkdir(parents=True)
        part = TRIPS[number::4]
        part.to_csv(folder / "a.csv", index=False) if number % 2 else part.to_parquet(folder / "a")
    with shards.always(4):
        table, summary = prepared(BOOK.policies, claims=BOOK.claims, trips=tmp_path / "trips")
    assert_same(table, dated.by_hand(BOOK.policies, BOOK.claims, TRIPS, "quarter"))
    assert summary["counts"]["trips sent twice, left out"] == TRIPS.duplicated().sum() > 0
    assert "batch" not in table


def test_the_columns_and_the_report(run):
    result = run(
        "prepare", BOOK.policies, claims=BOOK.claims, trips=TRIPS, period="half", csv=True, **AS_OF
    )
    table = result.table("policies")
    assert list(table) == [
        *("driver_id", "period", "exposure", "premium", "claim_count", "claim_amount", "reported"),
        *("in_force", "distance", "brakes", "age", "car"),
    ]
    assert list(table.driver_id) == sorted(table.driver_id), "as in the input"
    assert len(pd.read_csv(Path(result.out, "policies.csv"))) == len(table)
    assert (result.in_force, result.premium_basis) == (len(BOOK.in_force), "row")
    assert [each["claims"] for each in result.by_period] == list(
        table.groupby("period").claim_count.sum()
    )
    page = Path(result.out, "report.html").read_text()
    for text in (str(result), page):
        assert "Half of claims are reported within" in text
        assert f"{result.by_period[-1]['reported']:.0%}" in text
    assert "Reporting delays" in page


def trips_of(*rows, columns=("driver_id", "trip_id", "start_time", "distance_km", "brakes")):
    return pd.DataFrame(rows, columns=list(columns))


def test_what_is_left_out_is_counted(prepared):
    trips = trips_of(
        ("A", 1, "2025-01-05 08:00", 10, 1),
        ("A", 1, "2025-01-05 08:00", 12, 0),  # corrected, so the later row stands
        ("B", 1, "2025-03-01 08:00", 5, 0),  # another driver's trip with the same number
        ("B", 2, "2025-05-16 00:00", 7, 1),
        ("A", 3, "2025-07-01 00:00", 7, 1),
        ("C", 4, "2025-03-01 08:00", 7, 1),
    )
    table, summary = prepared(trips=trips)
    assert table.distance.dropna().to_dict() == {("A", "2025Q1"): 12, ("B", "2025Q1"): 5}
    assert table.brakes.dropna().tolist() == [0, 0]
    assert [n for what, n in summary["counts"].items() if what.startswith("trips")] == [1, 1, 1, 1]
    assert "2 of the 6 trips match no policy's cover" in said(summary)


def test_trips_with_no_id_are_repeats_only_if_their_times_tell_them_apart(prepared):
    _, summary = prepared(BOOK.policies, trips=TRIPS.drop(columns="trip_id"))
    assert summary["counts"]["trips sent twice, left out"] == TRIPS.duplicated().sum()
    days = pd.date_range("2025-01-01", periods=40).repeat(3)
    commutes = pd.DataFrame({"driver_id": "A", "date": days, "distance": [5, 5, 2] * 40})
    table, summary = prepared(trips=commutes)
    assert table.distance.sum() == 12 * 40
    assert "none can be shown to have been sent twice" in said(summary)


def test_trip_numbers_that_start_again_each_day_are_not_repeats(prepared):
    days = pd.date_range("2025-01-01", periods=40).repeat(3)
    trips = pd.DataFrame({"driver_id": "A", "date": days, "trip_id": [1, 2, 2] * 40, "distance": 5})
    assert prepared(trips=trips)[0].distance.sum() == 10 * 40


def test_ids_match_loosely_unless_two_drivers_fit(prepared):
    trips = trips_of(("7", 1, "2025-03-01", 10, 1), ("008", 2, "2025-03-01", 20, 1))
    table, _ = prepared(YEAR.assign(driver_id=["007", "8"]), trips=trips)
    assert table.distance.dropna().to_dict() == {("007", "2025Q1"): 10, ("8", "2025Q1"): 20}
    with pytest.raises(InputError, match=r"'driver_id', row 1: could be either of two drivers"):
        prepared(YEAR.assign(driver_id=["007", "07"]), trips=trips)


def test_an_id_of_several_columns_serves_all_three_tables(prepared):
    policies = YEAR.assign(driver_id="P", car=["1", "2"]).rename(columns={"driver_id": "policy"})
    shared = {"policy": ["P"], "car": [2]}
    claims = pd.DataFrame(shared | {"loss_date": ["2025-03-01"], "amount": [90]})
    trips = pd.DataFrame(shared | {"start_time": ["2025-04-01"], "distance": [3]})
    table, _ = prepared(policies, claims=claims, trips=trips, column={"driver_id": "policy+car"})
    assert table.claim_amount["P+2", "2025Q1"] == table.claim_amount.sum() == 90
    assert table.distance.dropna().to_dict() == {("P+2", "2025Q2"): 3}


def test_the_time_zone_sets_a_trip_s_date(prepared):
    trips = trips_of(
        ("A", 1, "2025-03-31T22:30:00Z", 10, 1), ("A", 2, "2025-01-09T10:12:00Z", 1, 1)
    )
    for times in (trips.start_time, pd.to_datetime(trips.start_time)):
        table, summary = prepared(trips=trips.assign(start_time=times))
        assert table.distance["A"].fillna(0).tolist() == [11, 0]
        assert "are dated in UTC" in said(summary)
        table, _ = prepared(trips=trips.assign(start_time=times), time_zone="Europe/Paris")
        assert table.distance["A"].tolist() == [1, 10]


def test_local_midnight_stored_as_utc_keeps_its_date(prepared):
    def stored(dates):
        return pd.to_datetime(dates).dt.tz_localize("Europe/Paris").dt.tz_convert("UTC")

    table, summary = prepared(
        YEAR.assign(start_date=stored(YEAR.start_date), end_date=stored(YEAR.end_date))
    )
    assert_same(table, prepared()[0])
    assert "local midnight" in said(summary)


LOSS = pd.DataFrame(
    {"driver_id": ["A"], "loss_date": ["2025-03-02"], "report_date": ["2025-03-01"]}
)


@pytest.mark.parametrize(
    ("policies", "options", "message"),
    [
        (YEAR.assign(driver_id="A"), {}, r"'start_date', row 2 \('2025-01-01'\), row 3 .*overlap"),
        (
            YEAR.assign(end_date="2025-02-01"),
            {},
            r"'end_date', row 3 \('2025-02-01'\): must not be before",
        ),
        (
            YEAR.assign(end_date=["2025-12-31", "soon"]),
            {},
            r"'end_date', row 3 \('soon'\): must be a date",
        ),
        (
            YEAR.assign(start_date=["2025-01-01", None]),
            {},
            r"'start_date', row 3: must not be blank",
        ),
        (YEAR.assign(start_date=["1901-01-01", "2025-01-01"]), {}, r"row 2 .* within 400 periods"),
        (YEAR.assign(start_date="01/02/2025"), {}, "--date-order"),
        (YEAR, {"claims": LOSS}, r"'report_date', row 1 \('2025-03-01'\): must not be before"),
        (YEAR, {"claims": LOSS[["driver_id"]]}, "--column claims.loss_date=NAME"),
        (
            YEAR,
            {"trips": trips_of(("A", 1, "2025-01-02", -3, 0))},
            r"'distance_km', row 1 \('-3'\)",
        ),
        (YEAR, {"trips": LOSS}, "--column trips.start_time=NAME"),
        (YEAR.drop(columns="end_date"), {}, "--column end_date=NAME"),
        (YEAR.assign(probability=0.1), {}, "'probability'.* cannot be cut by quarter"),
        (YEAR, {"as_of": None}, r"start 2025-02-15, end 2025-12-31.*--as-of DATE"),
        (YEAR, {"as_of": "2024-06-30"}, "no policy had begun"),
    ],
)
def test_bad_input_names_its_rows_and_leaves_nothing(
    prepared, tmp_path, policies, options, message
):
    policies.to_csv(file := tmp_path / "terms.csv", index=False)
    with pytest.raises(InputError, match=message):
        prepared(file, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_date_of_the_extract_is_taken_only_where_two_tables_agree_on_it(prepared):
    claims = pd.concat([BOOK.claims, BOOK.claims[:1].assign(report_date=dated.AS_OF)])
    assert TRIPS.start_time.max().normalize() == dated.AS_OF
    _, summary = prepared(BOOK.policies, claims=claims, trips=TRIPS, as_of=None)
    assert summary["prepared"]["as_of"] == "2025-06-30"
    with pytest.raises(InputError, match="--as-of"):
        prepared(BOOK.policies, claims=claims, as_of=None)
    assert "well before --as-of" in said(
        prepared(BOOK.policies, trips=TRIPS, as_of="2025-12-31")[1]
    )


def test_a_yearly_rate_is_found_by_its_values_and_said(prepared):
    policies, right = BOOK.policies, prepared(BOOK.policies)[0]
    yearly = policies.premium * 365 / ((policies.end_date - policies.start_date).dt.days + 1)
    table, summary = prepared(policies.assign(premium=yearly))
    assert_same(table, right)
    assert "'premium' is taken as a yearly rate" in said(summary)
    assert set(prepared(premium_basis="period")[0].premium) == {365, 180}


def test_cancelled_policies_that_keep_their_whole_premium_do_not_make_it_a_rate(prepared):
    ends = np.where(np.arange(90) % 3, "2025-09-30", "2025-04-20")
    policies = terms(*((number, "2025-04-01", end, 183) for number, end in enumerate(ends)))
    with pytest.raises(InputError, match="--premium-basis row or year"):
        prepared(policies)


def test_other_ways_to_write_when_cover_ends(prepared):
    policies, right = BOOK.policies, prepared(BOOK.policies)[0]
    table, summary = prepared(policies.assign(end_date=policies.end_date + pd.Timedelta(days=1)))
    assert_same(table, right)
    assert "first day without cover" in said(summary)
    cancelled = YEAR.assign(
        end_date="2025-12-31", cancel_date=[None, "2025-05-15"], premium=[365, 640]
    )
    assert_same(prepared(cancelled)[0], prepared()[0])
    for open_end in (None, "9999-12-31"):
        assert_same(prepared(YEAR.assign(end_date=[open_end, "2025-05-15"]))[0], prepared()[0])
    renewals = terms(
        *(("A", "2024-01-01", 182), ("A", "2024-07-01", 184), ("A", "2025-01-01", 181)),
        ("B", "2024-07-01", 184),
        columns=("driver_id", "effective_date", "premium"),
    )
    for table in (renewals, renewals.assign(exposure=0.5)):
        found = prepared(table, period="half")[0]
        assert found.exposure.tolist() == [1] * 4
        assert found.premium.tolist() == pytest.approx(renewals.premium)


def test_payments_and_valuations_of_one_claim_count_once(prepared):
    claims = pd.DataFrame(
        {"driver_id": "A", "claim_id": 5, "loss_date": "2025-04-02", "amount": [70, 30]}
    )
    for listed, cost in ((claims, 100), (claims.assign(valuation=["2025M10", "2025M9"]), 70)):
        row = prepared(claims=listed)[0].loc["A", "2025Q2"]
        assert (row.claim_count, row.claim_amount) == (1, cost)


def test_claims_on_the_terms_themselves_are_each_kept_whole_in_one_period(prepared):
    policies = terms(*((n, "2024-01-01", "2024-12-31", 400) for n in range(400)))
    table, summary = prepared(policies.assign(claim_count=1, claim_amount=50))
    assert set(table.claim_amount) == {0, 50}
    assert table.groupby("period").claim_count.sum().tolist() == pytest.approx([100] * 4, abs=30)
    assert "no date of loss" in said(summary)


@pytest.mark.parametrize("extract", ["2025-06-30", "2025-10-31", "2027-01-01"])
def test_claims_on_terms_keep_their_rate_if_the_extract_is_later_than_as_of(prepared, extract):
    starts = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(12_000) % 600, "D")
    days = np.clip((pd.Timestamp(extract) - starts).days + 1, 0, 365)
    claims = np.random.default_rng(0).poisson(days / 365)
    claims[599] += 1  # a stray one, on a term that has not begun
    ends = starts + pd.Timedelta(days=364)
    policies = terms(*((n, *each, 400) for n, each in enumerate(zip(starts, ends, strict=True))))
    table, summary = prepared(policies.assign(claim_count=claims))
    latest = table.xs("2025Q2", level="period")
    assert latest.claim_count.sum() / latest.exposure.sum() == pytest.approx(0.25, rel=0.08)
    assert ("run on past --as-of" in said(summary)) == (extract != AS_OF["as_of"])


def test_columns_keep_their_kinds_and_take_no_role_by_accident(prepared):
    policies = YEAR.assign(
        born=["31/01/1980", "02/03/1999"], distance=9000, score=1, sex=["F", "M"]
    )
    trips = trips_of(("A", 1, "2025-01-02", 3, 0)).assign(
        score=7, device_id=88, road="A1", amount=2
    )
    table, summary = prepared(policies, trips=trips)
    row = table.loc["A", "2025Q1"]
    assert (str(row.born), row.sex, row.policy_distance, row.distance) == (
        "1980-01-31",
        "F",
        9000,
        3,
    )
    assert (row.score, row.trip_score, row.trip_amount) == (1, 7, 2)
    assert "not summed: device_id, road" in said(summary)


def test_inspect_shows_the_periods_that_a_run_would_make():
    found = ubi_ray.inspect(BOOK.policies, claims=BOOK.claims, trips=TRIPS, period="half", **AS_OF)
    assert found.periods == ["2023H2", "2024H1", "2024H2", "2025H1"]
    assert (found.priced, found.features) == (
        len(BOOK.in_force),
        ["distance", "brakes", "age", "car"],
    )


def test_ends_and_statuses_are_known_by_their_values(prepared):
    policies = BOOK.policies
    assert_same(prepared(policies.rename(columns={"end_date": "until"}))[0], prepared(policies)[0])
    gone = pd.concat([YEAR[:1].assign(driver_id=name) for name in "CDE"], ignore_index=True)
    gone = gone.assign(state=["active", "active", "lapsed"], DateResil=[None, "2025-03-31", None])
    table, _ = prepared(gone)
    assert table.in_force[:, "2025Q2"].to_dict() == {"C": True, "E": False}
    assert not {"state", "DateResil"} & set(table)


def test_shards_with_no_drivers_and_tables_with_no_claims(prepared, tmp_path):
    (claims := tmp_path / "claims.csv").write_text("policy_id,loss_date,report_date,amount\n")
    with shards.always(8):
        table, _ = prepared(claims=claims, trips=TRIPS)
    assert table.claim_count.tolist() == [0] * 4
    assert table.distance.isna().all()
