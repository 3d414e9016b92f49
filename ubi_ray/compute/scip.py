"""Solving a Pyomo model globally with SCIP."""

import math
import threading
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

_ONE_AT_A_TIME = threading.Lock()  # Pyomo redirects the whole process's output as it solves


def minimise(
    model: Any, seconds: float, gap: float = 0.0, absolute_gap: float = 0.0
) -> tuple[bool, float]:
    """Load the best solution found into `model`. Gives whether there is one, and SCIP's bound."""
    with _ONE_AT_A_TIME:
        results = SolverFactory("scip_direct").solve(
            model,
            time_limit=seconds,
            rel_gap=gap,
            abs_gap=absolute_gap,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options={"display/verblevel": 0, "numerics/feastol": 1e-7},
        )
    solved = results.incumbent_objective is not None
    if solved:
        results.solution_loader.load_vars()
    return solved, -math.inf if results.objective_bound is None else results.objective_bound
