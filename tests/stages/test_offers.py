"""What a plan's files say of each offer, and that `verify` holds them to it."""

import json
import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import ubi_ray
from tests import earners, portfolios
from ubi_ray.cluster import sizing
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.runs.sections import CarriedColumns, Span
from ubi_ray.stages import offers

TABLE = earners.drivers(80, by_distance=True)
OPTIONS = {"budget": "3%", "horizon": 2, "gap": 0.01, "csv": True, "workers": 0}
PLAIN = ["driver_id", "period", "premium", "discount", "reward", "reason"]
CONDITIONS = ["usual_events", "target_events", "usual_distance", "least_distance"]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return ubi_ray.optimize(TABLE, earn_back="30%", holdout="10%", out=out, **OPTIONS)


@pytest.fixture
def copy(made, tmp_path):
    return shutil.copytree(made.out, tmp_path / "copy")


def edit(file, change):
    table = pd.read_csv(file, dtype=str, keep_default_na=False)
    change(table).to_csv(file, index=False)


def faults(folder):
    return "\n".join(ubi_ray.verify(folder, workers=0).faults)


def test_each_offer_states_its_condition_and_its_expected_cost(made):
    sheet = made.table("offers")
    assert list(sheet) == [*PLAIN, *CONDITIONS, "expected_reward", "offer"]
    targets = [float(Decimal(str(usual)) * Decimal("0.7")) for usual in TABLE.usual_events]
    np.testing.assert_array_equal(made.table("plan").target_events, targets)
    np.testing.assert_allclose(
        sheet.least_distance, TABLE.usual_distance / 2 + 0 * sheet.usual_events
    )
    np.testing.assert_allclose(sheet.reward, sheet.premium * sheet.discount)
    np.testing.assert_allclose(sheet.expected_reward, sheet.reward * (0.25 + 2 * sheet.discount))
    assert sheet.expected_reward.sum() == pytest.approx(made.spend[0])
    assert list(sheet.offer.notna()) == list(sheet.discount > 0)
    assert sheet.offer.notna().any()


@pytest.mark.parametrize(
    ("usual", "stake", "distance", "words"),
    [
        (74.2, 0.06, None, "74.2 to 51.9, and earn 6% back."),
        (1234.56, 0.07, None, "1234.6 to 864.1, and earn 7% back."),
        (10, 0.123456, None, "10 to 7, and earn 12.34% back."),
        (
            0.04567,
            0.00005,
            12_344.2,
            "0.0457 to 0.0319 for each 1,000 of distance, and earn 0.005% back. You must record a "
            "distance of at least 6173 in the period.",
        ),
    ],
)
def test_the_words_never_promise_more_than_is_paid(usual, stake, distance, words):
    terms = OfferTerms(0.3, distance is not None, 0.5, (), ())
    driver = pa.table({"usual_events": [float(usual)], "usual_distance": [distance or np.nan]})
    plan = {"driver_id": ["a"], "premium": [9.0], "discount_1": [stake], "reason": ["cap"]}
    sheet = offers.OfferSheet(CarriedColumns([]), Span(1, 1), terms)
    (found,) = sheet.rows(pa.table(plan | offers.conditions(driver, terms)))["offer"].to_pylist()
    assert found == f"Cut your harsh events from {words}"


def test_without_terms_only_an_earned_share_adds_a_column(run):
    table = TABLE.drop(columns=["usual_events", "usual_distance"])
    earning = run("optimize", table, **OPTIONS)
    plain = run("optimize", table.drop(columns=["earned_base", "earned_slope"]), **OPTIONS)
    assert list(earning.table("offers")) == [*PLAIN, "expected_reward"]
    assert list(plain.table("offers")) == PLAIN
    assert faults(earning.out) == faults(plain.out) == ""
    edit(Path(plain.out, "offers.csv"), lambda table: table.assign(discount="90%"))
    assert "offers.csv, column 'discount', row 2" in faults(plain.out)


def test_true_files_pass_when_sorted_and_saved_again_in_many_buckets(copy, monkeypatch):
    monkeypatch.setattr(sizing, "BUCKET_BYTES", 5000)
    for name in ("offers.csv", "plan.csv"):
        edit(
            copy / name,
            lambda table: table.sort_values("driver_id", ascending=False, kind="stable"),
        )
    assert faults(copy) == ""


