"""Programs depend on all of this. Add to it, but never remove or rename."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ubi_ray
from ubi_ray.cli import main
from ubi_ray.options.settings import options_of

WORKERS = "s3-endpoint workers address wait"
RUNNING = f"{WORKERS} out overwrite resume seed csv config"
READING = f"{RUNNING} column ignore audit encoding decimal sheet"
DATES = "trips period as-of premium-basis time-zone date-order"
POLICIES = f"{READING} claims claims-sheet premium severity {DATES}"
TRAINING = f"{POLICIES} features category harsh recipe tune"
ESTIMATING = f"{TRAINING} model time-limit assume-response assume-persistence estimator"
OFFERS = "earn-back least-distance"
ESTIMATING += f" {OFFERS}"
ESTIMATING += " after lapse expense-ratio retention timing habituation pass-through-prior rate-by"
RULES = "horizon max-discount gap interest tiers max-change segment-budget"
RULES += " lapse expense-ratio standing habituation"
SOLVING = f"""{RULES} budget time-limit by-segment rate-by rate-rows pilot holdout warm-start method
    grid-points step-size step-decay max-rounds spend-tolerance price-tolerance"""
SIMULATING = """drivers budget horizon max-discount gap world scenario policies repeats noise
    response-range persistence-range premium-range unresponsive unresponsive-segment gaming
    saturation lapse lapse-response retention expense-ratio pilot holdout assume-response
    assume-persistence habituation pass-through-prior earn-back portfolio"""
COMMANDS = {
    "demo": ("", f"{RUNNING} {SOLVING} drivers"),
    "sample": ("", "drivers after out overwrite seed config s3-endpoint"),
    "reprice": ("policies", f"{ESTIMATING} {SOLVING}"),
    "prepare": (
        "policies",
        f"""{RUNNING.replace(" seed", "")} column ignore encoding decimal sheet claims claims-sheet
        category {DATES}""",
    ),
    "inspect": (
        "policies",
        f"""{POLICIES.removeprefix(RUNNING)} s3-endpoint config features category harsh""",
    ),
    "train": ("policies", TRAINING),
    "score": ("policies", f"{POLICIES} model"),
    "estimate": ("policies", ESTIMATING),
    "evaluate": ("policies", f"{POLICIES} features category harsh model after timing earn-back"),
    "optimize": ("drivers", f"{READING} {SOLVING} {OFFERS} timing category"),
    "frontier": ("drivers", f"{READING} {RULES} budgets earn-back"),
    "simulate": ("table", f"{TRAINING} {SIMULATING}"),
    "settle": (
        "run policies",
        f"{RUNNING} column ignore encoding decimal sheet {DATES} harsh for-period",
    ),
    "quote": (
        "run policies",
        f"""{RUNNING.replace(" seed", "")} column ignore encoding decimal sheet claims claims-sheet
        premium model {DATES}""",
    ),
    "explain": ("run driver_id", "s3-endpoint"),
    "verify": ("run", WORKERS),
}
RESULTS = {
    "Result": "out summary",
    "PlanResult": """out summary status cost baseline_cost saving lower_bound gap budget spend
        shadow_prices evidence saving_range first_saving first_saving_range spend_range""",
    "PreparationResult": "out summary as_of in_force premium_basis by_period",
    "EvaluationResult": "out summary verdict more_driver_periods",
    "SettlementResult": """out summary period offers paid owed by_reason forecast forecast_range
        most_owed over_budget doubts""",
    "QuoteResult": """out summary drivers offers held_out added_spend budget_left over_budget
        spend_range""",
    "Verification": "faults cost lower_bound notes",
    "Inspection": "roles features left_out claim_roles drivers periods priced notices",
    "Explanation": "driver_id reason discounts expected_saving text card_row",
}


def test_names_and_fields():
    assert set(ubi_ray.__all__) == {
        *COMMANDS,
        *RESULTS,
        "policy",
        "quoter",
        "InputError",
        "RunError",
    }
    for name, fields in RESULTS.items():
        assert [
            field.name for field in dataclasses.fields(getattr(ubi_ray, name))
        ] == fields.split()
    assert list(inspect.signature(ubi_ray.policy).parameters) == ["run", "driver_id", "options"]
    assert list(inspect.signature(ubi_ray.quoter).parameters) == ["run", "options"]
    reading = "model column premium premium_basis decimal date_order s3_endpoint"
    assert set(options_of("quoter")) == set(reading.split())


@pytest.mark.parametrize("command", COMMANDS)
def test_arguments_and_flags(command, capsys):
    arguments, flags = map(str.split, COMMANDS[command])
    assert list(inspect.signature(getattr(ubi_ray, command)).parameters) == [*arguments, "options"]
    assert set(options_of(command)) == {flag.replace("-", "_") for flag in flags}
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(re.findall(r"^  --([\w-]+)", capsys.readouterr().out, re.MULTILINE)) == set(flags)
    listed = (Path(__file__).parents[1] / "docs/options.md").read_text()
    assert [flag for flag in flags if not re.search(f"`--{flag}[ `]", listed)] == []


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ubi_ray", "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "ubi_ray.cli" in imported
    assert not re.search(r"\b(numpy|pyarrow|ray)$", imported, re.MULTILINE)
