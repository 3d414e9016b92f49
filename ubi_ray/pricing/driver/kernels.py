"""The way in to one driver's kernels, which picks those for a straight line, a menu or a rate.

Drivers come in whole blocks, and `prices` are those that each segment faces. A kernel is compiled
when it is first called, so a run waits only for the kind that it uses.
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

_ELIMINATION_PASSES = 16


def best(
    drivers: Floats, blocks: Ints, terms: Terms, prices: Floats, anchors: int
) -> tuple[Floats, Floats]:
    """The best plans in some blocks, and their costs."""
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
    """Lower bounds on the charged costs. `quick` will do to show that the floors are best."""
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
    menu, continuous = terms.menu, not (terms.curved or len(terms.tiers))
    if continuous and cells > 1:
        menu = np.linspace(0, 1, (len(menu) - 1) * cells + 1)
    arguments = terms.weights, menu, terms.expense_ratio
    return best_standing(drivers, blocks, *arguments, prices, continuous)


def step_prices(drivers: Floats, plans: Floats, terms: Terms) -> tuple[Floats, Floats]:
    """The highest shadow price at which a larger discount pays, by period; and the plans' costs."""
    if not terms.curved:
        return break_even_prices(drivers, plans, terms.weights)
    found = margins(drivers, plans, terms.weights, terms.menu, terms.expense_ratio)
    return found[STEP_PRICE], problem.costs(drivers, plans, terms)


def savings(drivers: Floats, plans: Floats, terms: Terms) -> Floats:
    """By how much each driver costs less than with no discounts."""
    if not problem.is_curved(drivers):
        return plan_savings(drivers, plans, terms.weights)
    return problem.costs(drivers, 0 * plans, terms) - problem.costs(drivers, plans, terms)


def offer_costs(
    drivers: Floats, plans: Floats, terms: Terms, period: int, offers: Floats
) -> Floats:
    """What drivers in force cost from a period on, but for a constant, under each row of offers."""
    found = margins(drivers, plans, terms.weights, terms.menu, terms.expense_ratio)
    (level, gain, curvature, _), doses = found[:, period], dose(offers, drivers[SATURATION])
    after = problem.retention(drivers).renewal(offers) * (
        level + (curvature * doses - gain) * doses
    )
    return terms.weights[period] * offers * drivers[PREMIUM] + after


def break_even(drivers: Floats, plans: Floats, terms: Terms) -> Floats:
    """The shadow price at which a very little more discount just pays, by period."""
    if not terms.curved:
        return break_even_prices(drivers, plans, terms.weights)[0]
    level, gain, curvature, _ = margins(
        drivers, plans, terms.weights, terms.menu, terms.expense_ratio
    )
    leaving, doses = problem.retention(drivers), dose(plans, drivers[SATURATION])
    line = renewal_line(*leaving, plans)
    more_renewal = np.where((line >= 0) & (line < 1), leaving.lapse * leaving.response, 0.0)
    more_dose = 1 - drivers[SATURATION] * doses
    saved = leaving.renewal(plans) * (gain - 2 * curvature * doses) * more_dose
    saved -= more_renewal * (level + (curvature * doses - gain) * doses)
    return saved / drivers[PREMIUM] - terms.weights[:, None]
