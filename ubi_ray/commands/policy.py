from collections.abc import Callable
from typing import Unpack

import numpy as np

from ubi_ray.errors import InputError
from ubi_ray.options.groups import Path, Storage
from ubi_ray.options.settings import settle
from ubi_ray.pricing import problem, subgradient
from ubi_ray.pricing.book import padded
from ubi_ray.pricing.planner import best_plans
from ubi_ray.pricing.problem import CAP, FIRST_CAP, FIRST_FLOOR, FLOOR, PROBABILITY, SEVERITY
from ubi_ray.pricing.rounds import ANCHORS
from ubi_ray.steps.stored_run import StoredRun
from ubi_ray.tables.storage import Location


def policy(
    run: Path, driver_id: str, **options: Unpack[Storage]
) -> Callable[[int, float, float], float]:
    """A driver's discount as a function of (period from 1, probability, severity).

    It is their best answer to the run's shadow prices. For a run of the subgradient method, that
    is Algorithm 1's own stored policy. The plan can differ from it for the few drivers who were
    adjusted to meet the budget, and for everyone in a run by segment.
    """
    stored = StoredRun.at(Location.of(run, settle("explain", options).s3_endpoint))
    driver, _ = stored.drivers(
        *(stored.row(table, str(driver_id)) for table in ("drivers", "plan"))
    )
    terms, prices, on_grid = stored.rules.terms, stored.by_limit("shadow_prices"), None
    if "policy_grid" in stored.summary:
        grid = subgradient.Grid(**stored.summary["policy_grid"])
        on_grid = subgradient.grid_policy(driver[:, 0], terms, prices, grid)

    def discount(period: int, probability: float, severity: float) -> float:
        if period not in range(1, terms.horizon + 1) or not (
            0 <= probability <= 1 and 0 <= severity < np.inf
        ):
            raise InputError(
                f"The period must be from 1 to {terms.horizon}, the probability from 0 to 1 "
                f"and the severity 0 or more, not {period}, {probability} and {severity}."
            )
        now, t = driver.copy(), int(period) - 1
        now[PROBABILITY], now[SEVERITY] = probability, severity
        if t:
            now[FIRST_FLOOR], now[FIRST_CAP] = now[FLOOR], now[CAP]
        if on_grid:
            return float(
                np.clip(on_grid(t, probability, severity), *now[[FIRST_FLOOR, FIRST_CAP], 0])
            )
        faced = np.ascontiguousarray(problem.segment_prices(prices)[:, t:])
        plans, _ = best_plans(
            padded(now), np.arange(1), terms.weights[t:], terms.tiers, faced, ANCHORS[-1]
        )
        return float(plans[0, 0])

    return discount
