"""The entry points to the per-driver kernels, for a linear response, a menu or a standing rate.

`drivers` is a drivers matrix padded to whole blocks, and `prices` are those that each segment faces
(see `problem.segment_prices`). A kernel is compiled when it is first called, so a run waits only
for the kind that it uses.
"""

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.lanes import WIDTH
from ubi_ray.model.dynamics import dose, renewal_line
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.bound import corner_bounds, grid_bounds
from ubi_ray.pricing.driver.margins import STEP_PRICE, margins
from ubi_ray.pricing.driver.menu_bound import menu_bounds
from ubi_ray.pricing.driver.menu_planner import best_on_menu
from ubi_ray.pricing.driver.planner import best_plans, break_even_prices, plan_savings
from ubi_ray.pricing.driver.standing import best_standing
from ubi_ray.pricing.problem import PREMIUM, SATURATION, Terms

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
        return best_on_menu(
            drivers, blocks, weights, terms.menu, terms.expense_ratio, prices, anchors
        )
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
        passes = 0 if quick else _ELIMINATION_PASSES
        arguments = terms.weights, terms.menu, terms.expense_ratio
        return menu_bounds(drivers, *arguments, prices, passes, cells)
    if cells == 1:
        return corner_bounds(drivers, terms.weights, terms.tiers, prices)
    return grid_bounds(drivers, terms.weights, terms.tiers, prices, cells)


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
    found = margins(drivers, plans, terms.weights, terms.menu, terms.expense_ratio)
    return found[STEP_PRICE], problem.costs(drivers, plans, terms)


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
    found = margins(drivers, plans, terms.weights, terms.menu, terms.expense_ratio)
    (level, gain, curvature, _), doses = found[:, period], dose(offers, drivers[SATURATION])
    after = problem.retention(drivers).renewal(offers) * (
        level + (curvature * doses - gain) * doses
    )
    return terms.weights[period] * offers * drivers[PREMIUM] + after


def break_even(drivers: Floats, plans: Floats, terms: Terms) -> Floats:
    """Return the shadow prices at which an infinitesimal rise in a discount breaks even.

    They have shape (periods, drivers), and each holds the other periods' discounts fixed.
    """
    if not terms.curved:
        return break_even_prices(drivers, plans, terms.weights)[0]
    level, gain, curvature, _ = margins(
        drivers, plans, terms.weights, terms.menu, terms.expense_ratio
    )
    leaving, doses = problem.retention(drivers), dose(plans, drivers[SATURATION])
    line = renewal_line(*leaving, plans)
    # `more_renewal` and `more_dose` are derivatives in the discount, for the product rule.
    more_renewal = np.where((line >= 0) & (line < 1), leaving.lapse * leaving.response, 0.0)
    more_dose = 1 - drivers[SATURATION] * doses
    saved = leaving.renewal(plans) * (gain - 2 * curvature * doses) * more_dose
    saved -= more_renewal * (level + (curvature * doses - gain) * doses)
    return saved / drivers[PREMIUM] - terms.weights[:, None]
