"""The solver on rewards that must be earned, against its time on plain discounts."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.bench import Bench
from tests import portfolios

_DRIVERS, _BUDGET, _EXPENSE_RATIO = 100_000, "0.6%", 0.25


class EarnedCase(NamedTuple):
    """How the solver did on one book whose rewards must be earned."""

    name: str
    gap: float
    seconds: float  # the median of five solves
    ratio: float  # to the seconds for the same drivers without the earned columns
    passes: bool | None  # whether the checker accepts the plan, if there is a checker


def earned_cases(bench: Bench, checker: Path | None) -> Iterator[EarnedCase]:
    """Plan 100,000 drivers who must earn their rewards, alone and with each other curve.

    `checker` is a script that takes a drivers table, a run, `--budget` and `--expense-ratio`, and
    exits with status 0 if the run's plan and figures are true.
    """
    rng = np.random.default_rng([0, 1])
    base, slope, lapse = rng.uniform([0.15, 0.3, 0.05], [0.35, 4, 0.4], (_DRIVERS, 3)).T
    cases: dict[str, dict[str, Any]] = {
        "alone": {},
        "with saturation": {"saturation": 10.0},
        "with habituation": {"habituation": 0.3},
        "with lapses": {"lapse": lapse},
        "with lapses and their response": {"lapse": lapse, "lapse_response": 2.5},
    }
    options = {"budget": _BUDGET, "expense_ratio": _EXPENSE_RATIO}
    for name, columns in cases.items():
        drivers = portfolios.drivers(_DRIVERS).assign(**columns)
        plain = bench.saved(f"plain {name}", [drivers])
        earned = bench.saved(
            f"earned {name}", [drivers.assign(earned_base=base, earned_slope=slope)]
        )
        without, _ = bench.median("optimize", "optimize", plain, **options)
        seconds, result = bench.median("optimize", "optimize", earned, **options)
        passes = None if checker is None else _is_accepted(checker, earned, result)
        yield EarnedCase(name, result.gap, seconds, seconds / without, passes)


def _is_accepted(checker: Path, drivers: Path, result: Any) -> bool:
    """Return whether the checker finds no fault in a run on a drivers table."""
    rules = ["--budget", ",".join(map(str, result.budget)), "--expense-ratio", str(_EXPENSE_RATIO)]
    command = [sys.executable, str(checker), str(drivers), str(result.out), *rules]
    return subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode == 0
