"""Quotes for new drivers, against what a run gave the same drivers under other ids."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from benchmarks.insurer.discounts import World
from benchmarks.insurer.stakes import HARSH, StakeWorld
from tests import cards, dated, earners
from ubi_ray import InputError

CLAIMS = ["claim_count", "claim_amount"]
WORLD = World.piloted("segments", 4000, share=0.6, frequency=0.3)
POLICIES = WORLD.table()
PLAN = {"budget": "2%", "horizon": 3, "csv": True, "workers": 0}
BOOK = cards.drivers(600)


def renamed(table):
    return table.assign(driver_id="new " + table.driver_id).drop(columns=CLAIMS, errors="ignore")


def assert_same_offers(quoted, planned):
    pd.testing.assert_frame_equal(
        quoted.drop(columns="driver_id"), planned.drop(columns="driver_id"), check_dtype=False
    )


@pytest.fixture(scope="module")
def priced(tmp_path_factory):
    out, harsh = tmp_path_factory.mktemp("priced"), ["hard_stops", "speeding"]
    result = ubi_ray.reprice(POLICIES, harsh=harsh, out=out, **PLAN)
    assert {"features", "measured"} == set(result.table("drivers").response_source)
    return result


def test_the_run_s_own_drivers_get_its_offers_under_new_ids(run, priced):
    result = run("quote", priced.out, renamed(POLICIES).sample(frac=1, random_state=0))
    quoted, planned = result.table("offers").sort_values("driver_id"), priced.table("offers")
    assert (abs(quoted.discount.to_numpy() - planned.discount) <= 0.01).mean() >= 0.99
    assert list(quoted) == list(planned)
    assert result.added_spend == pytest.approx(quoted.reward.sum())
    assert (result.drivers, result.offers) == (4000, (quoted.discount > 0).sum())
    assert result.budget_left == pytest.approx(0.02 * quoted.premium.sum(), abs=0.02)
    assert result.over_budget == pytest.approx(
        max(result.added_spend - result.budget_left, 0), abs=0.01
    )
    assert f"add {result.added_spend:,.0f} to the spend" in " ".join(str(result).split())
    assert not {"train", "optimize"} & set(result.summary["seconds"])


def test_strangers_gain_as_much_whatever_their_ids_and_company(priced):
    world = World.piloted("segments", 3000, seed=1, share=0.6, frequency=0.3)
    offer, table = ubi_ray.quoter(priced.out), renamed(world.table())
    offers = offer(table)
    first = priced.table("offers").discount.to_numpy()
    gain = world.gain(offers.discount.to_numpy()[None]) / 3000
    assert gain == pytest.approx(WORLD.gain(first[None]) / 4000, rel=0.25)
    assert_same_offers(offer(renamed(table)), offers)
    for who in offers.sort_values("discount").index[[0, -1]]:
        alone = offer(table[table.driver_id == offers.driver_id[who]].to_dict("records"))
        assert_same_offers(alone, offers.loc[[who]].reset_index(drop=True))


def test_each_driver_is_quoted_on_their_own_latest_row(run, priced):
    last = POLICIES.period.max()
    row = POLICIES[POLICIES.period == last].iloc[[priced.table("plan").expected_saving.argmax()]]
    periods = {"left": last - 1, "now": last, "later": last + 1}
    table = pd.concat([row, *(row.assign(driver_id=k, period=x) for k, x in periods.items())])
    result = run("quote", priced.out, table.drop(columns="discount"))
    assert "read 'discount', which this table lacks" in result.summary["assumptions"][0]
    offers = result.table("offers")
    assert list(offers.driver_id) == ["now", "later"]
    assert (offers.discount > 0).all()
    assert set(offers.period) == {priced.summary["first_period"]}
    said = " ".join(result.summary["notices"])
    assert all(f"1 drivers {x}" in said for x in ("who are in the run", "who have left", "whose"))
    undated = ubi_ray.quoter(priced.out)(table.drop(columns="period").iloc[2].to_dict())
    assert_same_offers(undated, offers[:1])


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda t: t.drop(columns="speeding"), "has no column 'speeding', which the run names"),
        (lambda t: t.drop(columns="premium"), "has no 'premium' column"),
        (lambda t: t.assign(premium=[9, 0]), "column 'premium', row 2 .*must be above 0"),
        (lambda t: t.assign(age=["40", "old"]), "column 'age', row 2 .*must be a number"),
        (lambda t: t.assign(driver_id="A"), "column 'driver_id', row 1 .*once in each period"),
        (lambda t: t.assign(period="2022Q4"), "must be a period like the run's, such as 2022"),
        (lambda t: t.assign(exposure=365), "column 'exposure', row 1 .*many periods long"),
        (lambda t: t.assign(min_discount=0.5), "No offer can meet the run's rules"),
        (lambda t: POLICIES.tail(2), "no new driver to quote for. It has 2 drivers who are in"),
    ],
)
def test_bad_rows_are_refused_and_nothing_is_written(run, tmp_path, priced, change, why):
    table = change(renamed(POLICIES.tail(2)))
    with pytest.raises(InputError, match=why):
        run("quote", priced.out, table)
    with pytest.raises(InputError, match=why):
        ubi_ray.quoter(priced.out)(table)
    assert not list(tmp_path.iterdir())


def test_a_run_of_optimize_finds_its_model_or_asks_for_it(run, tmp_path, priced):
    first = shutil.copytree(priced.out, tmp_path / "first")
    again, few = run("optimize", first / "drivers", tiers=[0, 0.1], **PLAN), renamed(POLICIES)
    wanted = again.table("offers").discount
    offer = ubi_ray.quoter(again.out)
    shutil.rmtree(first)
    run("score", POLICIES[:9], model=priced.out)
    assert (offer(few).discount == wanted).mean() >= 0.99, "once loaded, it needs no file"
    copy = shutil.copytree(again.out, tmp_path / "copy")
    with pytest.raises(InputError, match=r"does not hold the model.*--model"):
        ubi_ray.quoter(copy)
    assert (ubi_ray.quoter(copy, model=priced.out)(few).discount == wanted).mean() >= 0.99
    stored = json.loads((fit := copy / "drivers/_fit.json").read_text())
    fit.write_text(json.dumps(stored | {"fit": {}}))
    with pytest.raises(InputError, match=r"_fit\.json: is damaged"):
        ubi_ray.quoter(copy)


def test_the_same_share_is_held_out_by_the_same_rule(run):
    options = PLAN | {"rate_by": cards.COLUMNS, "holdout": 0.3, "seed": 7, "max_change": 0.1}
    table = BOOK.assign(current_discount=[0.0, 0.0, 0.0, 0.11] * 150)
    carded, later = (run("optimize", each, **options) for each in (table, renamed(table)))
    facts = ["driver_id", "premium", "current_discount", *cards.COLUMNS]
    result = run("quote", carded.out, renamed(table)[facts])
    plan, card = result.table("plan"), cards.looked_up(carded, table, cards.COLUMNS)[1][:, 0]
    assert list(plan.holdout) == list(later.table("plan").holdout)
    assert result.held_out == plan.holdout.sum() == pytest.approx(180, abs=35)
    low, high = (table.current_discount - 0.1).clip(0), table.current_discount + 0.1
    wanted = np.where(plan.holdout, low, card.clip(low, high))
    assert list(plan.discount_1) == pytest.approx(wanted)


def test_a_run_on_one_s_own_drivers_quotes_for_a_drivers_table(run):
    table, options = BOOK.rename(columns={"premium": "Prime"}), {"column": {"premium": "Prime"}}
    planned = run("optimize", table, lapse=0.3, **options, **PLAN)
    quoted = run("quote", planned.out, renamed(table)).table("offers")
    assert (abs(quoted.discount - planned.table("offers").discount) <= 0.01).mean() >= 0.98
    with pytest.raises(InputError, match="Give the new drivers as a drivers table"):
        run("quote", planned.out, renamed(POLICIES))
    with pytest.raises(InputError, match="has drivers who saturate"):
        run("quote", planned.out, renamed(table).assign(saturation=5))


def test_a_label_that_looks_like_a_blank_keeps_its_row(run):
    table = BOOK.drop(columns="driver_id").assign(segment=np.where(BOOK.stops > 30, "NA", "EU"))
    planned = run("optimize", table, rate_by="segment", **PLAN)
    assert ubi_ray.verify(planned.out, workers=0).ok
    assert planned.table("offers").card_row.nunique() == 2
    assert_same_offers(
        ubi_ray.quoter(planned.out)(table[["premium", "segment"]]), planned.table("offers")
    )


def test_a_policy_that_had_ended_when_the_run_priced_gets_no_quote(run):
    ends = ["2025-12-31", "2025-12-31", "2025-04-30"] * 200
    table = BOOK[["driver_id", "premium", "probability", "severity"]].assign(
        year=2025, end_date=ends
    )
    planned = run("reprice", table, assume_response=1.5, as_of="2025-12-31", **PLAN)
    quoted = ubi_ray.quoter(planned.out)(renamed(table))
    assert list(quoted.driver_id) == list("new " + planned.table("plan").driver_id)
    assert len(quoted) == 400


def test_row_numbers_are_not_taken_for_ids(run):
    table = BOOK[["premium", "probability", "severity"]]
    planned = run("reprice", table, assume_response=1.5, **PLAN)
    assert list(ubi_ray.quoter(planned.out)(table[:2].assign(driver_id=[1, 2])).driver_id) == [
        "1",
        "2",
    ]


def test_a_rate_table_quotes_by_segment(run):
    table = BOOK.assign(segment=np.where(BOOK.stops > 40, "rough", "smooth"))
    planned = run("optimize", table, by_segment=True, **PLAN)
    offer, new = ubi_ray.quoter(planned.out), renamed(table)[["driver_id", "premium", "segment"]]
    assert_same_offers(offer(new), planned.table("offers"))
    with pytest.raises(InputError, match=r"column 'segment', row 1 .*not one of the segments"):
        offer(new.assign(segment="other"))


def test_earn_back_quotes_state_the_same_terms_and_are_settled(run):
    world = StakeWorld.piloted(1200, by_distance=True)
    table = world.table().assign(exposure=lambda rows: 365 * rows.exposure)
    options = {"earn_back": 0.3, "harsh": HARSH, "rate_by": [*HARSH, "distance"], "rate_rows": 4}
    planned = run("reprice", table, **options, **PLAN)
    result = run("quote", planned.out, renamed(table))
    assert_same_offers(result.table("offers"), planned.table("offers"))
    assert result.added_spend == pytest.approx(planned.spend[0])
    assert result.spend_range == pytest.approx(planned.spend_range)
    plan = result.table("plan")
    rows = earners.driving(plan, planned.summary["first_period"])
    bill = run(
        "settle", result.out, rows.rename(columns=dict(zip(earners.HARSH, HARSH, strict=True)))
    )
    assert bill.owed == pytest.approx(earners.owed(plan, rows, 0.3).reward.sum())
    assert (bill.forecast, bill.owed > 0) == (result.added_spend, True)
    no_driving = renamed(table.tail(1)).assign(swerves=np.nan, stops=np.nan)
    assert list(ubi_ray.quoter(planned.out)(no_driving).reason) == ["no_usual_rate"]


def test_lapses_and_curves_are_those_of_the_run(run):
    table = World.piloted("lapses", 3000, share=0.6, frequency=0.3).table(scores=True)
    planned = run("reprice", table, retention=True, expense_ratio=0.25, habituation=0.2, **PLAN)
    quoted = run("quote", planned.out, renamed(table))
    assert list(quoted.table("plan").driver_id) == list("new " + planned.table("plan").driver_id)
    near = abs(quoted.table("plan").discount_1 - planned.table("plan").discount_1) < 0.0101
    assert near.mean() >= 0.95
    with pytest.raises(
        InputError, match=r"column 'probability', row 1.*scores came from its table"
    ):
        run("quote", planned.out, renamed(table.tail(1)).assign(probability=np.nan))


def test_dated_policies_and_trips_are_cut_as_the_run_s_were(run):
    book = dated.book(900, seed=5, rate=1.0)
    trips, options = pd.concat(dated.trips(book, 25)), {"as_of": "2025-06-30"}
    tables = {"claims": book.claims, "trips": trips, "period": "half", "assume_response": 3}
    planned = run("reprice", book.policies, rate_by=["brakes", "age"], **tables, **options, **PLAN)
    quoted = run("quote", planned.out, renamed(book.policies), trips=renamed(trips), **options)
    assert planned.spend[0] > 0
    assert_same_offers(quoted.table("offers"), planned.table("offers"))
    row = {"driver_id": "A", "premium": 400, "brakes": 500, "age": 20}
    assert ubi_ray.quoter(planned.out)(row).discount[0] > 0


def test_a_quote_may_not_write_into_its_run(priced):
    with pytest.raises(InputError, match="would write into"):
        ubi_ray.quote(priced.out, renamed(POLICIES), out=Path(priced.out, "quoted"))
