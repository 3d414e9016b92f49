"""Each driver's best standing discount at given shadow prices, by enumeration, with a lower bound.

A standing plan gives one rate in every period, clipped to that period's limits. Every rate on the
menu is tried, so on a menu the least cost is exact. Where any discount is allowed, the menu is a
fine grid, to which we add the first period's limits, where the cost has kinks. Between neighbouring
rates the cost is then smooth, and a bound on its second derivative limits how far it can fall below
its chord.
"""

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.lanes import (
    WIDTH,
    Lanes,
    any_less,
    greater,
    if_less,
    lesser,
    load,
    splat,
    store,
)
from ubi_ray.pricing.driver import cost_to_go
from ubi_ray.pricing.driver import menu as offers
from ubi_ray.pricing.driver.cost_to_go import CHARGE, HIGH, LOW, STAGE_ROWS, DriverLanes
from ubi_ray.pricing.driver.menu import Curves
from ubi_ray.pricing.problem import HABITUATION


@inlined
def _in_period(rate: Lanes, t: int, stages: Buffer) -> Lanes:
    """Return `rate` clipped to period t's floor and cap."""
    return lesser(greater(rate, load(stages, (t, LOW, 0))), load(stages, (t, HIGH, 0)))


@inlined
def _rollout_cost(
    driver: DriverLanes,
    curves: Curves,
    habituation: Lanes,
    rate: Lanes,
    weights: Buffer,
    expense_ratio: float,
    stages: Buffer,
) -> tuple[Lanes, Lanes]:
    """Return the cost of a standing rate at present value, and its Lagrangian cost."""
    p, y, premium, usual = driver.p, driver.y, driver.premium, offers.renewal_of(curves, splat(0.0))
    c = dose = renewal = cost = charges = splat(0.0)
    present = anyway = kept = splat(1.0)
    for t, weight in enumerate(weights):
        if t < 2:  # every period after the first has the same limits
            c = dose = _in_period(rate, t, stages)
            renewal = offers.renewal_of(curves, c)
            if any_less(1e-50, curves.saturation):
                dose = offers.dose_of(curves, c)
            dose, kept = kept * dose, if_less(0.0, c, 1.0 - habituation, 1.0)
        p, y = cost_to_go.advance(driver, p, y, dose)
        earned = c * offers.earned_share(curves, dose)
        dose *= kept
        renewed, anyway = present * renewal, anyway * usual
        paid = cost_to_go.period_cost(earned, premium, p, y, present, renewed)
        cost += weight * (paid - offers.premium_kept(premium, expense_ratio, renewed, anyway))
        charges += present * earned * (load(stages, (t, CHARGE, 0)) - weight * premium)
        present = renewed
    return cost, cost + charges


@inlined
def _second_derivative_bound(
    driver: DriverLanes, renewal: Lanes, cap: Lanes, weights: Buffer
) -> Lanes:
    """Return an upper bound on the cost's second derivative in the rate, for a linear response.

    It holds for rates up to `cap`. A state stays between 0 and its peak, which bounds its own first
    and second derivatives period by period.
    """
    peak_p, peak_y = greater(driver.p, driver.base_p), greater(driver.y, driver.base_y)
    keep_p = greater(driver.theta_p, driver.beta_p * cap - driver.theta_p)
    keep_y = greater(driver.theta_y, driver.beta_y * cap - driver.theta_y)
    slope_p = slope_y = second_p = second_y = total = splat(0.0)
    present = splat(1.0)
    for weight in weights:
        second_p = keep_p * second_p + 2.0 * driver.beta_p * slope_p
        second_y = keep_y * second_y + 2.0 * driver.beta_y * slope_y
        slope_p = keep_p * slope_p + driver.beta_p * peak_p
        slope_y = keep_y * slope_y + driver.beta_y * peak_y
        present *= renewal
        total += (
            weight * present * (second_p * peak_y + 2.0 * slope_p * slope_y + peak_p * second_y)
        )
    return total


@kernel
def best_standing(
    drivers: Buffer,
    blocks: Buffer,
    weights: Buffer,
    menu: Buffer,
    expense_ratio: float,
    prices: Buffer,
    continuous: bool,
) -> tuple[Floats, Floats, Floats]:
    """Return the best standing plans in `blocks`, their costs, and lower bounds.

    The plans have shape (periods, drivers). The costs do not include shadow prices, and the bounds
    are on the Lagrangian costs. If `continuous`, the bounds also cover the rates between the menu's
    entries.
    """
    horizon, count = len(weights), len(blocks) * WIDTH
    plans, costs, bounds = np.empty((horizon, count)), np.empty(count), np.empty(count)
    stages = np.empty((horizon, STAGE_ROWS, WIDTH))
    for place in range(len(blocks)):
        i, later = blocks[place] * WIDTH, min(horizon - 1, 1)
        driver, curves = (
            cost_to_go.load_drivers(drivers, i),
            offers.load_curves(drivers, i, expense_ratio),
        )
        cost_to_go.load_stages(drivers, i, weights, prices, splat(1.0), stages)
        rate, cap = load(stages, (later, LOW, 0)), load(stages, (later, HIGH, 0))
        habituation = load(drivers, (HABITUATION, i))
        top = greater(cap, load(stages, (0, HIGH, 0)))
        second_derivative = _second_derivative_bound(
            driver, cost_to_go.load_renewal(drivers, i), top, weights
        )
        best_cost, value = _rollout_cost(
            driver, curves, habituation, rate, weights, expense_ratio, stages
        )
        best_rate, best, bound = rate, value, value
        for listed in menu:
            while any_less(rate, lesser(listed, cap)):
                following = greater(lesser(listed, cap), rate)
                for limit in (LOW, HIGH):
                    kink = load(stages, (0, limit, 0)) if continuous else following
                    following = if_less(rate, kink, lesser(kink, following), following)
                cost, next_value = _rollout_cost(
                    driver, curves, habituation, following, weights, expense_ratio, stages
                )
                if continuous:
                    rise, sag = (
                        next_value - value,
                        0.5 * second_derivative * (following - rate) * (following - rate),
                    )
                    # Minimise the parabola that lies `sag * x * (1 - x)` below the chord, for x
                    # from 0 to 1.
                    along = lesser(greater(0.5 - 0.5 * rise / sag, 0.0), 1.0)
                    bound = lesser(value + along * (rise - sag * (1.0 - along)), bound)
                rate, value = following, next_value
                best_rate = if_less(value, best, rate, best_rate)
                best_cost, best = if_less(value, best, cost, best_cost), lesser(value, best)
        store(costs, (place * WIDTH,), best_cost)
        store(bounds, (place * WIDTH,), lesser(bound, best))
        for t in range(horizon):
            store(plans, (t, place * WIDTH), _in_period(best_rate, t, stages))
    return plans, costs, bounds
