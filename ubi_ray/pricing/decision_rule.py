"""One driver's decision rule (feedback policy) at fixed shadow prices."""

from collections.abc import Callable

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.padding import best_at
from ubi_ray.pricing.portfolio.rounds import anchor_counts
from ubi_ray.pricing.problem import (
    CAP,
    EARNED_SLOPE,
    FIRST_CAP,
    FIRST_FLOOR,
    FLOOR,
    HABITUATION,
    PROBABILITY,
    SEVERITY,
    Terms,
)
from ubi_ray.pricing.reference import subgradient


def decision_rule(
    driver: Floats, terms: Terms, shadow_prices: Floats, grid: subgradient.Grid | None = None
) -> Callable[..., float]:
    """Return a function from (period, probability, severity, paid) to the driver's discount.

    Periods count from 0, and `paid` is how many of the earlier ones had a discount. `driver` is a
    drivers matrix of one column. Each call solves the driver's subproblem over the remaining
    periods, and returns its first discount. With a `grid`, it interpolates in the policy table of
    the paper's Algorithm 1 instead.
    """
    problem.check_terms(driver, terms)
    if grid is not None:
        return subgradient.grid_rule(driver[:, 0], terms, shadow_prices, grid)

    def discount(period: int, probability: float, severity: float, paid: int = 0) -> float:
        now = driver.copy()
        now[PROBABILITY], now[SEVERITY] = probability, severity
        for worn in (*(channel.response for channel in problem.channels(now)), now[EARNED_SLOPE]):
            worn *= (1 - now[HABITUATION]) ** paid
        if period:
            now[FIRST_FLOOR], now[FIRST_CAP] = now[FLOOR], now[CAP]
        left = terms._replace(weights=terms.weights[period:])
        prices = np.ascontiguousarray(shadow_prices[:, period:])
        return float(best_at(now, left, prices, anchor_counts(terms)[-1])[0, 0])

    return discount
