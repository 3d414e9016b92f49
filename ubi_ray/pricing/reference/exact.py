"""The whole problem as one nonconvex program, solved globally by SCIP's branch and bound.

A menu adds binary variables. This is practical only for a handful of drivers.
"""

from operator import mul
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ubi_ray.compute import scip
from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import dose, step
from ubi_ray.model.objective import period_cost, premium_kept
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import (
    HABITUATION,
    LAPSE,
    LAPSE_RESPONSE,
    PREMIUM,
    SATURATION,
    SEGMENT,
    Terms,
)


class Exact(NamedTuple):
    """SCIP's best plan, with shape (periods, drivers), and its lower bound on the optimal cost."""

    plan: Floats | None  # none if SCIP ran out of time before it found any
    lower_bound: float


class _Choice(NamedTuple):
    """What one driver's discount does in one period, as Pyomo expressions."""

    earned: Any  # the part of the discount that is expected to be earned
    dose: Any
    renewal: Any  # only on a menu


def solve(drivers: Floats, terms: Terms, budgets: Floats, gap: float, seconds: float) -> Exact:
    """Return SCIP's plan and bound, once it reaches the relative `gap` or runs out of `seconds`.

    The plan keeps the budgets only to within SCIP's tolerances.
    """
    problem.check_terms(drivers, terms)
    if terms.standing:
        raise ValueError("Only the default method plans standing discounts.")
    floors, caps = problem.floors(drivers, terms.horizon), problem.caps(drivers, terms.horizon)
    # SCIP's tolerances are absolute, so costs are scaled to about a thousand.
    unit = np.abs(problem.costs(drivers, floors, terms)).sum() / 1000 or 1.0
    model = pyo.ConcreteModel()
    cells = list(np.ndindex(floors.shape))
    model.discount = pyo.Var(cells, bounds=lambda _, t, i: (floors[t, i], caps[t, i]))
    model.rules = pyo.ConstraintList()
    if len(terms.menu):
        menus = {cell: np.unique(terms.menu.clip(floors[cell], caps[cell])) for cell in cells}
        choices = _restrict_to_menus(model, drivers, menus)
    else:
        choices = {
            (t, i): _Choice(model.discount[t, i], model.discount[t, i], None) for t, i in cells
        }
    states, premium = _states(model, drivers, choices), drivers[PREMIUM]
    anyway = problem.retention(drivers).presence(np.zeros_like(floors))
    present = _presence(model, drivers, choices, anyway)
    for (limit, t), budget in np.ndenumerate(budgets):
        if len(inside := np.flatnonzero((drivers[SEGMENT] == limit) | (limit == 0))):
            paid = sum(premium[i] / unit * present[t, i] * choices[t, i].earned for i in inside)
            if not pyo.is_constant(paid):  # as it is once everyone has left
                model.rules.add(paid <= budget / unit)

    def cost(t: int, i: int) -> Any:
        (p, y), now, later = states[t, i], present[t, i], present[t + 1, i]
        kept = premium_kept(premium[i], terms.expense_ratio, later, anyway[t + 1, i])
        return period_cost(choices[t, i].earned, premium[i], p, y, now, later) - kept

    model.cost = pyo.Objective(expr=sum(terms.weights[t] / unit * cost(t, i) for t, i in cells))
    solved, bound = scip.minimise(model, seconds, gap=gap)
    bound = (bound if terms.curved else max(bound, 0.0)) * unit
    if not solved:
        return Exact(None, bound)
    # A discount that nothing depends on is left without a value.
    plan = np.reshape([model.discount[cell].value or 0.0 for cell in cells], floors.shape)
    # SCIP may leave a discount just under its menu entry, which must not round down a whole step.
    slack = 1e-6 if len(terms.menu) else 0.0
    return Exact(problem.menu_below(plan + slack, floors, caps, terms), bound)


