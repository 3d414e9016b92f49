"""The `optimize` command."""

from typing import Any

from ubi_ray.commands.results import (
    PlanResult,
    Table,
)
from ubi_ray.commands.steps import loading, planning, reading
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import running

WRITES = (
    "drivers",
    "plan",
    "proof",
    "design",
    "rate_table.csv",
    "rate_card.csv",
    "impact.csv",
    "report.html",
)


@with_options_in_docstring("optimize")
def optimize(drivers: Table, **options: Any) -> PlanResult:
    """Plan each driver's discounts within `budget`, and prove how near optimal the plan is.

    This is the second half of `reprice`. The plan and report.html are written to `out`.

    Args:
        drivers: A table of each driver's premium, risk and response, such as the drivers/ of
            an earlier run. It may be a path, a pandas DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.optimize("demo-run/drivers", budget="1%", tiers=[0, 0.1], out="tiered")
        >>> sorted(set(result.table("plan")["discount_1"]))
        [0.0, 0.1]
    """
    with running(resolve("optimize", options), WRITES) as run:
        opened, warm_start = reading.open_drivers(run, drivers), planning.open_warm_start(run)
        run.begin(opened.table.size)
        checked = reading.read_drivers(run, opened, run.results / "drivers")
        portfolio = loading.load(run, checked)
        planning.plan(run, portfolio, warm_start)
        return PlanResult.of(finish(run))
