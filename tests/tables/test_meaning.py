"""Columns are judged by their values: each rule, and no false alarm on honest books."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ubi_ray
from ubi_ray import InputError
from ubi_ray.cli import main

ASSUMED = {"assume_response": 1.25, "budget": "2%", "horizon": 1}


def draw(count=1500, years=3, seed=0):
    """An honest book. Its history columns all stop before the row's own year."""
    rng, rows = np.random.default_rng(seed), []
    own = pd.DataFrame(
        {
            "policy_id": 2_000_000 + rng.choice(7_000_000, count, replace=False),
            "premium": rng.uniform(300, 900, count).round(2),
            "age": rng.integers(18, 85, count),
            "town": rng.integers(0, count // 8, count),
            "value": rng.lognormal(9.6, 0.5, count).round(),
            "distance": rng.lognormal(9, 0.5, count).round(1),
            "night_share": rng.beta(2, 5, count).round(3),
            "built": rng.integers(2004, 2021, count),
            "cover": rng.choice(["basic", "full", "theft"], count),
            "earlier_claims": rng.poisson(0.4, count),
            "bonus": rng.choice([0.5, 0.64, 0.8, 1.0], count),
        }
    )
    own["density"], own["latitude"] = 40 + own.town * 7 % 900, 44 + own.town % 53 / 10
    for year in range(2021, 2021 + years):
        exposure = np.where(rng.random(count) < 0.5, 1, rng.uniform(0.05, 1, count)).round(3)
        rate = 0.25 * own.bonus * (own.distance / 9000) ** 0.7 * (0.7 + own.night_share)
        claims = rng.poisson(rate * exposure)
        amounts = rng.gamma(2 * claims, 700).round(2)
        rows.append(own.assign(year=year, exposure=exposure, claim_count=claims, amount=amounts))
        own = own.assign(
            age=own.age + 1,
            earlier_claims=own.earlier_claims + claims,
            bonus=(own.bonus * np.where(claims, 1.25, 0.95)).clip(0.5).round(2),
        )
    return pd.concat(rows, ignore_index=True)


BOOK, ONE_YEAR = draw(), draw(3000, 1).drop(columns="year")
FEATURES = ubi_ray.inspect(BOOK).features
BARE = BOOK.drop(columns=["claim_count", "amount"])
CLAIMS = BOOK.loc[BOOK.amount > 0, ["policy_id", "year", "amount"]].reset_index(drop=True)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return ubi_ray.reprice(BOOK, workers=0, out=tmp_path_factory.mktemp("clean"), **ASSUMED)


def assert_same_fit(result, clean):
    assert result.summary["drivers"] == 1500
    for target, figures in clean.summary["model"].items():
        for name in ("rows", "deviance", "gini"):
            assert result.summary["model"][target][name] == pytest.approx(figures[name], rel=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_honest_books_raise_no_alarm(seed):
    rng = np.random.default_rng(seed)
    book = draw(int(rng.choice([60, 300, 1000, 4000])), int(rng.integers(1, 5)), seed)
    absent = [name for name in ("policy_id", "exposure") if rng.random() < 0.4]
    book = book.drop(columns=absent + (["year"] if book.year.nunique() == 1 else []))
    features = {name: f"x{k}" for k, name in enumerate(rng.permutation(FEATURES))}
    for name in set(FEATURES) - {"cover"}:
        book[name] = book[name] * rng.choice([1, 1, 0.01, 100, 1000, 1 / book[name].max()])
    book = book.rename(columns=features).sample(frac=1, random_state=seed)
    read = ubi_ray.inspect(book[rng.permutation(book.columns)])
    assert sorted(read.features) == sorted(features.values())
    assert not set(read.roles.values()) & set(features.values())


def test_what_was_read_is_shown_and_kept(clean, tmp_path, capsys):
    BOOK[:-100].assign(sex="F").to_csv(tmp_path / "in.csv", index=False)
    assert main(["inspect", str(tmp_path / "in.csv"), "--ignore", "town"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for text in ("driver_id policy_id", "1,500, of whom 1,400 are priced", "3: 2021 to 2023"):
        assert text in shown
    assert "town, which is named in --ignore" in shown and "sex, which is kept for audit" in shown
    assert clean.summary["roles"]["claim_amount"] == "amount"
    assert clean.summary["features"] == FEATURES and len(FEATURES) == 11
    assert "Features: age, town" in Path(clean.out, "report.html").read_text()


JITTER = np.random.default_rng(0).lognormal(0, 0.02, len(BOOK))
LEAKS = {
    "running total": lambda t: t.earlier_claims + t.claim_count + 1,
    "bonus after the year": lambda t: (t.bonus * np.where(t.claim_count, 1.25, 0.95)).clip(0.5),
    "whole history": lambda t: t.groupby("policy_id").claim_count.transform("sum"),
    "cost to date": lambda t: t.groupby("policy_id").amount.cumsum(),
    "glass claims": lambda t: t.claim_count * (t.town % 5 == 0),
    "status": lambda t: np.where(t.amount > 2500, "written off", t.cover),
    "next premium": lambda t: t.premium * np.where(t.claim_count, 1.2, 0.95) * JITTER[: len(t)],
    "log of exposure": lambda t: np.log(t.exposure),
    "days uninsured": lambda t: (365 * (1 - t.exposure)).round(),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_column_that_predicts_nothing_is_left_out(leak):
    read = ubi_ray.inspect(BOOK.assign(historial=LEAKS[leak]))
    assert (read.features, list(read.left_out)) == (FEATURES, ["historial"])
    assert "'historial'" in str(read.notices)


def test_a_total_in_one_period_is_never_below_the_count():
    table = ONE_YEAR.assign(totaal=ONE_YEAR.earlier_claims + ONE_YEAR.claim_count)
    # Nobody claims while laid up, yet that is known beforehand.
    table["trips"] = table.distance * ((table.claim_count > 0) | (table.age % 3 > 0))
    read = ubi_ray.inspect(table)
    assert list(read.left_out) == ["totaal"]
    assert "--ignore 'trips'" in str(read.notices)


YEAR_END = {
    "last claim": lambda t: np.where(t.claim_count, 2021.5, 2020 - t.age / 9),
    # Claimants are found at every value of these two.
    "more points": lambda t: t.age + 9 * t.claim_count,
    "less value": lambda t: t.value * np.where(t.claim_count, 0.7, 0.9) * JITTER[: len(t)],
}


@pytest.mark.parametrize("leak", YEAR_END)
def test_what_is_known_only_at_the_end_of_a_single_period_is_left_out(leak):
    assert list(ubi_ray.inspect(ONE_YEAR.assign(stand=YEAR_END[leak])).left_out) == ["stand"]


def test_a_feature_that_makes_a_claim_nearly_sure_stays():
    rng = np.random.default_rng(0)
    risk = rng.lognormal(-1.8, 1.4, len(ONE_YEAR))
    table = ONE_YEAR.assign(risk=risk, claim_count=rng.poisson(risk), amount=np.nan)
    assert (table.nlargest(25, "risk").claim_count > 0).all()
    assert not ubi_ray.inspect(table).left_out


def test_a_model_that_knows_too_much_is_queried(run, clean):
    blurred = ONE_YEAR.claim_count + np.random.default_rng(0).normal(0, 0.45, len(ONE_YEAR))
    table = ONE_YEAR.assign(hint=blurred.clip(0.2, 0.8))
    assert "mostly from 'hint'" in str(run("train", table).summary["notices"])
    assert not clean.summary["notices"]


@pytest.mark.parametrize("name", ["claim_count", "amount"])
def test_claims_must_be_each_periods_own(name):
    by_driver = BOOK.groupby("policy_id")[name]
    with pytest.raises(InputError, match=f"'{name}'.*running total"):
        ubi_ray.inspect(BOOK.assign(**{name: by_driver.cumsum()}))
    repeated = ubi_ray.inspect(BOOK.assign(**{name: by_driver.transform("sum")}))
    assert f"'{name}' is the same in each" in str(repeated.notices)


@pytest.mark.parametrize("year", [2021, 2023])
def test_a_period_whose_claims_are_not_in_is_not_claim_free(run, year):
    known = np.where(BOOK.year == year, np.nan, 1)
    blank = BOOK.assign(claim_count=BOOK.claim_count * known, amount=BOOK.amount * known)
    expected = run("reprice", blank, **ASSUMED).cost
    for table, claims in ((blank.fillna(0), None), (BARE, CLAIMS[CLAIMS.year != year])):
        result = run("reprice", table, claims=claims, **ASSUMED)
        assert result.cost == pytest.approx(expected)
        assert f"no claims are on record in {year}" in str(result.summary["notices"])


@pytest.mark.parametrize("filler", [np.nan, 0])
def test_a_feature_that_is_not_yet_in_is_queried(filler):
    table = BOOK.assign(distance=BOOK.distance.where(BOOK.year < 2023, filler), fuel=BOOK.year / 99)
    assert "or none, of 'distance'. Drivers" in str(ubi_ray.inspect(table).notices)


@pytest.mark.parametrize("unit", [100, 0.001])
def test_claims_in_other_units_than_premiums_are_queried(unit):
    assert "same money" in str(ubi_ray.inspect(BOOK.assign(amount=BOOK.amount * unit)).notices)


def test_an_observed_severity_is_no_score(run, clean):
    result = run("reprice", BOOK.assign(severity=BOOK.amount / BOOK.claim_count), **ASSUMED)
    assert "severity" not in result.summary["roles"]
    assert result.cost == clean.cost


@pytest.mark.parametrize("days", [1, 365])
def test_roles_under_other_names(days):
    names = {"policy_id": "Kenmerk", "year": "Boekjaar", "exposure": "Looptijd"}
    table = BOOK.assign(exposure=BOOK.exposure * days).rename(columns=names)
    read = ubi_ray.inspect(table)
    assert [read.roles[r] for r in ("driver_id", "period", "exposure")] == list(names.values())
    assert (read.features, read.priced) == (FEATURES, 1500)
    assert "exposure" not in ubi_ray.inspect(table, column="exposure=").roles


def test_an_id_is_found_beside_the_users_own_scores(run):
    table = BOOK.rename(columns={"policy_id": "a", "year": "b"}).assign(probability=0.1)
    drivers = run("estimate", table, severity=900, assume_response=1).table("drivers")
    assert list(drivers.driver_id) == list(BOOK.policy_id[:1500].astype(str))


UNCLEAR = {
    "period=": ONE_YEAR.rename(columns={"built": "Year"}),
    "period=Jahr": BOOK.drop(columns="policy_id").rename(columns={"year": "Jahr"}),
    "exposure=share": draw(9000, 1).query("exposure < 1").rename(columns={"exposure": "share"}),
    "period=NAME": BOOK.assign(year=BOOK.year - 2020).rename(
        columns={"year": "t", "policy_id": "PolicyNo"}
    ),
}


@pytest.mark.parametrize("option", UNCLEAR)
def test_what_is_unclear_is_settled_by_the_option_named(option):
    with pytest.raises(InputError, match=f"--column {option}"):
        ubi_ray.inspect(UNCLEAR[option])
    read = ubi_ray.inspect(UNCLEAR[option], column=option.replace("NAME", "t"))
    assert read.priced == (1500 if option[-2:] in ("hr", "ME") else len(UNCLEAR[option]))


@pytest.mark.parametrize("name", ["Female", "drv_sex1", "DRVSEX", "is_male", "Männlich", "title"])
def test_sex_under_any_name_is_audited_and_no_feature(name):
    values = np.where(BOOK.age % 2, "Mr", "Mrs") if name == "title" else BOOK.age % 2
    read = ubi_ray.inspect(BOOK.assign(**{name: values, "in_Essex": BOOK.town % 2}))
    assert read.features == [*FEATURES, "in_Essex"]
    assert "audit" in read.left_out[name]


@pytest.mark.parametrize("day", [lambda ids: 1 + ids % 28, lambda ids: 1])
def test_renewal_dates_are_policy_years(run, clean, day):
    ids = BOOK.policy_id
    start = pd.to_datetime({"year": BOOK.year, "month": 1 + ids % 12, "day": day(ids)})
    start += pd.DateOffset(months=5)  # so that a policy year straddles two calendar years
    when = (start + pd.Timedelta(days=300))[BOOK.amount > 0].to_numpy()
    claims = CLAIMS.assign(year=when)
    assert_same_fit(run("reprice", BARE.assign(year=start), claims=claims, **ASSUMED), clean)


def test_parts_of_a_period_are_joined_and_copies_are_refused(run, clean):
    first = BOOK[::7].assign(exposure=lambda t: t.exposure / 2)
    second = first.assign(claim_count=0, amount=0.0)
    table = pd.concat([BOOK.drop(first.index), first, second]).sort_index(kind="stable")
    result = run("reprice", table, **ASSUMED)
    assert_same_fit(result, clean)
    assert result.summary["counts"]["rows joined to the rest of a driver's period"] == len(first)
    short = BOOK.query("exposure < 0.5")
    for copies in (short[:1], short.query("claim_count == 0")[:8], short, BOOK):
        with pytest.raises(InputError, match="once in each period"):
            ubi_ray.inspect(pd.concat([BOOK, copies]))


def test_an_id_of_two_columns(run):
    def split(table):
        ids = table.policy_id
        return table.assign(client=ids // 10, car=ids % 10).drop(columns="policy_id")

    claims = split(CLAIMS).assign(car=lambda t: t.car.map("{:03}".format))
    result = run("reprice", split(BARE), claims=claims, column="driver_id=client+car", **ASSUMED)
    assert result.summary["model"]["severity"]["rows"] == len(CLAIMS)
    again = run("optimize", Path(result.out, "drivers"), budget="2%")
    for table in (result.table("plan"), result.table("scores")[:1500], again.table("plan")):
        assert list((table.client + table.car).astype(int)) == list(BOOK.policy_id[:1500])
    assert ubi_ray.verify(result.out, workers=0).ok
    whole = BOOK.assign(a=1, b=2).rename(columns={"policy_id": "a+b"})
    assert ubi_ray.inspect(whole, column="driver_id=a+b").drivers == 1500


def test_only_a_priced_premium_must_be_positive():
    assert ubi_ray.inspect(BOOK.assign(premium=BOOK.premium.mask(BOOK.index == 5, -20))).priced
    with pytest.raises(InputError, match=r"'premium', row 4500 .*above 0"):
        ubi_ray.inspect(BOOK.assign(premium=BOOK.premium.mask(BOOK.index == 4499, -20)))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", None])
def test_a_date_is_an_ordered_feature(run, form):
    born = pd.Timestamp("1940-01-01") + pd.to_timedelta(ONE_YEAR.distance.rank() * 7, "D")
    table = ONE_YEAR[["policy_id", "claim_count"]]
    as_dates = table.assign(born=born.dt.strftime(form) if form else born)
    model, as_numbers = run("train", as_dates), run("train", table.assign(born=born.rank()))
    gini = model.summary["model"]["probability"]["gini"]
    assert gini == pytest.approx(as_numbers.summary["model"]["probability"]["gini"], abs=0.01)
    scores = run("score", as_dates, model=model.out, severity=1).table("scores")
    assert scores.probability.corr(born.rank()) > 0.7


def test_a_few_long_exposures_are_years(run):
    table = ONE_YEAR.assign(exposure=ONE_YEAR.exposure.mask(ONE_YEAR.index < 20, 40))
    result = run("train", table)
    assert "periods in 20 rows" in str(result.summary["notices"])
    assert result.summary["model"]["probability"]["rows"] == 2980


def test_two_currencies_are_refused():
    def priced(*signs):
        return BOOK.assign(premium=np.resize(signs, len(BOOK)) + BOOK.premium.astype(str))

    assert ubi_ray.inspect(priced("€", "EUR ")).priced == 1500
    with pytest.raises(InputError, match=r"'premium', row 1 .*CHF and €"):
        ubi_ray.inspect(priced("€", "€", "CHF "))


def test_a_claims_own_id_is_not_its_drivers():
    claims = CLAIMS.rename(columns={"policy_id": "polis"}).assign(id=CLAIMS.index + 1)
    assert ubi_ray.inspect(BARE, claims=claims).claim_roles["driver_id"] == "polis"
    # Where policies are numbered from 1 as well, both columns match them.
    number = dict(zip(BOOK.policy_id[:1500], range(1, 1501), strict=True))
    table = BARE.assign(policy_id=BARE.policy_id.map(number))
    claims["polis"] = claims.polis.map(number)
    with pytest.raises(InputError, match=r"--column claims.driver_id=polis"):
        ubi_ray.inspect(table, claims=claims)
    assert ubi_ray.inspect(table, claims=claims, column="claims.driver_id=polis").priced == 1500
    honest = claims.rename(columns={"id": "dossier", "polis": "id"})
    assert ubi_ray.inspect(table, claims=honest).claim_roles["driver_id"] == "id"


def test_valuations_count_once_and_payments_add_up(run, clean):
    def listed(name, *shares):
        each = CLAIMS.assign(dossier=CLAIMS.index + 700)
        return pd.concat(
            each.assign(amount=each.amount * share, **{name: f"30/{6 + 3 * k:02}/2024"})
            for k, share in enumerate(shares)
        )[::-1]

    assert_same_fit(run("reprice", BARE, claims=listed("as_at", 1.4, 1), **ASSUMED), clean)
    assert_same_fit(run("reprice", BARE, claims=listed("day", 0.75, 0.25), **ASSUMED), clean)
    with pytest.raises(InputError, match="--column valuation=day"):
        ubi_ray.inspect(BARE, claims=listed("day", 0.8, 1))


def test_zips_sheets_and_repeated_headers(tmp_path):
    expected = ubi_ray.inspect(small := BOOK[BOOK.policy_id % 5 == 0])
    years = [rows.to_csv(index=False) for _, rows in small.groupby("year")]
    (tmp_path / "pasted.csv").write_bytes(b"".join(text.encode("utf-8-sig") for text in years))
    with zipfile.ZipFile(tmp_path / "in.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Motor book")
        archive.writestr("__MACOSX/._0.csv", b"\0")
        archive.writestr("0.parquet", small[small.year == 2021].to_parquet(index=False))
        for k in (1, 2):
            archive.writestr(f"{k}.csv", years[k])
    with pd.ExcelWriter(tmp_path / "in.xlsx") as book:
        small[:9].to_excel(book, sheet_name="Draft", index=False)
        small.to_excel(book, sheet_name="Final", index=False)
    assert ubi_ray.inspect(tmp_path / "pasted.csv") == expected
    assert ubi_ray.inspect(tmp_path / "in.zip") == expected
    assert ubi_ray.inspect(tmp_path / "in.xlsx", sheet="final") == expected
    with pytest.raises(InputError, match="--sheet"):
        ubi_ray.inspect(tmp_path / "in.xlsx")
    with pytest.raises(InputError, match="It has: Draft, Final"):
        ubi_ray.inspect(tmp_path / "in.xlsx", sheet="Last")


def test_any_arrow_table(run, clean):
    class Stream:
        def __init__(self, frame):
            self.__arrow_c_stream__ = frame.__arrow_c_stream__

    table = pa.table(BARE.assign(cover=pd.arrays.ArrowExtensionArray(pa.array(BARE.cover))))
    place = table.schema.get_field_index("cover")
    table = table.set_column(place, "cover", table["cover"].cast(pa.string_view()))
    result = run("reprice", Stream(table), claims=pa.table(CLAIMS), **ASSUMED)
    assert result.cost == clean.cost


def test_severity_says_when_it_replaces_real_amounts(run):
    notices = run("train", ONE_YEAR, severity=900).summary["notices"]
    assert f"replaces the table's {(ONE_YEAR.amount > 0).sum()} claim amounts" in str(notices)


PAID = BOOK.assign(
    trial="a", discount=np.random.default_rng(1).choice([0, 0, 0.05, 0.2], len(BOOK))
)
RECORDS = {
    "reward": lambda t: (t.premium * t.discount).round(2),
    "net premium": lambda t: t.premium * (1 - t.groupby("policy_id").discount.shift().fillna(0)),
    "offer": lambda t: np.where(t.discount, "sent", None),
    "group": lambda t: np.where(t.groupby("policy_id").discount.transform("max"), "T", "C"),
}


@pytest.mark.parametrize("record", RECORDS)
def test_a_record_of_the_discounts_is_no_feature(record):
    read = ubi_ray.inspect(PAID.assign(notiz=RECORDS[record]))
    assert (read.features, list(read.left_out)) == (FEATURES, ["notiz"])


def test_a_feature_that_sets_the_discount_stays():
    table = BOOK.assign(
        discount=1 - BOOK.bonus.clip(upper=1), premium=500, bonus=BOOK.bonus.clip(upper=1)
    )
    assert ubi_ray.inspect(table).features == FEATURES
