from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import PlanResult, Table
from ubi_ray.options.groups import OptimizeOptions
from ubi_ray.options.settings import settle
from ubi_ray.steps import reading, solving
from ubi_ray.steps.run import running


def optimize(drivers: Table, **options: Unpack[OptimizeOptions]) -> PlanResult:
    """Plan each driver's discounts within `budget`, and prove how near optimal the plan is."""
    with running(settle("optimize", options), solving.WRITES) as run:
        table, start = reading.open_drivers(run, drivers), solving.earlier_prices(run)
        run.begin(table.size)
        reading.read_drivers(run, table, run.results / "drivers")
        solving.optimize(run, start)
        return finish(run, PlanResult)
