"""Global optimisation of a Pyomo model with SCIP."""

import math
import threading
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

_ONE_AT_A_TIME = threading.Lock()  # Pyomo redirects the whole process's output as it solves


def minimise(
    model: Any, seconds: float, gap: float = 0.0, absolute_gap: float = 0.0
) -> tuple[bool, float]:
    """Solve `model`, and return whether a solution was found and a lower bound on the optimum.

    The best solution is loaded into the model's variables. SCIP stops after `seconds`, or at the
    relative `gap` or the `absolute_gap`. The bound is -inf if SCIP has none.
    """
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
