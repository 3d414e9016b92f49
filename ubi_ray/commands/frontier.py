from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import FrontierOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs.run import running
from ubi_ray.stages.planning.loading import load
from ubi_ray.stages.planning.trade_off import trace
from ubi_ray.stages.reading.drivers_table import open_drivers, read_drivers


def frontier(drivers: Table, **options: Unpack[FrontierOptions]) -> Result:
    """The saving at each of `budgets`, each with its proof."""
    with running(settle("frontier", options), ["frontier.csv", "report.html"]) as run:
        table = open_drivers(run, drivers)
        run.begin(table.size)
        folder = read_drivers(run, table, run.folder.work / "drivers")
        trace(run, load(run, folder))
        return finish(run)