@pytest.mark.parametrize("name", ["offers.csv", "plan.csv"])
def test_a_change_to_any_one_cell_is_found(copy, name):
    columns = list(pd.read_csv(copy / name))[1:]

    def change(table):
        for row, column in enumerate(columns):
            table.loc[len(table) - 1 - row, column] = "0.9"
        return table

    edit(copy / name, change)
    found = ubi_ray.verify(copy, workers=0).faults
    assert sorted(fault.partition(" (")[0] for fault in found) == sorted(
        f"{copy / name}, column {column!r}, row {len(TABLE) + 1 - row}"
        for row, column in enumerate(columns)
    )


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda t: t.drop(3), "column 'driver_id': has no row for '3'"),
        (lambda t: t[:0], "and 77 more"),
        (lambda t: pd.concat([t, t[3:4]]), "row 82 ('3'): repeats"),
        (lambda t: t.replace({"driver_id": {"007": "0007"}}), "('0007'): is not in plan/"),
        (lambda t: t.assign(usual_events=""), "column 'usual_events', row 3"),
        (lambda t: t.drop(columns="reward"), "column 'reward': is missing"),
        (lambda t: t.assign(bonus=5), "column 'bonus': was added"),
    ],
)
def test_lost_and_added_rows_and_columns_are_found(copy, change, fault):
    edit(copy / "offers.csv", change)
    assert fault in faults(copy)


def test_a_file_that_is_lost_or_emptied_is_a_fault(copy):
    (copy / "offers.csv").unlink()
    (copy / "plan.csv").write_text("")
    assert "offers.csv: is missing" in (found := faults(copy))
    assert "plan.csv: cannot be read" in found


def test_the_plan_s_conditions_must_follow_from_the_drivers(copy):
    (part,) = (copy / "plan").iterdir()
    plan, changed = pd.read_parquet(part), [*CONDITIONS, "expected_reward"]
    plan.loc[4, changed] += 0.01
    plan.to_parquet(part, index=False)
    found = faults(copy)
    assert all(f"{part}, column {name!r}, row 5" in found for name in changed)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda s: {"options": s["options"] | {"earn_back": 0.2}}, "the cut in its options"),
        (lambda s: {"options": s["options"] | {"least_distance": 0.1}}, "the least distance"),
        (lambda s: {"offer": s["offer"] | {"cut": 0.2}}, "column 'target_events'"),
        (lambda s: {"offer": s["offer"] | {"per_distance": False}}, "states a condition"),
        (lambda s: {"most_spend": s["spend"][0]}, "gives most_spend"),
        (lambda s: {"spend_range": [0, s["spend"][0] / 2]}, "does not hold"),
        (lambda s: {"spend_range": [-1, s["spend"][0]]}, "does not lie"),
        (lambda s: {"spend_range": [0, 1e9]}, "does not lie"),
    ],
)
def test_the_summary_s_offer_and_bill_must_be_true(made, copy, change, fault):
    (copy / "summary.json").write_text(json.dumps(made.summary | change(made.summary)))
    assert fault in faults(copy)


def test_a_rate_table_and_the_parts_of_an_id_are_checked(run):
    numbers = np.arange(40)
    table = portfolios.drivers(40, risky=True).drop(columns="driver_id")
    table = table.assign(policy=[f"={k // 2:03}" for k in numbers], car=numbers % 2)
    table["segment"] = np.array(["+fleet", None, "Total"])[numbers % 3]
    options = {"by_segment": True, "column": {"driver_id": "policy+car"}, **OPTIONS}
    folder = Path(run("optimize", table, **options).out)
    assert faults(folder) == ""
    edit(folder / "rate_table.csv", lambda t: t.assign(drivers=t.drivers + "0", discount_2="0.9"))
    edit(folder / "offers.csv", lambda t: t.assign(car=t.car.mask(t.index == 5, "7")))
    found = faults(folder)
    for column in ("drivers", "discount_2"):
        assert f"rate_table.csv, column {column!r}, row 2" in found
    assert "row 4" in found
    assert "offers.csv, column 'car', row 7" in found
    (part,) = (folder / "plan").iterdir()
    pd.read_parquet(part).assign(car="0").to_parquet(part, index=False)
    assert f"{part}, column 'car', row 2" in faults(folder)


@pytest.mark.parametrize(("version", "period"), [(2, 2022), (3, 2023)])
def test_the_offers_of_an_older_run_are_checked(tmp_path, version, period):
    old = shutil.copytree(Path(__file__).parents[1] / f"stored/{version}/run", tmp_path / "old")
    plan = pd.read_parquet(old / "plan")
    sheet = plan.assign(
        period=period, discount=plan.discount_1, reward=plan.premium * plan.discount_1
    )
    sheet[PLAIN].to_csv(old / "offers.csv", index=False)
    assert faults(old) == ""
    sheet[PLAIN].assign(period=period + 1).to_csv(old / "offers.csv", index=False)
    assert "column 'period', row 2" in faults(old)
