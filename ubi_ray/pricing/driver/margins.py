"""Sensitivity analysis of a curved problem: the effect of changing one period's discount."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.lanes import WIDTH, greater, if_less, load, splat, store
from ubi_ray.model.dynamics import periods_paid, response_left
from ubi_ray.pricing.driver.cost_to_go import (
    CHARGE,
    advance,
    load_drivers,
    load_four,
    quadratic,
    select_four,
    store_four,
)
from ubi_ray.pricing.driver.menu import (
    MENU_STAGE_ROWS,
    Offer,
    as_earned,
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
from ubi_ray.pricing.driver.trellis import worn, worn_curves
from ubi_ray.pricing.problem import HABITUATION, Terms

_SAME, _ONE_MORE, _ONE_FEWER = range(3)  # periods paid before, against the plan's own number
# A step that adds nothing to the reward is priced as if this share of it were earned, so that its
# price is finite, and beyond any shadow price if the step saves anything.
LEAST_EARNED = 1e-12


class Margins(NamedTuple):
    """What each period's discount does with the others fixed. Each field is (periods, drivers).

    Attributes:
        level, gain, curvature: The cost to go after a renewal if the period is paid, as a quadratic
            in its dose before any wear (see `menu`).
        step_price: The highest shadow price at which some larger offer on the menu pays. It is -inf
            where there is no larger offer.
        wear: The part of `level` that comes from paying at all, which weakens later discounts.
    """

    level: Floats
    gain: Floats
    curvature: Floats
    step_price: Floats
    wear: Floats | float = 0.0


def margins(drivers: Floats, plans: Floats, terms: Terms) -> Margins:
    """Return the margins of a padded drivers matrix, at the given plans."""
    lefts, habituation = None, drivers[HABITUATION]
    if habituation.any() and plans.any():  # a lone discount is not worn, and wears no other
        same = response_left(plans, habituation)
        but_the_first = plans * (periods_paid(plans) > 0)
        lefts = np.array(
            [same, same * (1 - habituation), response_left(but_the_first, habituation)]
        )
    return Margins(*_margins(drivers, plans, terms.weights, terms.menu, terms.expense_ratio, lefts))


@kernel
def _margins(
    drivers: Buffer,
    plans: Buffer,
    weights: Buffer,
    menu: Buffer,
    expense_ratio: float,
    lefts: Buffer | None,
) -> Floats:
    """Return the fields of `Margins` as one array, which lacks `wear` if `lefts` is None.

    `lefts` is the share of the response left, with shape (3, periods, drivers): under the plan,
    with one more of the earlier periods paid, and with one fewer. For None, numba compiles none of
    the code that concerns it.
    """
    horizon, free = len(weights), np.zeros((1, len(weights)))
    found = np.empty((4 if lefts is None else 5, horizon, plans.shape[1]))
    stages, plan = np.empty((horizon, MENU_STAGE_ROWS, WIDTH)), np.empty((horizon, 1, 3, WIDTH))
    costs_to_go, offers = np.empty((horizon, 3, 4, WIDTH)), np.empty((2, len(menu), 3, WIDTH))
    for i in range(0, plans.shape[1], WIDTH):
        driver, curves = load_drivers(drivers, i), load_curves(drivers, i, expense_ratio)
        choices = load_menu(drivers, i, curves, weights, free, menu, stages, offers)
        own, own_curves = driver, curves
        for count in range(1 if lefts is None else 3):
            to_go = menu_terminal_cost(curves, stages)
            for t in range(horizon - 1, -1, -1):
                c = load(plans, (t, i))
                offer = Offer(c, dose_of(curves, c), renewal_of(curves, c))
                store_offer(plan, t, 0, offer)
                store_four(costs_to_go, t, count, to_go)
                if lefts is not None:
                    left = load(lefts, (count, t, i))
                    own, own_curves = worn(driver, left), worn_curves(curves, left)
                if t:
                    to_go = menu_backup(own, own_curves, to_go, offer, t, stages)
        p, y = driver.p, driver.y
        for t in range(horizon):
            now, charge = load_offer(plan, t, 0), load(stages, (t, CHARGE, 0))
            if lefts is not None:
                left = load(lefts, (_SAME, t, i))
                own, own_curves = worn(driver, left), worn_curves(curves, left)
            after = quadratic(own, p, y, load_four(costs_to_go, t, _SAME))
            earned_now = as_earned(own_curves, now)
            cost, rate = offer_cost(earned_now, charge, after), splat(-np.inf)
            if lefts is not None:
                same, more, fewer = (
                    load_four(costs_to_go, t, _SAME),
                    load_four(costs_to_go, t, _ONE_MORE),
                    load_four(costs_to_go, t, _ONE_FEWER),
                )
                after = quadratic(own, p, y, select_four(0.0, now.discount, same, more))
                unpaid = quadratic(own, p, y, select_four(0.0, now.discount, fewer, same))
                store(found, (4, t, i), after[0] - unpaid[0])
            for k in range(choices):
                offer = load_offer(offers, min(t, 1), k)
                step, earned = offer.discount - now.discount, as_earned(own_curves, offer)
                saved = cost - offer_cost(earned, charge, after)
                dearer = greater(earned.discount - earned_now.discount, LEAST_EARNED * step)
                rate = if_less(1e-9, step, greater(saved / dearer, rate), rate)
            for row, value in enumerate((after[0], after[1], after[2], rate / driver.premium)):
                store(found, (row, t, i), value)
            p, y = advance(own, p, y, now.dose)
    return found
