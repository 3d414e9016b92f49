"""Learning from the history, and writing the drivers table."""

from collections import Counter
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import add_up
from ubi_ray.errors import InputError
from ubi_ray.lapse import notices as lapse_notices
from ubi_ray.model.dynamics import CHANNELS, dose
from ubi_ray.options.groups import (
    ColumnOptions,
    ExperimentOptions,
    LapseOptions,
    ResponseOptions,
    RuleOptions,
    SolverOptions,
)
from ubi_ray.programme.driver_model import DriverModel
from ubi_ray.programme.learning import Behaviour, learn
from ubi_ray.programme.offers import for_offers
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.provenance import Conventions, Provenance, fingerprint
from ubi_ray.runs.sections import Basis, Estimated, OverTime
from ubi_ray.runs.stored_fit import StoredFit
from ubi_ray.stages import messages
from ubi_ray.stages.estimating import findings, offers
from ubi_ray.stages.estimating.calendar import starts_after_latest
from ubi_ray.stages.records import (
    DriversTable,
    Histories,
    PolicyTable,
    ShardHistory,
    carried_by,
)
from ubi_ray.tables import outputs, rating
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.schema import FEATURE, key
from ubi_ray.tables.staging import as_written, id_columns, numbers
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class EstimatingOptions:
    """The options that shape a drivers table."""

    response: ResponseOptions
    lapses: LapseOptions
    columns: ColumnOptions  # for one premium for all
    experiment: ExperimentOptions  # for whether earlier runs supply discounts
    solver: SolverOptions  # for SCIP's time limit
    rules: RuleOptions  # for how far the fitted curve is drawn
    seed: int


class Estimation(NamedTuple):
    """The drivers table, its response in brief, and the evidence for that response."""

    drivers: DriversTable
    estimated: Estimated
    basis: Basis
    over_time: OverTime


class _DriverSums(NamedTuple):
    """Sums over the drivers who were written. They add up over shards."""

    parameters: Floats  # response and persistence, as (2, channels), of those who are covered
    uncovered: Counter[str]  # the others, by the reason
    fingerprint: int


@dataclass(frozen=True)
class _Writing:
    """All that a shard needs to write its drivers."""

    model: DriverModel
    after_latest: bool  # whether the plan starts in the period after the latest
    with_discounts: bool
    premium: float | None
    rated: dict[str, str]
    folder: Location


def nothing_to_learn(name: str) -> InputError:
    """Return the error that table `name` cannot show a response, and none was assumed."""
    return InputError(
        f"{name}: no discount is followed by a score, so the response to discounts cannot be "
        "measured. State one with --assume-response X. The paper takes 1 to 1.5, and up to 3; "
        "at 1.25, a 10% discount cuts claim probability and severity by 12.5% each. "
        "To assume nothing and learn it, give --assume-response 0 and --pilot 100%."
    )


def estimate(
    log: RunLog,
    table: PolicyTable,
    histories: Histories,
    scored_by: StoredModel | None,
    options: EstimatingOptions,
    folder: Location,
) -> Estimation:
    """Learn from the histories, and write a drivers table and what it rests on into `folder`.

    `scored_by` is the model that gave the scores, if one did. The histories are dropped from the
    shards, to make room for the solver.
    """
    tally, calendar, premium = table.tally, table.policies.calendar, options.columns.premium
    with_discounts = "discount" in table.layout or bool(options.experiment.after)
    after_latest = starts_after_latest(table, histories)
    with log.step("estimate", "Estimating each driver's response to discounts"):
        behaviour = _learn(log, table, histories, options)
        for note in (notes := lapse_notices.unused_periods(behaviour.lapses, histories.labels)):
            log.notice(note)
        cautions = lapse_notices.cautions(behaviour.lapses, options.lapses.retention)
        cautions += behaviour.level.cautions(histories.labels, behaviour.uncertainty is not None)
        for text in lapse_notices.assumptions(behaviour.lapses):
            log.assume(text)
        offer_fit, other_kinds = offers.learn(log, table, histories, behaviour.response)
        cautions += other_kinds
        model = replace(behaviour.model, offers=offer_fit)
        writing = _Writing(model, after_latest, with_discounts, premium, table.rated, folder)
        sums = add_up(histories.shards.map(_write_drivers, writing))
        histories.panels.drop()
        histories.shards.drop()
    fit, covered = behaviour.response, tally.latest - sums.uncovered.total()
    response = findings.describe_response(log, fit, sums.parameters / max(covered, 1))
    if premium is not None:
        log.assume(f"The premium is {premium:,.0f} wherever the table gives none (--premium).")
    if gone := tally.drivers - tally.latest - tally.ended:
        log.counts["drivers not in the latest period, not priced"] = gone
    cautions += findings.describe_coverage(log, sums.uncovered, tally.latest)
    calendar = calendar and calendar.starting_at(table.policies.periods - 1 + after_latest)
    periods = (calendar.label(0), histories.labels[-1]) if calendar else ()
    estimated = Estimated(tally.latest, response, *periods)
    findings.state_time_course(log, behaviour, options.response.habituation)
    basis = findings.describe_evidence(log, fit, cautions, options.rules.max_discount)
    timed = histories.over_time(fit.causal.time_course)
    doubt = behaviour.uncertainty and for_offers(
        behaviour.uncertainty, offer_fit, bool(other_kinds)
    )
    uncertainty = asdict(doubt) if doubt else None
    provenance = Provenance(
        sums.fingerprint,
        estimated,
        basis,
        log.assumptions,
        uncertainty,
        calendar,
        notes,
        timed,
        histories.offer,
        offer_fit.uncertainty if offer_fit else None,
        _conventions(table.policies),
    )
    provenance.write(folder)
    _store_fit(model, histories, scored_by, options, folder)
    drivers = DriversTable(folder, carried_by(table.layout, table.rated), estimated_here=True)
    return Estimation(drivers, estimated, basis, timed)


