"""What `settle` pays, against a slow calculation, and what it refuses to pay on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from tests import earners, portfolios, shards
from tests.earners import HARSH
from ubi_ray import InputError
from ubi_ray.cli import main
from ubi_ray.cluster import sizing


def planned(folder, table, **options):
    options = {"budget": "3%", "horizon": 1, "gap": 0.01, "csv": True, **options}
    return ubi_ray.optimize(table, workers=0, out=folder, **options)


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    return planned(tmp_path_factory.mktemp("run"), earners.drivers(300), earn_back="30%")


@pytest.fixture(scope="module")
def by_distance(tmp_path_factory):
    table = earners.drivers(300, by_distance=True)
    return planned(tmp_path_factory.mktemp("run"), table, earn_back="20%", least_distance="60%")


@pytest.fixture
def plan(offered):
    return offered.table("plan")


@pytest.fixture
def rows(plan):
    return earners.driving(plan)


@pytest.fixture
def settle(run, offered):
    return lambda table, **options: run("settle", offered.out, table, **{"harsh": HARSH, **options})


def staked(plan):
    return plan.index[plan.discount_1 > 0]


def assert_pays(result, expected):
    found = result.table("payouts").set_index("driver_id").sort_index()
    pd.testing.assert_frame_equal(found[list(expected)], expected, check_names=False, rtol=1e-9)
    assert result.owed == pytest.approx(expected.reward.sum(), abs=1e-6)
    assert (result.offers, result.paid) == (len(expected), (expected.reward > 0).sum())
    for reason, own in expected.groupby("reason"):
        assert result.by_reason[reason] == pytest.approx(
            {"drivers": len(own), "owed": own.reward.sum()}
        )


def with_gaps(rows, who):
    """Some of `who` leave, lack counts, have part of a period or more, or have it in two rows."""
    rows, amounts = rows.copy(), [name for name in (*HARSH, "distance") if name in rows]
    rows.loc[who[0:4], "phone"] = np.nan
    rows.loc[who[4:6], "exposure"] = 0
    rows.loc[who[6:20], ["exposure", *amounts]] *= 0.5
    rows.loc[who[20:24], ["exposure", *amounts]] *= 1.01
    second = rows.loc[who[12:20]].assign(exposure=0.25, brakes=9.0)
    second.loc[who[12:14], "brakes"] = np.nan
    stranger = rows[:1].assign(driver_id="new")
    return pd.concat([second, rows.drop(who[24:28]), stranger], ignore_index=True)


@pytest.mark.parametrize(("made", "cut", "least"), [("offered", 0.3, 0), ("by_distance", 0.2, 0.6)])
def test_each_reward_is_the_slow_one_in_any_bucket(run, request, made, cut, least):
    made = request.getfixturevalue(made)
    plan = made.table("plan")
    rows = with_gaps(earners.driving(plan), staked(plan))
    with shards.always(5):
        result = run("settle", made.out, rows.sample(frac=1, random_state=0), harsh=HARSH)
    expected = earners.owed(plan, rows, cut, least)
    assert expected.reason.nunique() == 5 + bool(least)
    assert_pays(result, expected)
    assert result.doubts == []
    written = pd.read_csv(Path(result.out, "payouts.csv"), keep_default_na=False, na_values="")
    first = "driver_id period discount usual_events events earned reward reason premium"
    assert list(written)[:9] == first.split()
    redone = written.premium * written.discount * written.earned * written.exposure.clip(upper=1)
    assert np.abs(redone - written.reward).max() <= 0.005 + 1e-9
    assert not written.driver_id.str.match("[=@-]").any()
    assert written.driver_id.str.startswith("'").any()


def test_a_driver_on_their_target_earns_in_full(settle, plan, rows):
    result = settle(rows.assign(brakes=plan.target_events, phone=0))
    assert list(result.by_reason) == ["earned_in_full"]
    assert result.owed == pytest.approx((plan.premium * plan.discount_1).sum(), abs=0.5)
    assert result.most_owed == pytest.approx((plan.premium * plan.discount_1).sum())
    assert result.over_budget == pytest.approx(result.owed - 0.03 * plan.premium.sum(), abs=0.006)
    assert f"{result.over_budget:,.2f} over budget" in " ".join(str(result).split())


def test_discounts_with_no_condition_are_owed_for_the_time_on_cover(run, tmp_path):
    made = planned(tmp_path / "plain", portfolios.drivers(200, risky=True), csv=False, gap=1e-6)
    plan = made.table("plan")
    rows = plan[["driver_id"]].assign(exposure=1.0)
    whole = run("settle", made.out, rows)
    assert (whole.owed, whole.over_budget) == (pytest.approx(made.budget[0], abs=0.5), 0)
    rows.loc[staked(plan)[:5], "exposure"] = 0.4
    rows = rows.drop(staked(plan)[5:8])
    assert_pays(run("settle", made.out, rows), earners.owed(plan, rows, None))


def test_a_run_with_no_offers_owes_nothing(run, tmp_path):
    made = planned(tmp_path / "idle", table := portfolios.drivers(20), budget=0)
    result = run("settle", made.out, table[["driver_id"]])
    assert (result.owed, len(result.table("payouts"))) == (0, 0)
    assert "reward" in result.table("payouts")


@pytest.mark.parametrize(("period", "days"), [(2026, 365), ("2026-02", 28), ("2026Q1", 90)])
def test_exposure_may_be_in_days(settle, plan, rows, period, days):
    rows = with_gaps(rows.assign(period=period), staked(plan))
    result = settle(rows.assign(exposure=rows.exposure * days))
    assert_pays(result, earners.owed(plan, rows, 0.3))


def test_the_period_s_exposure_need_not_be_in_the_history_s_unit(settle, plan, rows):
    history = [rows.assign(period=year, exposure=365) for year in (2024, 2025)]
    result = settle(pd.concat([*history, rows]), for_period=2026)
    assert_pays(result, earners.owed(plan, rows, 0.3))


def test_ids_of_several_columns_match_without_their_zeros(run, tmp_path, monkeypatch):
    numbers = np.arange(60)
    table = earners.drivers(60).drop(columns="driver_id")
    table = table.assign(policy=[f"{k // 2:04}" for k in numbers], car=numbers % 2)
    made = planned(tmp_path / "parts", table, earn_back=0.3, column={"driver_id": "policy+car"})
    plan = made.table("plan")
    rows = earners.driving(plan)
    given = rows.drop(columns="driver_id").assign(policy=plan.policy.astype(int), car=plan.car)
    monkeypatch.setattr(sizing, "BUCKET_BYTES", 2000)
    result = run("settle", made.out, given, harsh=HARSH)
    assert_pays(result, earners.owed(plan, rows, 0.3))
    assert list(result.table("payouts").policy.str.len().unique()) == [4]


def test_a_new_driver_is_not_taken_for_one_with_more_zeros(run, tmp_path):
    table = earners.drivers(30).assign(driver_id=[f"{k:03}" for k in range(30)])
    made = planned(tmp_path / "zeros", table, earn_back=0.3)
    rows = earners.driving(plan := made.table("plan"))
    others = rows.assign(driver_id=rows.driver_id.astype(int).astype(str), brakes=0)
    result = run("settle", made.out, pd.concat([others, rows]), harsh=HARSH)
    assert_pays(result, earners.owed(plan, rows, 0.3))


@pytest.mark.parametrize(
    ("column", "cell", "rule"),
    [
        ("brakes", "-1", "not negative"),
        ("phone", "lots", "must be a number"),
        ("distance", "-5", "not negative"),
        ("distance", "far", "must be a number"),
        ("exposure", "", "must not be blank"),
        ("driver_id", None, "must appear once"),
    ],
)
def test_a_bad_cell_is_an_error_in_the_period_alone(run, by_distance, tmp_path, column, cell, rule):
    rows = earners.driving(by_distance.table("plan"))[:200].astype(str)
    spoilt = rows.copy()
    spoilt.loc[7, column] = rows.driver_id[6] if cell is None else cell
    pd.concat([spoilt, rows.assign(period=2027)]).to_csv(file := tmp_path / "p.csv", index=False)
    with pytest.raises(InputError, match=rf"p\.csv, column '{column}', .*row 9\b.*{rule}"):
        run("settle", by_distance.out, file, harsh=HARSH, for_period=2026, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert run("settle", by_distance.out, file, harsh=HARSH, for_period=2027).period == 2027


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t, {"for_period": 2027}, r"period 2027.*It has: 2026\."),
        (lambda t: t, {"for_period": "soon"}, "--for-period soon: must be"),
        (lambda t: pd.concat([t, t.assign(period=2024)]), {}, "2024, 2026, .*--for-period"),
        (lambda t: t.assign(driver_id="x" + t.driver_id), {}, "for 0 of the .* another book"),
        (lambda t: t.assign(phone=t.phone[:9]), {}, "not loaded yet"),
        (lambda t: t.drop(columns="phone"), {}, "no column 'phone'"),
        (lambda t: t.drop(columns="driver_id"), {}, "--column driver_id=NAME"),
        (lambda t: t, {"harsh": None}, "Give --harsh NAME"),
        (lambda t: t.assign(period=t.period[1:]), {}, "'period', row 1: must not be blank"),
    ],
)
def test_a_table_that_cannot_be_paid_on_is_refused(settle, rows, change, options, message):
    with pytest.raises(InputError, match=message):
        settle(change(rows), **options)


def test_offers_by_distance_need_a_distance(run, by_distance, rows):
    with pytest.raises(InputError, match="--column distance=NAME"):
        run("settle", by_distance.out, rows, harsh=HARSH)
    rows = earners.driving(by_distance.table("plan"))
    with pytest.raises(InputError, match="not loaded yet"):
        run("settle", by_distance.out, rows.assign(distance=np.nan), harsh=HARSH)
    in_miles = rows.assign(distance=rows.distance / 1.609)
    assert "in another unit" in run("settle", by_distance.out, in_miles, harsh=HARSH).doubts[-1]


def test_harsh_columns_are_found_by_name(settle, plan, rows):
    named = rows.rename(columns={"brakes": "Brake.06miles", "phone": "Accel.08miles"})
    assert_pays(settle(named, harsh=None), earners.owed(plan, rows, 0.3))


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda t: t.assign(brakes=t.brakes // 2), "no offer show .* unfinished"),
        (lambda t: t.assign(brakes=t.brakes * 3), "wrongly scaled, and the rewards may be too low"),
        (lambda t: t.assign(exposure=0.5, brakes=t.brakes / 2, phone=t.phone / 2), "part so far"),
        (lambda t: t[::2], "have no data"),
        (lambda t: t[:9], "have no data"),
        (lambda t: t.assign(discount=0.19), "differs from the offer"),
        (lambda t: t.assign(premium=np.geomspace(200, 3000, len(t))), "another book"),
        (lambda t: pd.concat([t.assign(exposure=x) for x in (0.3, 0.7)]), "same harsh events"),
    ],
)
def test_a_doubtful_table_is_paid_by_the_rule_and_the_doubt_is_said(
    settle, plan, rows, change, doubt
):
    result = settle(rows := change(rows))
    assert_pays(result, earners.owed(plan, rows, 0.3))
    assert pd.Series(result.doubts, dtype=str).str.contains(doubt).any()
    assert "Check before paying" in str(result)


def test_the_run_is_never_written_to(offered, rows, tmp_path, monkeypatch, capsys):
    copy = shutil.copytree(offered.out, tmp_path / "run")
    before = {file: file.read_bytes() for file in copy.rglob("*") if file.is_file()}
    rows.to_parquet(tmp_path / "p.parquet")
    monkeypatch.chdir(tmp_path)
    command = [
        "settle",
        "run",
        "p.parquet",
        "--workers",
        "0",
        "--harsh",
        "brakes",
        "--harsh",
        "phone",
    ]
    for out in ("run", "./run/", "run/bill"):
        assert main([*command, "--out", out, "--overwrite"]) == 2
        assert "the run that is being settled" in capsys.readouterr().err
    assert main(command) == 0
    assert (
        f"{json.loads(Path('settled/summary.json').read_text())['owed']:,.2f} is owed"
        in capsys.readouterr().out
    )
    assert {file: file.read_bytes() for file in copy.rglob("*") if file.is_file()} == before


def test_offers_that_were_changed_are_refused(run, offered, rows, tmp_path):
    copy = shutil.copytree(offered.out, tmp_path / "copy")
    offers = pd.read_csv(copy / "offers.csv", dtype=str, keep_default_na=False)
    offers.assign(discount="0.9").to_csv(copy / "offers.csv", index=False)
    with pytest.raises(InputError, match=r"(?s)offers.csv differs.*column 'discount', row 2"):
        run("settle", copy, rows, harsh=HARSH)
    (copy / "offers.csv").unlink()
    assert run("settle", copy, rows, harsh=HARSH).owed > 0
    (part,) = (copy / "plan").iterdir()
    plan = pd.read_parquet(part)
    plan.drop(staked(plan)[0]).to_parquet(part, index=False)
    with pytest.raises(InputError, match="does not agree with its summary"):
        run("settle", copy, rows, harsh=HARSH)


@pytest.fixture(scope="module")
def book():
    """Two scored years, under the insurer's own column names."""
    rng, table = np.random.default_rng(3), portfolios.drivers(300, risky=True)
    table = table[["driver_id", "premium", "probability", "severity"]]
    level = rng.uniform(30, 90, len(table))
    years = (
        table.assign(Jahr=year, Anteil=1.0, brakes=rng.poisson(level), phone=rng.poisson(level / 3))
        for year in (2024, 2025)
    )
    return pd.concat(years, ignore_index=True).rename(columns={"driver_id": "Kunde"})


