"""The `policy` function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ubi_ray.commands.results import Path
from ubi_ray.errors import InputError
from ubi_ray.model.dynamics import periods_paid
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.pricing.decision_rule import decision_rule
from ubi_ray.pricing.reference.subgradient import Grid
from ubi_ray.runs.stored import StoredRun
from ubi_ray.tables.storage import Location


@with_options_in_docstring("policy")
def policy(run: Path, driver_id: str, **options: Any) -> Callable[..., float]:
    """Return a driver's discount as a function of (period from 1, probability, severity).

    It is their best answer to the run's shadow prices. For a run of the subgradient method, that
    is Algorithm 1's own stored policy. The plan can differ from it for the few drivers who were
    adjusted to meet the budget, and for everyone in a run by segment or on a card.

    For a driver who habituates, it also depends on how many earlier periods were paid. The keyword
    `paid` gives that number, which is otherwise as in their plan.

    Args:
        run: The folder of a finished run that has a plan.
        driver_id: The driver's id, exactly as it was in the table.

    Example, after `ubi_ray.demo()`:
        >>> discount = ubi_ray.policy("demo-run", "D00000050")
        >>> discount(1, 0.0, 7500) < discount(1, 0.9, 7500)  # In period 1, risk is paid more.
        True
    """
    stored = StoredRun.at(Location.of(run, resolve("policy", options).cluster.s3_endpoint))
    table, plan = (stored.row(name, str(driver_id)) for name in ("drivers", "plan"))
    (driver, _), as_planned = stored.drivers(table, plan), periods_paid(stored.discounts(plan))
    terms, grid = stored.constraints.terms, stored.planned.policy_grid
    rule = decision_rule(driver, terms, stored.shadow_prices, Grid(**grid) if grid else None)

    def discount(
        period: int, probability: float, severity: float, *, paid: int | None = None
    ) -> float:
        if period not in range(1, terms.horizon + 1) or not (
            0 <= probability <= 1 and 0 <= severity < np.inf
        ):
            raise InputError(
                f"The period must be from 1 to {terms.horizon}, the probability from 0 to 1 "
                f"and the severity 0 or more, not {period}, {probability} and {severity}."
            )
        earlier = int(period) - 1
        if paid is None:
            paid = int(as_planned[earlier, 0])
        elif paid not in range(earlier + 1):
            raise InputError(
                f"paid counts the periods before period {period} that had a discount, so it must "
                f"be a whole number from 0 to {earlier}, not {paid}."
            )
        return rule(earlier, probability, severity, int(paid))

    return discount
