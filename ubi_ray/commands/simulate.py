from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import SimulateOptions
from ubi_ray.options.settings import settle
from ubi_ray.steps import comparing, populations
from ubi_ray.steps.run import running


def simulate(table: "Table | None" = None, /, **options: Unpack[SimulateOptions]) -> Result:
    """Run a programme in closed loop under several policies, on the same drivers and draws.

    `table` is a policy table, or a drivers table in the direct world. With none, the built-in
    simulated portfolio is used.
    """
    settings = settle("simulate", options)
    comparing.chosen_policies(settings)
    with running(settings, ["model", "periods.csv", "report.html"]) as run:
        comparing.compare(run, *populations.populate(run, table))
        return finish(run, Result)
