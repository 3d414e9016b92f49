"""The whole problem as one Pyomo model, solved globally by SCIP. For a handful of drivers only."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ubi_ray import scip
from ubi_ray.dynamics import Array, step
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import PREMIUM, SEGMENT, Terms


class Exact(NamedTuple):
    plan: Array | None  # none if SCIP ran out of time before it found any
    lower_bound: float


def solve(drivers: Array, terms: Terms, budgets: Array, gap: float, seconds: float) -> Exact:
    """SCIP's plan, within its own tolerances of the rules, and its bound on the optimum."""
    floors, caps = problem.floors(drivers, terms.horizon), problem.caps(drivers, terms.horizon)
    # SCIP's tolerances are absolute, so costs are scaled to about a thousand.
    unit = problem.costs(drivers, floors, terms).sum() / 1000 or 1.0
    model = pyo.ConcreteModel()
    cells = list(np.ndindex(floors.shape))
    model.discount = pyo.Var(cells, bounds=lambda _, t, i: (floors[t, i], caps[t, i]))
    model.rules = pyo.ConstraintList()
    if len(terms.tiers):
        _restrict_to_tiers(model, cells, terms.tiers)
    claims = _claims(model, drivers, cells)
    premium = drivers[PREMIUM]
    for (limit, t), budget in np.ndenumerate(budgets):
        if len(inside := np.flatnonzero((drivers[SEGMENT] == limit) | (limit == 0))):
            paid = sum(premium[i] / unit * model.discount[t, i] for i in inside)
            model.rules.add(paid <= budget / unit)
    model.cost = pyo.Objective(
        expr=sum(
            terms.weights[t] / unit * (premium[i] * model.discount[t, i] + claims[t, i])
            for t, i in cells
        )
    )
    solved, bound = scip.minimise(model, seconds, gap=gap)
    if not solved:
        return Exact(None, bound * unit)
    plan = np.reshape([model.discount[cell].value for cell in cells], floors.shape)
    return Exact(
        terms.round_down(plan + 1e-6 * bool(len(terms.tiers))).clip(floors, caps), bound * unit
    )


def _restrict_to_tiers(model: Any, cells: list[tuple[int, ...]], tiers: Array) -> None:
    model.takes = pyo.Var(cells, range(len(tiers)), domain=pyo.Binary)
    for cell in cells:
        takes = [model.takes[*cell, k] for k in range(len(tiers))]
        model.rules.add(sum(takes) == 1)
        model.rules.add(model.discount[cell] == sum(map(lambda x, tier: x * tier, takes, tiers)))


def _claims(model: Any, drivers: Array, cells: list[tuple[int, ...]]) -> dict[Any, Any]:
    """Add the dynamics, with each state as a share of its peak, and return expected claims."""
    model.state = pyo.Var(range(2), cells, bounds=(0, 1))
    claims: dict[Any, Any] = dict.fromkeys(cells, 1.0)
    for k, (state, baseline, response, persistence) in enumerate(problem.channels(drivers)):
        for t, i in cells:
            peak = max(state[i], baseline[i]) or 1.0
            before = model.state[k, t - 1, i] if t else state[i] / peak
            after = step(
                before, baseline[i] / peak, response[i], persistence[i], model.discount[t, i]
            )
            model.rules.add(model.state[k, t, i] == after)
            claims[t, i] *= peak * model.state[k, t, i]
    return claims
