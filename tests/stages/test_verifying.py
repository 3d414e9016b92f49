import json
import shutil

import numpy as np
import pandas as pd
import pytest

import ubi_ray
from tests import oracle, portfolios
from ubi_ray.cli import main
from ubi_ray.stages.verifying import replaying

TABLE = portfolios.drivers(300, "responsive")


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return ubi_ray.optimize(TABLE, budget=1500, workers=0, out=tmp_path_factory.mktemp("run"))


@pytest.fixture
def copy(solved, tmp_path):
    return shutil.copytree(solved.out, tmp_path / "copy")


def edit_plan(folder, change):
    plan = change(pd.read_parquet(folder / "plan"))
    shutil.rmtree(folder / "plan")
    (folder / "plan").mkdir()
    plan.to_parquet(folder / "plan/edited.parquet", index=False)


def honestly_repriced(plan):
    """Every row is true to itself, so only the budget can catch it."""
    plan = plan.assign(discount_1=0.1)
    given = oracle.discounts(plan, TABLE)
    return plan.assign(expected_saving=oracle.costs(TABLE, 0 * given) - oracle.costs(TABLE, given))


def test_a_true_run_passes_in_any_row_order(solved, copy):
    edit_plan(copy, lambda plan: plan[::-1])
    found = ubi_ray.verify(copy, workers=0)
    assert (found.cost, found.lower_bound) == pytest.approx(
        (solved.cost, solved.lower_bound), rel=1e-9
    )
    assert main(["verify", str(copy), "--workers", "0"]) == 0


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (
            lambda plan: plan.assign(discount_3=plan.discount_3 + 1e-4 * (plan.index == 7)),
            "expected_saving",
        ),
        (lambda plan: plan.assign(discount_1=plan.discount_1 * 1.5), "above the driver's cap"),
        (lambda plan: plan.assign(discount_1=-plan.discount_1), "below the driver's floor"),
        (lambda plan: plan.assign(discount_2=np.nan), "must not be blank"),
        (lambda plan: plan.assign(driver_id=plan.driver_id.to_numpy()[::-1]), "expected_saving"),
        (lambda plan: plan[1:], "exactly once"),
        (lambda plan: pd.concat([plan, plan[:1]]), "exactly once"),
        (lambda plan: plan.drop(columns="discount_8"), "discount_8"),
        (honestly_repriced, "over budget"),
    ],
)
def test_a_tampered_plan_fails(copy, capsys, change, fault):
    edit_plan(copy, change)
    assert main(["verify", str(copy), "--workers", "0"]) == 1
    assert fault in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda s: {"lower_bound": s["cost"], "gap": 0.0}, "prove a bound of"),
        (lambda s: {"shadow_prices": [0.0] * 8}, "prove a bound of"),
        (lambda s: {"cost": s["cost"] - 1}, "gives cost"),
        (lambda s: {"gap": 0.0}, "gap does not follow"),
        (lambda s: {"budget": [9e9] * 8}, "budget is not"),
    ],
)
def test_a_tampered_summary_fails(solved, copy, change, fault):
    (copy / "summary.json").write_text(json.dumps(solved.summary | change(solved.summary)))
    assert fault in str(ubi_ray.verify(copy, workers=0))


@pytest.mark.parametrize("method", ["bundle", "subgradient"])
def test_following_a_drivers_policy_gives_their_plan(run, method):
    table = portfolios.drivers(4, "responsive", 3, risky=True).assign(premium=9000)
    result = run("optimize", table, budget=1e9, horizon=4, method=method)
    plan = oracle.discounts(result.table("plan"), table)
    assert ((plan > 0) & (plan < 0.19)).any()
    for (_, driver), discounts in zip(table.iterrows(), plan, strict=True):
        policy = ubi_ray.policy(result.out, driver.driver_id)
        states = driver[["probability", "severity"]]
        assert policy(1, 0.0, 0.0) == 0
        for period, discount in enumerate(discounts, 1):
            assert policy(period, *states) == pytest.approx(discount, abs=2e-3)
            for name in portfolios.CHANNELS:
                kept = driver[f"{name}_persistence"]
                states[name] *= kept - driver[f"{name}_response"] * discount
                states[name] += (1 - kept) * driver[f"baseline_{name}"]


def test_a_recomputed_bound_above_the_cost_fails(solved, monkeypatch, capsys):
    true = replaying.driver_bounds
    monkeypatch.setattr(replaying, "driver_bounds", lambda *args: 1.01 * true(*args))
    assert main(["verify", str(solved.out), "--workers", "0"]) == 1
    assert "The proof is broken" in capsys.readouterr().out
