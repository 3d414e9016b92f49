"""Loading a drivers table into the shards, ready to solve, and saying what it rests on."""

from dataclasses import dataclass, replace

import numpy as np

from ubi_ray.compute.sharded import Sharded
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.errors import InputError
from ubi_ray.lapse.notices import NO_RATE_KNOWN, RESTRICTED
from ubi_ray.model.panel import ACTS_IN, Timing
from ubi_ray.options.groups import (
    BudgetOptions,
    ExperimentOptions,
    LapseOptions,
    OfferOptions,
    ResponseOptions,
    RuleOptions,
    SolverOptions,
    SubgradientOptions,
)
from ubi_ray.pricing.constraints import Constraints
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.provenance import FILE, FIT_FILE, Provenance
from ubi_ray.runs.sections import Basis, OverTime, Span
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages import messages
from ubi_ray.stages.planning import compiling
from ubi_ray.stages.planning.dealing import start_planning_shards
from ubi_ray.stages.planning.driver_shard import DriverShard
from ubi_ray.stages.planning.offer_terms import choose_terms, describe_terms
from ubi_ray.stages.planning.portfolio_sums import PortfolioSums, sum_up
from ubi_ray.stages.records import DriversTable


@dataclass(frozen=True)
class PricingOptions:
    """The options that define the pricing problem, and how it is solved."""

    spending: BudgetOptions
    rules: RuleOptions
    offer: OfferOptions
    response: ResponseOptions  # for the timing, and any habituation that was stated
    lapses: LapseOptions
    experiment: ExperimentOptions
    solver: SolverOptions
    subgradient: SubgradientOptions
    seed: int


@dataclass(frozen=True)
class Portfolio:
    """The drivers of a table on their shards, with what the coordinator knows of them."""

    table: DriversTable
    shards: Sharded[DriverShard]
    constraints: Constraints
    sums: PortfolioSums
    provenance: Provenance | None  # none for a table of the user's own
    basis: Basis
    over_time: OverTime
    offer: OfferTerms | None  # none if discounts have no condition
    span: Span


def load_portfolio(
    workspace: Workspace, log: RunLog, table: DriversTable, options: PricingOptions
) -> Portfolio:
    """Have each shard read its drivers and apply the constraints, and compile the solver."""
    rules, provenance = options.rules, Provenance.beside(table.folder)
    constraints = Constraints.of(options.spending, rules, options.lapses)
    with log.step("load", "Loading the drivers", quietly=True):
        fingerprinted = bool(provenance or options.experiment.pilot)
        parts = start_planning_shards(workspace, table.folder)
        shards = workspace.pool.shard_ids.map_and_keep(
            DriverShard, parts, constraints, options.seed, fingerprinted
        )
        sums = sum_up(shards, constraints, rules.by_segment)
    if sums.kept and options.lapses.expense_ratio is None:
        raise InputError(
            f"{sums.kept:,} drivers have a 'lapse_response', so give --expense-ratio RATE, the "
            "share of premium that goes on expenses. Without it, keeping a driver has no price."
        )
    if curved := bool(sums.saturating or sums.habituating or sums.kept or sums.earning):
        constraints = Constraints.of(options.spending, rules, options.lapses, curved)
        shards.update(DriverShard.set_constraints, constraints)
    columns = shards.map(lambda shard: shard.labels.column_names)[0]
    offer = choose_terms(options.offer, provenance, columns)
    over_time = _over_time(provenance, "same" if offer else options.response.timing)
    if provenance and provenance.fingerprint != sums.fingerprint:
        log.notice(
            "The drivers table has changed since estimate wrote it, so it is taken as given."
        )
        for name in (FILE, FIT_FILE):
            (table.folder / name).remove()
        provenance, over_time = None, OverTime(over_time.timing, None)
    basis = _state_basis(log, table, provenance, sums, options.response.habituation)
    cautions = describe_terms(log, offer, sums, calibrated=provenance is not None)
    basis = replace(basis, cautions=[*basis.cautions, *cautions])
    for note in provenance.lapse_notes if provenance and options.lapses.lapse is None else ():
        log.notice(note)
    if not shards.map(lambda shard: shard.knows_lapses)[0]:
        log.assume(NO_RATE_KNOWN)
    with log.step("compile", "Compiling the solver, which only a first run does", quietly=True):
        workspace.pool.on_each_node(compiling.finish)
        shards.map(compiling.warm_up, options.solver.method, curved, rules.standing)
    calendar, horizon = provenance and provenance.calendar, constraints.terms.horizon
    labels = [calendar.label(period) for period in range(horizon)] if calendar else None
    lapse = float(np.round(sums.lapses / sums.drivers, 12))
    span = Span(sums.drivers, horizon, sums.premium[0, 0], lapse, labels, curved)
    return Portfolio(table, shards, constraints, sums, provenance, basis, over_time, offer, span)


def _over_time(provenance: Provenance | None, stated: Timing | None) -> OverTime:
    """Return the timing and habituation that a table was estimated with, or else the stated timing.

    Raise InputError if it was estimated with another timing than that.
    """
    if provenance is None:
        return OverTime(stated or "next", None)
    found = provenance.over_time or OverTime("next", None)
    if stated not in (None, found.timing):
        raise InputError(
            f"--timing {stated}: the drivers table was estimated with discounts acting in "
            f"{ACTS_IN[found.timing]}. Run estimate again with --timing {stated}."
        )
    return found


def _state_basis(
    log: RunLog,
    table: DriversTable,
    provenance: Provenance | None,
    sums: PortfolioSums,
    habituation: float | None,
) -> Basis:
    """Return the evidence for the table's responses, and log the assumptions behind them.

    `habituation` is the one that the user gave, in place of the table's.
    """
    basis = provenance.basis if provenance else Basis("assumed", [])
    if provenance:
        for text in provenance.assumptions:
            if habituation is None or text != messages.NO_HABITUATION_KNOWN:
                log.assume(text)
    elif (count := sums.assumed[0]) and not table.estimated_here:
        share = f" This holds for {count:,.0f} of the drivers." if count < sums.drivers else ""
        log.assume(messages.assumed_response(*sums.assumed[1:].reshape(2, 2) / count) + share)
    if habituation is not None:
        log.assume(messages.stated_habituation(habituation))
    if sums.kept:
        basis = replace(basis, cautions=list(dict.fromkeys([*basis.cautions, RESTRICTED])))
    return basis
