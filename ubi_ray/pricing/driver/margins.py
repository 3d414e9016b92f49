"""Sensitivity analysis of a curved problem: the effect of changing one period's discount."""

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.lanes import WIDTH, greater, if_less, load, splat, store
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    advance,
    load_drivers,
    load_four,
    quadratic,
    store_four,
)
from ubi_ray.pricing.driver.menu import (
    MENU_STAGE_ROWS,
    Offer,
    dose_of,
    load_curves,
    load_menu,
    load_offer,
    menu_backup,
    menu_terminal_cost,
    offer_cost,
    renewal_of,
    store_offer,
)

# The rows that `margins` returns. The first three are the cost to go after a renewal, as a
# quadratic in the period's dose (see `menu`).
LEVEL, GAIN, CURVATURE, STEP_PRICE = range(4)


@kernel
def margins(
    drivers: Buffer, plans: Buffer, weights: Buffer, menu: Buffer, expense_ratio: float
) -> Floats:
    """Return the four rows above at the given plans, with shape (4, periods, drivers).

    The step price is the highest shadow price at which some larger offer on the menu pays, with the
    other periods' discounts fixed. It is -inf where there is no larger offer.
    """
    horizon, free = len(weights), np.zeros((1, len(weights)))
    found = np.empty((4, horizon, plans.shape[1]))
    stages, plan = np.empty((horizon, MENU_STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 3, WIDTH))
    costs_to_go, offers = np.empty((horizon, 1, 4, WIDTH)), np.empty((2, len(menu), 3, WIDTH))
    for i in range(0, plans.shape[1], WIDTH):
        driver, curves = load_drivers(drivers, i), load_curves(drivers, i, expense_ratio)
        choices = load_menu(drivers, i, curves, weights, free, menu, stages, offers)
        to_go = menu_terminal_cost(curves, stages)
        for t in range(horizon - 1, -1, -1):
            c = load(plans, (t, i))
            offer = Offer(c, dose_of(curves, c), renewal_of(curves, c))
            store_offer(plan, t, 0, offer)
            store_four(costs_to_go, t, 0, to_go)
            if t:
                to_go = menu_backup(driver, curves, to_go, offer, t, stages)
        p, y = driver.p, driver.y
        for t in range(horizon):
            now, charge = load_offer(plan, t, 0), load(stages, (t, CHARGE, 0))
            after = quadratic(driver, p, y, load_four(costs_to_go, t, 0))
            cost, rate = offer_cost(now, charge, after), splat(-np.inf)
            for k in range(choices):
                offer = load_offer(offers, min(t, 1), k)
                more = offer.discount - now.discount
                saved = cost - offer_cost(offer, charge, after)
                rate = if_less(1e-9, more, greater(saved / more, rate), rate)
            for row, value in enumerate((after[0], after[1], after[2], rate / driver.premium)):
                store(found, (row, t, i), value)
            p, y = advance(driver, p, y, now.dose)
    return found