def _restrict_to_menus(model: Any, drivers: Floats, menus: dict[Any, Floats]) -> dict[Any, _Choice]:
    """Add binary variables that pick each discount from its menu, and return their effects.

    `menus` and the result are keyed by (period, driver), and `menus` is in the order of periods.
    Where a driver habituates, the share of their response left is a variable too.
    """
    offers = [(*cell, k) for cell, menu in menus.items() for k in range(len(menu))]
    model.takes, choices = pyo.Var(offers, domain=pyo.Binary), {}
    model.left = pyo.Var(list(menus), bounds=(0, 1))  # after each period
    model.earned, model.counts = pyo.VarList(bounds=(0, 1)), pyo.VarList(bounds=(0, 1))
    counts: dict[int, list[Any]] = {}  # by driver, whether 0, 1, 2 ... periods are paid so far
    for (t, i), menu in menus.items():
        takes = [model.takes[t, i, k] for k in range(len(menu))]
        doses = dose(menu, drivers[SATURATION, i])
        renewals = problem.retention(drivers[:, i]).renewal(menu)
        discount, taken, renewal, paid = (
            sum(map(mul, takes, each)) for each in (menu, doses, renewals, 1.0 * (menu > 0))
        )
        model.rules.add(sum(takes) == 1)
        model.rules.add(model.discount[t, i] == discount)
        if habituation := drivers[HABITUATION, i]:
            left = model.left[t - 1, i] if t else 1.0
            model.rules.add(model.left[t, i] == left * (1 - habituation * paid))
            taken *= left
        earned = model.discount[t, i]
        if problem.earns(own := drivers[:, [i]]):
            earned, so_far = model.earned.add(), counts.get(i, [1.0])
            lefts = (1 - habituation) ** np.arange(len(so_far))
            by_count = problem.earned_discounts(own, menu, lefts[:, None])
            if_so = (sum(map(mul, takes, each)) for each in by_count)
            model.rules.add(earned == sum(map(mul, so_far, if_so)))
            if habituation:
                counts[i] = _counts_after(model, so_far, paid)
        choices[t, i] = _Choice(earned, taken, renewal)
    return choices


def _counts_after(model: Any, before: list[Any], paid: Any) -> list[Any]:
    """Return a new variable for each count of periods paid, which is 1 at the driver's own count.

    `before` holds the same for one period earlier, and `paid` is 1 if that period is paid. The
    share earned has a kink in the response left, so it is tabulated for each count.
    """
    after = []
    for same, one_fewer in zip([*before, 0.0], [0.0, *before], strict=True):
        after.append(model.counts.add())
        model.rules.add(after[-1] == same * (1 - paid) + one_fewer * paid)
    return after


def _presence(model: Any, drivers: Floats, choices: dict[Any, _Choice], anyway: Floats) -> Any:
    """Return the probabilities of being in force, with shape (periods + 1, drivers).

    Each is a new variable of the model where discounts affect renewal. Elsewhere it is the number
    in `anyway`, which holds the probabilities under no discounts.
    """
    present = anyway.astype(object)
    model.present = pyo.Var(list(choices), bounds=(0, 1))
    for (t, i), choice in choices.items():
        if drivers[LAPSE, i] and drivers[LAPSE_RESPONSE, i]:
            present[t + 1, i] = model.present[t, i]
            model.rules.add(present[t + 1, i] == present[t, i] * choice.renewal)
    return present


def _states(model: Any, drivers: Floats, choices: dict[Any, _Choice]) -> dict[Any, Any]:
    """Add the state equations, and return the [p, y] that follows each (period, driver).

    The variables are shares of each state's peak, so that they all lie from 0 to 1.
    """
    cells = list(choices)
    model.state = pyo.Var(range(2), cells, bounds=(0, 1))
    states: dict[Any, Any] = {cell: [] for cell in cells}
    for k, (state, baseline, response, persistence) in enumerate(problem.channels(drivers)):
        for t, i in cells:
            peak = max(state[i], baseline[i]) or 1.0
            before = model.state[k, t - 1, i] if t else state[i] / peak
            after = step(
                before, baseline[i] / peak, response[i], persistence[i], choices[t, i].dose
            )
            model.rules.add(model.state[k, t, i] == after)
            states[t, i].append(peak * model.state[k, t, i])
    return states
