from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import FrontierOptions
from ubi_ray.options.settings import settle
from ubi_ray.steps import reading, solving, trade_off
from ubi_ray.steps.run import running


def frontier(drivers: Table, **options: Unpack[FrontierOptions]) -> Result:
    """The saving at each of `budgets`, each with its proof."""
    with running(settle("frontier", options), ["frontier.csv", "report.html"]) as run:
        table, folder = reading.open_drivers(run, drivers), run.folder.work / "drivers"
        run.begin(table.size)
        reading.read_drivers(run, table, folder)
        trade_off.trace(run, *solving.load(run, folder))
        return finish(run, Result)
