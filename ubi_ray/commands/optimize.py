from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import PlanResult, Table
from ubi_ray.options.groups import OptimizeOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs.run import running
from ubi_ray.stages.planning.loading import load
from ubi_ray.stages.planning.plan import earlier_prices, plan
from ubi_ray.stages.reading.drivers_table import open_drivers, read_drivers

WRITES = ("drivers", "plan", "proof", "design", "rate_table.csv", "report.html")


def optimize(drivers: Table, **options: Unpack[OptimizeOptions]) -> PlanResult:
    """Plan each driver's discounts within `budget`, and prove how near optimal the plan is."""
    with running(settle("optimize", options), WRITES) as run:
        table, start = open_drivers(run, drivers), earlier_prices(run)
        run.begin(table.size)
        folder = read_drivers(run, table, run.results / "drivers")
        plan(run, load(run, folder), start)
        return PlanResult.of(finish(run))
