import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import oracle, portfolios
from ubi_ray.cli import main
from ubi_ray.simulation import built_in

POLICIES = portfolios.policies(3000, years=2)[0]


def test_from_a_file_to_a_summary_in_money(tmp_path, capsys):
    POLICIES[:-500].to_csv(tmp_path / "policies.csv.gz", index=False)
    out, line = tmp_path / "run", "--assume-response 1.25 --budget 2% --workers 0 --csv"
    assert (
        main(["reprice", str(tmp_path / "policies.csv.gz"), "--out", str(out), *line.split()]) == 0
    )
    summary, shown = json.loads((out / "summary.json").read_text()), capsys.readouterr().out
    plan, drivers = pd.read_parquet(out / "plan"), pd.read_parquet(out / "drivers")
    latest = POLICIES[3000:-500]
    assert (
        list(plan.driver_id)
        == list(latest.policy_id)
        == list(pd.read_csv(out / "plan.csv").driver_id)
    )
    assert summary["first_period"] == 2022
    assert summary["budget"] == pytest.approx(0.02 * latest.premium.sum() * (5 / 6) ** np.arange(8))
    assert summary["cost"] == pytest.approx(
        oracle.costs(drivers.assign(lapse=500 / 3000), oracle.discounts(plan, drivers)).sum()
    )
    assert summary["counts"]["drivers not in the latest period, not priced"] == 500
    to_two_digits = float(f"{summary['baseline_cost'] - summary['cost']:.2g}")
    assert f"Projected net saving {to_two_digits:,.0f} " in " ".join(shown.split())
    # A standing 10% settles each state at 0.7 / 0.825 of its baseline.
    assert "a standing 10% discount cuts expected claims by 28%" in " ".join(shown.split())
    assert set(plan.response_source) == set(drivers.response_source) == {"assumed"}


def test_the_steps_apart_give_what_reprice_gives(run):
    whole = run("reprice", POLICIES, assume_response="1,2", budget=20_000)
    model = run("train", POLICIES).out
    pd.testing.assert_frame_equal(
        run("score", POLICIES, model=model).table("scores"), whole.table("scores")
    )
    drivers = Path(run("estimate", POLICIES, model=model, assume_response=(1, 2)).out, "drivers")
    apart = run("optimize", drivers, budget=20_000)
    pd.testing.assert_frame_equal(apart.table("plan"), whole.table("plan"))
    assert apart.summary["assumptions"] == whole.summary["assumptions"]


@pytest.mark.parametrize(
    ("latest", "first_period", "probability", "current"),
    [(None, 2021, 0.2, 0.0), (0.1, 2022, 0.2 * (1 - 1.5 * 0.1), 0.1)],
)
def test_where_the_plan_starts(run, latest, first_period, probability, current):
    table = pd.DataFrame(
        {"id": "a", "year": [2021, 2020], "discount": [latest, 0], "probability": [0.2, 0.4]}
    )
    result = run("estimate", table, premium=500, severity=1000, assume_response=1.5)
    driver = result.table("drivers").iloc[0]
    assert result.summary["first_period"] == first_period
    assert (driver.probability, driver.baseline_probability) == pytest.approx((probability, 0.2))
    assert (driver.current_discount, driver.premium, driver.baseline_severity) == (
        current,
        500,
        1000,
    )


def test_the_built_in_portfolio_is_like_the_papers():
    rng = np.random.default_rng(0)
    features = built_in.draw_features(100_000, rng)
    claims = built_in.draw_claims(features, rng)
    assert len(features | claims) == 52
    assert (claims["NB_Claim"] > 0).mean() == pytest.approx(0.043, abs=0.002)


def test_a_closed_pipe_does_not_fail_a_finished_run(run):
    result = run("optimize", portfolios.drivers(20), budget=100)
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "ubi_ray", "verify", result.out],
        stdout=writer,
        stderr=subprocess.PIPE,
        text=True,
    )
    os.close(writer)
    assert done.returncode == 0 and "BrokenPipe" not in done.stderr
