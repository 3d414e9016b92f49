"""Loading a simulation's drivers into the shards, and running each scenario and strategy."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute import progress
from ubi_ray.compute.sharded import Sharded
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.lapse.notices import RESTRICTED
from ubi_ray.options.groups import ColumnOptions
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.sections import Comparison, Simulated, Span
from ubi_ray.runs.workspace import Workspace
from ubi_ray.simulation import comparison, population
from ubi_ray.simulation.closed_loop import Year
from ubi_ray.simulation.effort import REFERENCE_CUT
from ubi_ray.simulation.options import SimulatingOptions
from ubi_ray.simulation.population import Population
from ubi_ray.simulation.scenarios import choose_scenarios, require_expenses
from ubi_ray.simulation.strategies import choose_strategies, describe_adaptive, reprice_flags
from ubi_ray.stages.messages import NO_CONDITION
from ubi_ray.stages.records import DriversTable, PolicyTable
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location

Years = list[list[float]]  # The fields of `Year`, for each year of one strategy and repeat.

_CHOSEN_EFFORT = (
    "Each year, drivers weigh the cost of effort against the share of their stake that they expect "
    f"to earn. That cost is set so that, for a cut of {REFERENCE_CUT:.0%} and with no noise, "
    "events would fall by the response times the stake. The best cut depends on this simulated "
    "cost of effort and on --noise, so try other values of --noise and --response-range."
)


class SimulatedDrivers(NamedTuple):
    """The drivers on their shards, and whether their premiums are the user's own."""

    shards: Sharded[Population]
    own_premiums: bool


def load_drivers(
    workspace: Workspace,
    log: RunLog,
    table: DriversTable,
    options: SimulatingOptions,
    built_in: bool,
) -> SimulatedDrivers:
    """Return the drivers of the direct world, whose true risk a drivers table gives."""
    ids, cut = workspace.pool.shard_ids, options.offer.earn_back
    shards = ids.map_and_keep(population.from_drivers, table.folder, cut)
    if cut:
        log.assume("Claim probability is in proportion to harsh events, and severity is fixed.")
    if cut and not built_in:
        log.assume(
            "The table's 'usual_events' are each driver's true mean, at their present probability. "
            "Its baselines, and any 'earned_base' and 'earned_slope', are not used."
        )
    kept = any(shards.map(lambda own: own.retention.response.any()))
    if kept and options.scenario.lapse_response is None:
        require_expenses(options.lapses, "The table's 'lapse_response'")
    return SimulatedDrivers(shards, own_premiums=not built_in)


def load_policies(
    workspace: Workspace,
    log: RunLog,
    table: PolicyTable,
    model: StoredModel,
    columns: ColumnOptions,
    terms: OfferTerms | None,
    built_in: bool,
) -> SimulatedDrivers:
    """Return the drivers of the telematics world: a policy table's latest, scored by a model.

    `terms` are those of earn-back offers, or None if discounts have no condition.
    """
    if not built_in:
        log.assume(
            "On your table there is no truth but the model: true claims are its scores before "
            "noise."
        )
    if terms and not built_in:
        log.assume("The latest period's harsh events are taken as each driver's true mean.")
    given = table.policies, model, columns.premium, columns.severity, built_in, terms
    shards = workspace.pool.shard_ids.map_and_keep(population.from_policies, *given)
    return SimulatedDrivers(shards, "premium" in table.layout or columns.premium is not None)


def simulate(
    log: RunLog,
    drivers: SimulatedDrivers,
    options: SimulatingOptions,
    file: Location,
    done: Mapping[str, Years],
    save: Callable[[str, Years], None],
) -> tuple[Span, Simulated]:
    """Run every scenario, strategy and repeat, write each year to a CSV file, and compare them.

    Each finished repeat is passed to `save` under a label. Those in `done` are not run again.
    """
    strategies, horizon = choose_strategies(options), options.spending.horizon
    scenarios, repeats = choose_scenarios(options, drivers.own_premiums), options.simulation.repeats
    counts, cut = drivers.shards.map(lambda own: len(own.keys)), options.offer.earn_back
    if "paper" in strategies:
        solves = len(scenarios) * repeats * horizon * (horizon - 1) / 2
        minutes = solves * np.mean(counts) * comparison.seconds_by_algorithm_one() / 60
        log.say(f"The paper's policy is slow: allow up to about {minutes:,.1f} minutes for it.")

    def years_of(name: str, strategy: str, repeat: int) -> Years:
        """Return one repeat's years, from the checkpoint if it has them."""
        years = done.get(label := f"{name} {strategy} {repeat}")
        # An older release's checkpoint has fewer figures, and another `adaptive`.
        if years is None or len(years[0]) != len(Year._fields):
            years = comparison.run_strategy(
                drivers.shards, scenarios[name], strategy, repeat, options
            )
            save(label, years)
        return years

    # Savings are measured against `none`, so it runs whether or not it is shown.
    needed, rows, compared = dict.fromkeys(["none", *strategies]), [], {}
    begun, total = 0, len(scenarios) * len(needed)
    with log.step("simulate", f"Simulating {horizon} years for {sum(counts):,} drivers"):
        for name, scenario in scenarios.items():
            paths = {}
            for strategy in needed:
                with progress.portion(begun / total, (begun := begun + 1) / total):
                    paths[strategy] = np.array(
                        [years_of(name, strategy, k) for k in range(repeats)]
                    )
            rows += comparison.period_rows(name, paths, strategies, cut)
            compared[name] = comparison.compare(scenario, paths, strategies, cut)
    outputs.write_csv([pa.Table.from_pylist(rows)], file)
    log.assume("How drivers respond is set by the scenario, not measured.")
    log.assume(_CHOSEN_EFFORT if cut else NO_CONDITION)
    flags = reprice_flags(options) if "adaptive" in strategies else None
    if flags:
        log.assume(describe_adaptive(options))
    if flags and options.lapses.retention:
        log.assume(RESTRICTED)
    if any(own.premium_kept for each in compared.values() for own in each.policies.values()):
        log.assume("Savings count the premium, net of expenses, of drivers whom discounts keep.")
    return Span(sum(counts), horizon), Simulated(Comparison(compared, flags))
