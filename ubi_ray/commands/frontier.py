"""The `frontier` command."""

from typing import Any

from ubi_ray.commands.results import (
    Result,
    Table,
)
from ubi_ray.commands.steps import loading, reading
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import running
from ubi_ray.stages.planning.frontier import trace_frontier
from ubi_ray.stages.planning.loading import PricingOptions


@with_options_in_docstring("frontier")
def frontier(drivers: Table, **options: Any) -> Result:
    """Find the best saving at each of several `budgets`, each with its proof.

    Args:
        drivers: A table of each driver's premium, risk and response, such as the drivers/ of
            an earlier run. It may be a path, a pandas DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.frontier("demo-run/drivers", budgets=["0.1%", "1%"], out="frontier")
        >>> result.table("frontier")["saving"].is_monotonic_increasing
        True
    """
    with running(settings := resolve("frontier", options), ["frontier.csv", "report.html"]) as run:
        opened = reading.open_drivers(run, drivers)
        run.begin(opened.table.size)
        checked = reading.read_drivers(run, opened, run.folder.work / "drivers")
        portfolio, file = loading.load(run, checked), run.results / "frontier.csv"
        run.record(trace_frontier(run.log, portfolio, settings.only(PricingOptions), file))
        return finish(run)
