"""A rate card, against a plain look-up of its file and an independent replay of its plan."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from tests import cards, oracle, portfolios
from tests.cards import COLUMNS, looked_up, read_card
from ubi_ray import InputError

BOOK = cards.drivers()
PLAN = {"budget": 20_000, "horizon": 3, "gap": 1e-3}
SCORED = BOOK[["driver_id", "premium", "probability", "severity", *COLUMNS]]


@pytest.fixture(scope="module")
def carded(tmp_path_factory):
    out = tmp_path_factory.mktemp("card")
    return ubi_ray.optimize(
        BOOK, rate_by=COLUMNS, rate_rows=6, csv=True, workers=0, out=out, **PLAN
    )


def kept(result):
    return {x["most_rows"]: x["share"] for x in result.summary["rate_card"]["judgement"]["kept"]}


def test_a_plain_look_up_gives_the_plan(carded):
    rows, discounts = looked_up(carded, BOOK, COLUMNS)
    assert (oracle.check(carded, BOOK, 20_000) == discounts).all()
    assert list(carded.table("offers").card_row) == list(rows)
    sizes = [int(row["drivers"]) for row in read_card(carded)]
    assert sizes == list(np.bincount(rows)[1:])
    assert 3 < len(sizes) <= 6
    assert min(sizes) >= 50
    assert set(carded.table("plan").reason) == {"card_rate"}
    assert ubi_ray.verify(carded.out, workers=0).ok


def test_the_card_finds_who_responds_and_keeps_labels_as_text(carded):
    card = read_card(carded)
    paid = [row for row in card if any(float(row[f"discount_{t}"]) for t in (1, 2, 3))]
    assert {row["age_to"] for row in paid} == {"50"}
    assert not any({"Hills", "hills"} & cards.labels_in(row["area"]) for row in paid)
    assert all(row["area"].startswith("'=town\\|city\\\\") for row in paid)
    edges = {float(row["stops_from"] or 0) for row in card}
    assert all(float(f"{edge:.2g}") == edge for edge in edges)


def test_any_values_at_all_are_in_exactly_one_row(carded):
    odd = pd.MultiIndex.from_product(
        [[np.nan, -1e9, 0, 20, 25, 30, 1e9], [np.nan, 17, 50, 200], [None, "new", *cards.AREAS]],
        names=COLUMNS,
    ).to_frame(index=False)
    rows, discounts = looked_up(carded, odd, COLUMNS)
    offers = ubi_ray.quoter(carded.out)(odd.assign(premium=500))
    assert (list(offers.card_row), list(offers.discount)) == (list(rows), list(discounts[:, 0]))


def test_the_share_kept_is_that_of_fresh_drivers(run, carded):
    fresh = cards.drivers(6000, seed=1)
    plan = looked_up(carded, fresh, COLUMNS)[1]
    saving = (oracle.costs(fresh, 0 * plan) - oracle.costs(fresh, plan)).sum()
    spend = oracle.rewards(fresh, plan).sum(axis=0)
    free = run("optimize", fresh, **PLAN | {"budget": list(spend)})
    assert kept(carded)[6] == pytest.approx(saving / free.saving, abs=0.06)
    assert list(kept(carded)) == [1, 2, 3, 6, 12]
    assert kept(carded)[1] < kept(carded)[3] < kept(carded)[6]
    assert f"It keeps {kept(carded)[6]:.0%} of what" in " ".join(str(carded).split())
    assert "What fewer or more rows would keep" in Path(carded.out, "report.html").read_text()


def test_rows_that_fit_only_noise_get_no_credit(run):
    risk = np.where(np.arange(len(BOOK)) % 15, 0.02, 0.9)
    table = BOOK.assign(probability=risk, baseline_probability=risk, probability_response=1.5)
    draws = np.random.default_rng(3).integers(0, 40, (8, len(BOOK)))
    noise = {f"noise{k}": np.char.add("L", values.astype(str)) for k, values in enumerate(draws)}
    result = run("optimize", table.assign(**noise), rate_by=list(noise), **PLAN)
    assert len(read_card(result)) > 3, "on the drivers who shaped it, noise seems to pay"
    one, *_, twelve, _ = result.summary["rate_card"]["judgement"]["kept"]
    assert twelve["share"] - twelve["margin"] < one["share"] < 0.05
    whole = result.baseline_cost - result.summary["rate_card"]["individual_cost"]
    assert result.saving / whole > twelve["share"] + twelve["margin"]


EARNING = {"earned_base": 0.25, "earned_slope": 2.0, "usual_events": 60.0}
RULES = {
    "tiers": ({}, {"tiers": [0, 0.07, 0.2], "interest": 0.05}),
    "standing": ({"lapse": 0.1}, {"standing": True, "holdout": 0.2, "pilot": 0.3}),
    "earned": (EARNING | {"habituation": 0.3}, {"earn_back": 0.3, "holdout": 0.1}),
    "limits": (
        {"min_discount": [0.01, 0, 0, 0] * 375, "max_discount": [1, 0, 0.08, 1] * 375},
        {"segment_budget": {"a": 8000}, "max_change": 0.15},
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_a_card_keeps_every_rule(run, name):
    columns, options = RULES[name]
    table = BOOK.assign(current_discount=0.0, **columns)
    result = run("optimize", table, rate_by=COLUMNS, rate_rows=5, **PLAN, **options)
    given, plan = oracle.check(result, table, 20_000, **options), result.table("plan")
    floor, cap = (np.asarray(each)[..., None] for each in oracle.limits(table))
    filed = looked_up(result, table, COLUMNS)[1]
    wanted = filed.clip(floor, cap)
    wanted[:, 0] = wanted[:, 0].clip(max=options.get("max_change", 1))
    free = ~plan.reason.isin(["holdout", "pilot"]).to_numpy()
    assert (given[free] == wanted[free]).all()
    assert result.summary["rate_card"]["off_card"] == (given[:, 0] != filed[:, 0]).sum()
    assert result.summary["rate_card"]["individual_cost"] - result.cost < 1e-3 * result.cost
    assert result.saving > 0.6 * (result.baseline_cost - result.lower_bound)
    assert ubi_ray.verify(result.out, workers=0).ok
    if "standing" in options:
        assert (filed == filed[:, :1]).all()
        assert list(result.table("design").planned) == list(filed[:, 0])
        assert plan.pilot.any()
    if "segment_budget" in options:
        assert 7000 < oracle.rewards(table, given)[table.segment == "a"].sum(axis=0).max() <= 8000


def test_segments_may_have_standing_rates_too(run):
    table = BOOK.assign(segment=BOOK.age // 10)
    result = run("optimize", table, by_segment=True, standing=True, tiers=[0, 0.1], **PLAN)
    given = oracle.check(result, table, 20_000, tiers=[0, 0.1])
    assert (given == given[:, :1]).all()
    assert given.any()


@pytest.mark.parametrize("count", [1, 60])
def test_too_few_drivers_get_one_row(run, count):
    table = portfolios.drivers(count, risky=True).assign(age=np.arange(count))
    result = run("optimize", table, rate_by="age", budget="5%", horizon=2)
    assert [row["discount_1"] for row in read_card(result)] == ["0.05"]
    assert "too few drivers" in " ".join(str(result).split())


def test_explain_gives_the_row(carded):
    rows, discounts = looked_up(carded, BOOK, COLUMNS)
    found = ubi_ray.explain(carded.out, BOOK.driver_id[who := discounts[:, 0].argmax()])
    assert found.card_row == rows[who]
    assert f"they are in row {rows[who]} (stops from " in " ".join(found.text.split())


def _edit_file(folder):
    card = pd.read_csv(file := folder / "rate_card.csv", dtype=str)
    card.assign(age_to=card.age_to.replace("50", "55")).to_csv(file, index=False)


def _edit_summary(folder, change):
    summary = json.loads((file := folder / "summary.json").read_text())
    change(summary["rate_card"])
    file.write_text(json.dumps(summary))


def _edit_table(folder, **columns):
    for file in folder.glob("*.parquet"):
        pd.read_parquet(file).assign(**columns).to_parquet(file, index=False)


@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        (_edit_file, "rate_card.csv, column 'age_to', row"),
        (lambda run: (run / "rate_card.csv").unlink(), "rate_card.csv: is missing"),
        (lambda run: _edit_table(run / "drivers", age=70.0), "is not the rate that was filed"),
        (lambda run: _edit_table(run / "plan", card_row=1), "is not the driver's row"),
        (lambda run: _edit_summary(run, lambda x: x["drivers"].reverse()), "number of drivers"),
        (
            lambda run: _edit_summary(run, lambda x: x["card"]["rows"][0][0].update(low=5.0)),
            "is not in exactly one row",
        ),
    ],
)
def test_verify_checks_the_card_against_the_plan(carded, tmp_path, edit, fault):
    edit(folder := shutil.copytree(carded.out, tmp_path / "run"))
    assert fault in str(ubi_ray.verify(folder, workers=0))


def test_policies_are_rated_on_their_latest_row_in_one_step_or_two(run):
    bands = np.where(BOOK.age < 50, "18-49", "50+")
    latest = SCORED.assign(period=2025, age=bands, probability=SCORED.probability.round(3))
    table = pd.concat([latest.assign(period=2024, stops=1.0), latest])
    names, assumed = ["stops", "age", "premium", "probability"], {"assume_response": 1.5}
    whole = run("reprice", table, rate_by=names, **assumed, **PLAN)
    assert (oracle.discounts(whole.table("plan"), BOOK) == looked_up(whole, latest, names)[1]).all()
    assert len(read_card(whole)) > 2
    drivers = Path(run("estimate", table, rate_by=names, **assumed).out, "drivers")
    assert read_card(run("optimize", drivers, rate_by=names, **PLAN)) == read_card(whole)


POLICIES = portfolios.policies(400, years=2)[0].assign(
    discount=0.0,
    licensed="2001-05-17",
    paid_out=lambda table: table.claim_amount * 1.1,
    survey=lambda table: np.where(table.year == 2020, table.age, np.nan),
    row=1,
    age_to=2,
)


@pytest.mark.parametrize(
    ("name", "options", "why"),
    [
        ("agee", {}, "has no column 'agee', which --rate-by names. Did you mean 'age'?"),
        ("sex", {}, "is audited"),
        ("area", {"audit": "area"}, "is audited"),
        ("claim_count", {}, "is an outcome"),
        ("paid_out", {}, "gives away who claimed, so it is an outcome"),
        ("paid_out", {"features": "age"}, "gives away who claimed"),
        ("discount", {}, "is not known when the offer is made"),
        ("exposure", {}, "is not known when the offer is made"),
        ("survey", {}, "is blank for every driver who is priced, so it is not known"),
        ("policy_id", {}, "names the driver"),
        ("licensed", {}, "holds dates"),
        ("age", {"ignore": "age"}, "is named in --ignore"),
        ("row", {}, "must be renamed"),
        (["age", "age_to"], {}, "must be renamed"),
        ("age", {"by_segment": True}, "cannot go with --by-segment"),
        ("age", {"method": "exact"}, "cannot go with --method"),
        ((), {"rate_rows": 5}, "--rate-rows needs --rate-by"),
    ],
)
def test_a_column_that_cannot_be_on_a_card_is_refused(run, tmp_path, name, options, why):
    with pytest.raises(InputError) as error:
        run("reprice", POLICIES, rate_by=name, budget="2%", assume_response=1, **options)
    assert why in str(error.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "why"),
    [("lapse", "is a parameter of the plan"), ("ClaimNb", "outcome"), ("key", "more than 1,000")],
)
def test_a_drivers_table_s_columns_are_held_to_the_same_rules(run, name, why):
    table = BOOK.assign(lapse=0.1, ClaimNb=0, key="K" + BOOK.driver_id)
    with pytest.raises(InputError, match=why):
        run("optimize", table, rate_by=name, **PLAN)


def test_a_column_of_the_card_need_not_be_a_feature(run):
    options = {"features": "Brake.06miles", "budget": "2%", "assume_response": 1, "horizon": 1}
    result = run("reprice", POLICIES, rate_by="area", **options)
    assert result.summary["features"] == ["Brake.06miles"]
    assert set(result.table("drivers").area) == set(POLICIES.area)
