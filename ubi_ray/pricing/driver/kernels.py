"""The entry points to the per-driver kernels, for a linear response, a menu or a standing rate.

`drivers` is a drivers matrix padded to whole blocks, and `prices` are those that each segment faces
(see `problem.segment_prices`). A kernel is compiled when it is first called, so a run waits only
for the kind that it uses.
"""

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.lanes import WIDTH
from ubi_ray.model.dynamics import dose, renewal_line, response_left
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.bound import corner_bounds, grid_bounds
from ubi_ray.pricing.driver.margins import LEAST_EARNED, margins
from ubi_ray.pricing.driver.menu_bound import menu_bounds
from ubi_ray.pricing.driver.menu_planner import best_on_menu
from ubi_ray.pricing.driver.planner import best_plans, break_even_prices, plan_savings
from ubi_ray.pricing.driver.standing import best_standing
from ubi_ray.pricing.driver.trellis_bound import trellis_bounds
from ubi_ray.pricing.driver.trellis_planner import best_on_trellis
from ubi_ray.pricing.problem import (
    EARNED_SLOPE,
    FIRST_FLOOR,
    FLOOR,
    HABITUATION,
    LAPSE_RESPONSE,
    PREMIUM,
    SATURATION,
    Terms,
)

_ELIMINATION_PASSES = 16  # the most passes of action elimination before a bound on a menu


def best(
    drivers: Floats, blocks: Ints, terms: Terms, prices: Floats, anchors: int
) -> tuple[Floats, Floats]:
    """Return the best plans found in `blocks`, with shape (periods, drivers), and their costs.

    The plans minimise the Lagrangian cost, but the costs returned do not include shadow prices.
    `anchors` sets the planner's effort (see `planner`).
    """
    blocks, weights = np.ascontiguousarray(blocks), terms.weights
    if terms.standing:
        return _standing(drivers, blocks, terms, prices, 1)[:2]
    if terms.curved:
        return _best_curved(drivers, blocks, terms, prices, anchors)
    return best_plans(drivers, blocks, weights, terms.tiers, prices, anchors)


