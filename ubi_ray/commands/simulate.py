from typing import Unpack

from ubi_ray.commands import chains
from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.errors import InputError
from ubi_ray.options.groups import SimulateOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs.run import Run, running
from ubi_ray.stages.reading.drivers_table import open_drivers, read_drivers
from ubi_ray.stages.reading.opening import open_inputs
from ubi_ray.stages.simulating import choices, comparison, populations
from ubi_ray.stages.training import recipe_for

_WORK_PER_BYTE = 10  # a simulation does about this many times the work of one pass over its table


def simulate(table: "Table | None" = None, /, **options: Unpack[SimulateOptions]) -> Result:
    """Run a programme in closed loop under several policies, on the same drivers and draws.

    `table` is a policy table, or a drivers table in the direct world. With none, the built-in
    simulated portfolio is used.
    """
    settings, simulated = settle("simulate", options), table is None
    choices.strategies(settings)
    if not simulated and "drivers" in settings.given:
        raise InputError("--drivers sizes the built-in portfolio, so it cannot go with a table.")
    with running(settings, ["model", "periods.csv", "report.html"]) as run:
        in_world = _in_direct_world if settings.world == "direct" else _in_telematics_world
        in_world(run, populations.built_in_table(run) if table is None else table, simulated)
        return finish(run)


def _in_direct_world(run: Run, drivers: Table, simulated: bool) -> None:
    table = open_drivers(run, drivers)
    populations.check_lapses(run, table.layout)
    run.begin(_WORK_PER_BYTE * table.size)
    folder = read_drivers(run, table, run.folder.work / "drivers")
    comparison.compare(run, populations.from_drivers(run, folder), own_premiums=not simulated)


def _in_telematics_world(run: Run, policies: Table, simulated: bool) -> None:
    settings, inputs = run.settings, open_inputs(run, policies).for_model(None)
    populations.check_lapses(run, inputs.policies.layout)
    run.begin(_WORK_PER_BYTE * inputs.size)
    table = chains.read(run, inputs, priced=True)
    recipe = recipe_for(run, table, needs_severity=settings.severity is None)
    if not any(feature.harsh for feature in recipe.design.features):
        raise InputError(
            f"{table.name}: has no harsh-event column for discounts to move. Name them with "
            "--harsh NAME, or give a drivers table and --world direct."
        )
    _, model = chains.new_model(run, table, recipe, run.results / "model")
    own_premiums = "premium" in table.layout or settings.premium is not None
    comparison.compare(run, populations.from_policies(run, table, model, simulated), own_premiums)