def repriced_from(book, folder, **columns):
    options = {"budget": "3%", "horizon": 1, "gap": 0.01, "assume_response": 2, "harsh": HARSH}
    columns = {"driver_id": "Kunde", "exposure": "Anteil", **columns}
    return ubi_ray.reprice(book, earn_back=0.3, column=columns, workers=0, out=folder, **options)


@pytest.fixture(scope="module")
def repriced(book, tmp_path_factory):
    return repriced_from(book, tmp_path_factory.mktemp("run"), period="Jahr")


def renamed(rows):
    return rows.rename(columns={"driver_id": "Kunde", "period": "Jahr", "exposure": "Anteil"})


def test_the_period_and_the_columns_are_the_run_s_unless_others_are_given(run, repriced, book):
    plan = repriced.table("plan")
    rows = with_gaps(earners.driving(plan), staked(plan))
    expected = earners.owed(plan, rows, 0.3)
    later = renamed(rows.assign(period=2027, brakes=0))
    assert_pays(run("settle", repriced.out, pd.concat([later, book, renamed(rows)])), expected)
    other = renamed(rows).assign(Anteil=1, Tage=365 * rows.exposure, Jahr="2026-01-01")
    given = {"column": {"exposure": "Tage"}, "for_period": "2026-01-01"}
    assert_pays(result := run("settle", repriced.out, other, **given), expected)
    assert (result.period, result.doubts) == (2026, [])
    bare = run("settle", repriced.out, rows.drop(columns=["period", "exposure"])[8:])
    assert "no period column" in (said := " ".join(bare.doubts))
    assert "from 'Anteil'" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"no rows for period 2026.*It has: 2024, 2025\."),
        ({"for_period": 2025}, "are for period 2026"),
        ({"harsh": "brakes"}, "made on brakes, phone"),
    ],
)
def test_nothing_but_the_offer_s_period_and_events_is_paid_on(
    run, repriced, book, options, message
):
    with pytest.raises(InputError, match=message):
        run("settle", repriced.out, book, **options)