def bounds(
    drivers: Floats, terms: Terms, prices: Floats, cells: int, quick: bool = False
) -> Floats:
    """Return a lower bound on each driver's least Lagrangian cost.

    More `cells` give a finer grid: of states, or of rates for a standing discount. `quick` skips
    action elimination on a menu, which is enough for screening.
    """
    if terms.standing:
        return _standing(drivers, np.arange(drivers.shape[1] // WIDTH), terms, prices, cells)[2]
    if terms.curved:
        return _curved_bounds(drivers, terms, prices, 0 if quick else _ELIMINATION_PASSES, cells)
    if cells == 1:
        return corner_bounds(drivers, terms.weights, terms.tiers, prices)
    return grid_bounds(drivers, terms.weights, terms.tiers, prices, cells)


def _best_curved(
    drivers: Floats, blocks: Ints, terms: Terms, prices: Floats, anchors: int
) -> tuple[Floats, Floats]:
    """Return the plans and costs on a menu. Only those who habituate need the slower trellis."""
    arguments = terms.weights, terms.menu, terms.expense_ratio, prices, anchors
    habituating = drivers[HABITUATION].reshape(-1, WIDTH)[blocks].ravel() > 0
    if not habituating.any():
        return best_on_menu(drivers, blocks, *arguments)
    if habituating.all():
        return best_on_trellis(drivers, blocks, *arguments)
    plans, costs = np.empty((terms.horizon, len(habituating))), np.empty(len(habituating))
    for places in map(_whole_blocks, (habituating, ~habituating)):
        alike = drivers.take(blocks[places // WIDTH] * WIDTH + places % WIDTH, axis=1)
        found = _best_curved(alike, np.arange(len(places) // WIDTH), terms, prices, anchors)
        plans[:, places], costs[places] = found
    return plans, costs


def _curved_bounds(
    drivers: Floats, terms: Terms, prices: Floats, passes: int, cells: int
) -> Floats:
    """Return the bounds on a menu, after at most `passes` passes of action elimination.

    Each driver's own habituation chooses their kernel. Their bound is then the same whoever shares
    their shard, as `verify` needs it to be.
    """
    arguments = terms.weights, terms.menu, terms.expense_ratio, prices
    if not (habituating := drivers[HABITUATION] > 0).any():
        return menu_bounds(drivers, *arguments, passes, cells)
    found, unpaid = _costs_if_best_unpaid(drivers, terms, prices)
    if len(columns := _whole_blocks(~habituating & ~unpaid)):
        found[columns] = menu_bounds(drivers.take(columns, axis=1), *arguments, passes, cells)
    if len(columns := _whole_blocks(habituating & ~unpaid)):
        some = drivers.take(columns, axis=1)
        ceilings = (
            _ceilings(some, terms, prices, cells) if passes else np.full(len(columns), np.inf)
        )
        found[columns] = trellis_bounds(some, *arguments, ceilings, passes, cells)
    return found


def _whole_blocks(chosen: Bools) -> Ints:
    """Return the columns of the chosen drivers, with the last repeated to fill its block."""
    columns = np.flatnonzero(chosen)
    return np.append(columns, columns[-1:].repeat(-len(columns) % WIDTH))


def _costs_if_best_unpaid(drivers: Floats, terms: Terms, prices: Floats) -> tuple[Floats, Bools]:
    """Return costs with no discounts, and the mask of drivers whose least Lagrangian cost that is.

    Take a driver with no floor and no lapse response. What a plan's last discount saves rises with
    the state and with the dose, and earlier discounts only lower both. So if no discount pays when
    it is the only one, every plan gains by dropping its last, and the best plan has none.

    Wear also lowers the share of a stake that is earned, though never below its base. So the lone
    discounts are charged at that base.
    """
    if problem.earns(drivers):
        drivers = drivers.copy()
        drivers[EARNED_SLOPE] = 0.0
    nothing = np.zeros((terms.horizon, drivers.shape[1]))
    found = margins(drivers, nothing, terms)
    simple = (drivers[FLOOR] == 0) & (drivers[FIRST_FLOOR] == 0) & (drivers[LAPSE_RESPONSE] == 0)
    none_pays = (found.step_price <= problem.driver_prices(drivers, prices)).all(axis=0)
    return problem.retention(drivers).renewal(nothing[0]) * found.level[0], simple & none_pays


def _ceilings(drivers: Floats, terms: Terms, prices: Floats, cells: int) -> Floats:
    """Return the Lagrangian cost of a good plan for each driver, sought harder for more `cells`."""
    anchors = min(2 * cells, 8)
    plans, costs = best(drivers, np.arange(drivers.shape[1] // WIDTH), terms, prices, anchors)
    return costs + problem.charges(drivers, plans, prices)


def _standing(
    drivers: Floats, blocks: Ints, terms: Terms, prices: Floats, cells: int
) -> tuple[Floats, Floats, Floats]:
    """Return the plans, costs and lower bounds for standing discounts.

    Where any rate is allowed, each step of the menu is divided into `cells` parts.
    """
    menu, continuous = terms.menu, not (terms.curved or len(terms.tiers))
    if continuous and cells > 1:
        menu = np.linspace(0, 1, (len(menu) - 1) * cells + 1)
    arguments = terms.weights, menu, terms.expense_ratio
    return best_standing(drivers, blocks, *arguments, prices, continuous)


def step_prices(drivers: Floats, plans: Floats, terms: Terms) -> tuple[Floats, Floats]:
    """Return the highest shadow prices at which a larger discount pays, and the plans' costs.

    The prices have shape (periods, drivers), and each holds the other periods' discounts fixed. In
    a curved problem the larger discount is any on the menu. Otherwise this is `break_even`.
    """
    if not terms.curved:
        return break_even_prices(drivers, plans, terms.weights)
    return margins(drivers, plans, terms).step_price, problem.costs(drivers, plans, terms)


def savings(drivers: Floats, plans: Floats, terms: Terms) -> Floats:
    """Return each driver's cost with no discounts, less their cost under their plan."""
    if not problem.is_curved(drivers):
        return plan_savings(drivers, plans, terms.weights)
    return problem.costs(drivers, 0 * plans, terms) - problem.costs(drivers, plans, terms)


def offer_costs(
    drivers: Floats, plans: Floats, terms: Terms, period: int, offers: Floats
) -> Floats:
    """Return each driver's cost from `period` on, if each offer replaced that period's discount.

    `offers` and the result have shape (offers, drivers). The costs are those of a driver who is in
    force, and omit a constant for each driver, so only their differences mean anything.
    """
    level, gain, curvature, _, wear = (
        np.broadcast_to(each, plans.shape)[period] for each in margins(drivers, plans, terms)
    )
    doses = dose(offers, drivers[SATURATION])
    after = level + (curvature * doses - gain) * doses
    if wear.any():
        after -= wear * (offers == 0)
    renewal = problem.retention(drivers).renewal(offers)
    left = response_left(plans[: period + 1], drivers[HABITUATION])[period]
    earned = problem.earned_discounts(drivers, offers, left)
    return terms.weights[period] * earned * drivers[PREMIUM] + renewal * after


def break_even(drivers: Floats, plans: Floats, terms: Terms) -> Floats:
    """Return the shadow prices at which an infinitesimal rise in a discount breaks even.

    They have shape (periods, drivers), and each holds the other periods' discounts fixed. Under
    habituation, the least discount in an unpaid period wears later ones as much as any other. The
    price there is that of the best offer on the menu, as in `step_prices`. So it is where the least
    discount earns nothing, since an infinitesimal one would then be free.
    """
    if not terms.curved:
        return break_even_prices(drivers, plans, terms.weights)[0]
    level, gain, curvature, step_price, wear = margins(drivers, plans, terms)
    leaving, doses = problem.retention(drivers), dose(plans, drivers[SATURATION])
    line = renewal_line(*leaving, plans)
    # `more_renewal` and `more_dose` are derivatives in the discount, for the product rule.
    more_renewal = np.where((line >= 0) & (line < 1), leaving.lapse * leaving.response, 0.0)
    more_dose = 1 - drivers[SATURATION] * doses
    saved = leaving.renewal(plans) * (gain - 2 * curvature * doses) * more_dose
    saved -= more_renewal * (level + (curvature * doses - gain) * doses)
    by_step = wear != 0
    if problem.earns(drivers):
        left = response_left(plans, drivers[HABITUATION])
        share = problem.earning(drivers).share(left * doses)
        more_earned = share + (share < 1) * plans * drivers[EARNED_SLOPE] * left * more_dose
        saved, by_step = saved / more_earned.clip(LEAST_EARNED), by_step | (share == 0)
    prices = saved / drivers[PREMIUM] - terms.weights[:, None]
    return np.where((plans == 0) & by_step & (step_price > -np.inf), step_price, prices)
