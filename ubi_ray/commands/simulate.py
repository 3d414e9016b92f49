"""The `simulate` command."""

from dataclasses import replace
from typing import Any

from ubi_ray.commands.results import (
    Result,
    Table,
)
from ubi_ray.commands.steps import learning, reading, risk
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.errors import InputError
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import Settings, resolve
from ubi_ray.runs.run import Run, running
from ubi_ray.simulation.exports import first_year_policies, true_drivers
from ubi_ray.simulation.options import SimulatingOptions
from ubi_ray.simulation.scenarios import check_lapse_response
from ubi_ray.simulation.strategies import choose_strategies
from ubi_ray.stages import simulating
from ubi_ray.stages.simulating import SimulatedDrivers, Years
from ubi_ray.tables import outputs

_WORK_PER_BYTE = 10  # a simulation does about this many times the work of one pass over its table


@with_options_in_docstring("simulate")
def simulate(table: "Table | None" = None, /, **options: Any) -> Result:
    """Run a programme in closed loop under several policies, on the same drivers and draws.

    Args:
        table: A policy table, or a drivers table in the direct world. With none, a built-in
            simulated portfolio is used.

    Example:
        >>> result = ubi_ray.simulate(world="direct", drivers=500, horizon=2, out="simulated")
        >>> outcomes = result.summary["simulation"]["scenarios"]["a"]["policies"]
        >>> outcomes["oracle"]["saving"] > outcomes["uniform"]["saving"]
        True
    """
    settings, built_in = resolve("simulate", options), table is None
    own = settings.only(SimulatingOptions)
    choose_strategies(own)  # which refuses a wrong choice before any work is done
    _check_portfolio(settings, built_in)
    with running(settings, ["model", "periods.csv", "report.html"]) as run:

        def save(label: str, years: Years) -> None:
            run.saved.trials[label] = years
            run.save()

        load = _direct_world if settings.simulation.world == "direct" else _telematics_world
        drivers = load(run, _built_in_table(run) if table is None else table, own, built_in)
        file = run.results / "periods.csv"
        run.record(*simulating.simulate(run.log, drivers, own, file, run.saved.trials, save))
        return finish(run)


def _check_portfolio(settings: Settings, built_in: bool) -> None:
    """Raise InputError if the options of a built-in portfolio do not suit the table or world."""
    if not built_in and "drivers" in settings.given:
        raise InputError("--drivers sizes the built-in portfolio, so it cannot go with a table.")
    if not built_in and "portfolio" in settings.given:
        raise InputError("--portfolio chooses a built-in portfolio, so it cannot go with a table.")
    if settings.simulation.portfolio == "paper" and settings.simulation.world != "direct":
        raise InputError(
            "--portfolio paper gives each driver's risk, but no features for a model to score. "
            "Add --world direct."
        )


def _built_in_table(run: Run) -> str:
    """Write the built-in portfolio, unless it was written before a resume, and return its path."""
    simulation, folder = run.settings.simulation, run.folder.work / "built-in"
    run.log.assume("The portfolio is simulated, and so are its true claims.")
    if simulation.portfolio == "paper":
        run.log.assume(
            "Risk is as concentrated as in the paper, with most claims on 4% of the drivers. "
            "A real book is far flatter, so it would save much less."
        )
    if not run.resumed:
        if simulation.world == "direct":
            parts = true_drivers(simulation.drivers, run.settings.seed, simulation.portfolio)
        else:
            parts = first_year_policies(simulation.drivers, run.settings.seed)
        for number, part in enumerate(parts):
            outputs.write_part(folder, number, [part])
    return folder.url


def _direct_world(
    run: Run, drivers: Table, options: SimulatingOptions, built_in: bool
) -> SimulatedDrivers:
    """Read a drivers table, and load its drivers into the shards."""
    table = (opened := reading.open_drivers(run, drivers)).table
    check_lapse_response(options, "lapse" in table.layout)
    if options.offer.earn_back and "usual_events" not in table.layout:
        raise InputError(
            f"--earn-back: {table.source.name} has no harsh events to count. Add a 'usual_events' "
            "column with each driver's mean number in a year, or name yours with --column "
            "usual_events=NAME. Or give a policy table, and leave out --world direct."
        )
    run.begin(_WORK_PER_BYTE * table.size)
    checked = reading.read_drivers(run, opened, run.folder.work / "drivers")
    return simulating.load_drivers(run.workspace, run.log, checked, options, built_in)


def _telematics_world(
    run: Run, policies: Table, options: SimulatingOptions, built_in: bool
) -> SimulatedDrivers:
    """Read a policy table, train a model on it, and load its latest drivers into the shards."""
    columns, inputs = run.settings.columns, reading.open_policies(run, policies).for_model(None)
    check_lapse_response(options, "lapse" in inputs.policies.layout)
    run.begin(_WORK_PER_BYTE * inputs.size)
    table = reading.read_policies(run, inputs, priced=True)
    # Simulated events are drawn for each driver's own distance, so they are not made rates.
    table = replace(table, policies=replace(table.policies, by_distance={}))
    terms = learning.choose_offer(run, table, None)
    recipe = risk.choose_recipe(run, table, needs_severity=columns.severity is None)
    if not any(feature.harsh for feature in recipe.design.features):
        raise InputError(
            f"{table.name}: has no harsh-event column for discounts to move. Name them with "
            "--harsh NAME, or give a drivers table and --world direct."
        )
    model = risk.train(run, table, recipe, run.results / "model").model
    return simulating.load_policies(run.workspace, run.log, table, model, columns, terms, built_in)