def _conventions(policies: Policies) -> Conventions:
    """Return how a policy table was read."""
    layout, last_day = (
        policies.staged.layout,
        policies.calendar.last_day if policies.calendar else 0,
    )
    dates = {name: role.formats for name, role in layout.prefixed(FEATURE) if role.kind == "date"}
    units = policies.exposure_unit, policies.cover.premium_basis
    others = tuple(name for name in layout.names if name not in layout.roles.values())
    priced_on = int(day) if np.isfinite(day := policies.cover.priced_on) else None
    return Conventions(layout.roles, others, dates, *units, last_day, priced_on)


def _store_fit(
    model: DriverModel,
    histories: Histories,
    scored_by: StoredModel | None,
    options: EstimatingOptions,
    folder: Location,
) -> None:
    """Store all that `quote` needs to estimate a new driver as the table's were."""
    periods = len(histories.labels)
    StoredFit(
        model=model.on_periods(np.arange(periods)),
        periods=periods,
        features=histories.features,
        risk_model=scored_by.as_input().stamp if scored_by else None,
        scored_on=scored_by.design.features if scored_by else (),
        severity=options.columns.severity,
        seed=options.seed,
    ).write(folder)


def _learn(
    log: RunLog, table: PolicyTable, histories: Histories, options: EstimatingOptions
) -> Behaviour:
    """Return the response and lapses to plan with, and give notice of anything passed over."""

    def learnt(response: ResponseOptions) -> Behaviour | None:
        limit = options.solver.time_limit
        return learn(histories.panels, response, options.lapses, histories.timing, limit)

    behaviour = learnt(options.response)
    if behaviour is None and histories.last_run:
        last = histories.last_run.stored
        theirs = last.summary.settings.response
        assumed = {n: getattr(theirs, n) for n in ("assume_response", "assume_persistence")}
        if behaviour := learnt(replace(options.response, **assumed)):
            log.notice(f"No discount has acted yet, so the response is as {last.folder} assumed.")
    if behaviour is None:
        raise nothing_to_learn(table.name)
    for place, _ in behaviour.single_arm_trials:
        log.notice(messages.single_arm_trial(histories.labels[place]))
    if options.response.assume_response is not None and behaviour.response.method != "assumed":
        log.notice("--assume-response was not used: the history can tell, so the fit wins.")
    return behaviour


def _write_drivers(shard: ShardHistory, writing: _Writing) -> _DriverSums:
    """Write a shard's part of the drivers table, and return the sums over its drivers."""
    fit, latest, panel = writing.model.response, shard.latest, shard.panel.take(shard.priced)
    history = shard.offers.take(shard.priced) if shard.offers else None
    found = writing.model.columns(panel, history, writing.after_latest)
    columns = id_columns(latest) | {"premium": numbers(latest, "premium", writing.premium)} | found
    if writing.with_discounts:
        paid = panel.discounts if writing.after_latest else panel.discounts[:-1]
        columns["current_discount"] = paid[-1:].sum(axis=0)
    columns["response_source"] = pa.array(fit.sources(panel), pa.string())
    rules = as_written(latest, ("min_discount", "max_discount", "segment"))
    known = {key(name) for name in columns}
    columns |= {name: column for name, column in rules.items() if key(name) not in known}
    columns |= rating.as_written(latest, writing.rated)
    outputs.write_part(writing.folder, shard.number, [written := pa.table(columns)])
    gaps = fit.coverage.gaps(panel)
    covered = ~np.any(list(gaps.values()), axis=0)
    # The summary states what a 10% discount does, on the portfolio's one curve.
    tenth = np.full(len(latest), 0.1)
    to_one_curve = dose(tenth, found.get("saturation", fit.saturation)) / dose(
        tenth, fit.saturation
    )
    response, persistence = (
        np.array([found[f"{name}_{field}"] for name in CHANNELS])
        for field in ("response", "persistence")
    )
    parameters = np.array([response * to_one_curve, persistence]) @ covered
    uncovered = Counter({str(why): int(which.sum()) for why, which in gaps.items()})
    return _DriverSums(parameters, uncovered, fingerprint(written))