def test_the_table_that_set_the_usual_rates_is_refused(run, book, tmp_path):
    one_year = book[book.Jahr == 2025].drop(columns="Jahr")
    made = repriced_from(one_year, tmp_path / "made")
    with pytest.raises(InputError, match="from which the offers were made"):
        run("settle", made.out, one_year)


@pytest.mark.parametrize(
    ("share", "words"), [(0, "outside and below"), (1, "outside and above"), (None, "within")]
)
def test_the_bill_is_set_beside_the_forecast(settle, offered, plan, rows, share, words):
    ends, most = offered.summary["spend_range"], offered.summary["most_spend"]
    share = offered.spend[0] / most if share is None else share
    result = settle(rows.assign(brakes=plan.usual_events * (1 - 0.3 * share), phone=0))
    assert result.owed == pytest.approx(share * most, abs=0.5)
    assert (result.forecast, result.forecast_range) == (offered.spend[0], ends)
    assert f"It is {words} the forecast's 95% range" in " ".join(str(result).split())


def test_terms_that_were_not_estimated_do_not_verify(repriced, tmp_path):
    copy = shutil.copytree(repriced.out, tmp_path / "copy")
    assert ubi_ray.verify(copy, workers=0).ok
    summary = repriced.summary | {"offer": repriced.summary["offer"] | {"harsh": ["phone"]}}
    del summary["most_spend"]
    (copy / "summary.json").write_text(json.dumps(summary))
    assert "not the one in drivers/_evidence.json" in (
        found := str(ubi_ray.verify(copy, workers=0))
    )
    assert "lacks spend_range or most_spend" in found
