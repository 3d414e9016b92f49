"""Learning from the history, and writing the drivers table."""

from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.errors import InputError
from ubi_ray.experiment.propensity import LabelledTrials
from ubi_ray.lapse import notices as lapse_notices
from ubi_ray.model.dynamics import CHANNELS, channel_columns
from ubi_ray.options.groups import (
    ColumnOptions,
    ExperimentOptions,
    LapseOptions,
    ResponseOptions,
    RuleOptions,
    SolverOptions,
)
from ubi_ray.programme.learning import Behaviour, learn
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.provenance import Provenance, fingerprint
from ubi_ray.runs.sections import Basis, Estimated
from ubi_ray.stages import messages
from ubi_ray.stages.estimating.findings import describe_evidence, describe_response
from ubi_ray.stages.records import DriversTable, Histories, PolicyTable, ShardHistory, carried_by
from ubi_ray.tables import outputs
from ubi_ray.tables.schema import key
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


class Estimation(NamedTuple):
    """The drivers table, its response in brief, and the evidence for that response."""

    drivers: DriversTable
    estimated: Estimated
    basis: Basis


@dataclass(frozen=True)
class _Writing:
    """All that a shard needs to write its drivers."""

    behaviour: Behaviour
    advance: bool  # whether the plan starts in the period after the latest
    with_discounts: bool
    premium: float | None
    folder: Location


def nothing_to_learn(name: str) -> InputError:
    """Return the error that table `name` cannot show a response, and none was assumed."""
    return InputError(
        f"{name}: no discount is followed by a score, so the response to discounts cannot be "
        "measured. State one with --assume-response X. The paper takes 1 to 1.5, and up to 3; "
        "at 1.25, a 10% discount cuts next period's probability and severity by 12.5% each. "
        "To assume nothing and learn it, give --assume-response 0 and --pilot 100%."
    )


def estimate(
    log: RunLog,
    table: PolicyTable,
    histories: Histories,
    options: EstimatingOptions,
    folder: Location,
) -> Estimation:
    """Learn from the histories, and write a drivers table and its provenance into `folder`.

    The histories are dropped from the shards, to make room for the solver.
    """
    tally, calendar, premium = table.tally, table.policies.calendar, options.columns.premium
    with_discounts = "discount" in table.layout or bool(options.experiment.after)
    # A latest period whose discounts are all still blank is the one that the plan starts in.
    advance = not with_discounts or tally.latest_with_discounts > 0
    with log.step("estimate", "Estimating each driver's response to discounts"):
        behaviour = _learn(log, table, histories, options)
        for note in (notes := lapse_notices.unused_periods(behaviour.lapses, histories.labels)):
            log.notice(note)
        cautions = lapse_notices.cautions(behaviour.lapses, options.lapses.retention)
        for text in lapse_notices.assumptions(behaviour.lapses):
            log.assume(text)
        writing = _Writing(behaviour, advance, with_discounts, premium, folder)
        sums, prints = zip(*histories.shards.map(_write_drivers, writing), strict=True)
        histories.panels.drop()
        histories.shards.drop()
    response = describe_response(log, behaviour.response, np.sum(sums, axis=0) / tally.latest)
    if premium is not None:
        log.assume(f"The premium is {premium:,.0f} wherever the table gives none (--premium).")
    if gone := tally.drivers - tally.latest:
        log.counts["drivers not in the latest period, not priced"] = gone
    calendar = calendar and calendar.starting_at(table.policies.periods - 1 + advance)
    estimated = Estimated(tally.latest, response, calendar.label(0) if calendar else None)
    basis = describe_evidence(log, behaviour.response, cautions, options.rules.max_discount)
    uncertainty = asdict(behaviour.uncertainty) if behaviour.uncertainty else None
    provenance = Provenance(
        sum(prints), estimated, basis, log.assumptions, uncertainty, calendar, notes
    )
    provenance.write(folder)
    drivers = DriversTable(folder, carried_by(table.layout), estimated_here=True)
    return Estimation(drivers, estimated, basis)


def _learn(
    log: RunLog, table: PolicyTable, histories: Histories, options: EstimatingOptions
) -> Behaviour:
    """Return the response and lapses to plan with, and give notice of anything passed over."""
    for place, _ in LabelledTrials.of(histories.panels).single_arm_trials():
        log.notice(messages.single_arm_trial(histories.labels[place]))
    behaviour = learn(histories.panels, options.response, options.lapses, options.solver.time_limit)
    if behaviour is None:
        raise nothing_to_learn(table.name)
    if options.response.assume_response is not None and behaviour.response.method != "assumed":
        log.notice("--assume-response was not used: the history has discounts, so the fit wins.")
    return behaviour


def _write_drivers(shard: ShardHistory, writing: _Writing) -> tuple[Floats, int]:
    """Write a shard's parts of the drivers table, and return two sums over its drivers.

    The first is of response and persistence, as (2, channels). The second is their fingerprint.
    """
    fit, sums, prints = writing.behaviour.response, np.zeros((2, 2)), 0
    for bucket, latest in shard.latest.items():
        panel = shard.panel.take(shard.priced[bucket])
        found, current = fit.estimates(panel), panel.discounts[-1]
        columns = id_columns(latest) | {"premium": numbers(latest, "premium", writing.premium)}
        channels = fit.channels(found, current if writing.advance else None)
        for name, channel in zip(CHANNELS, channels, strict=True):
            columns |= zip(channel_columns(name), map(np.ascontiguousarray, channel), strict=True)
        if fit.method == "pooled":
            columns |= {f"{n}_response_sd": found.response_sd[k] for k, n in enumerate(CHANNELS)}
        if fit.saturation:
            columns["saturation"] = np.full(len(latest), fit.saturation)
        columns |= writing.behaviour.lapses.columns(panel)
        if writing.with_discounts:
            before = panel.discounts[-2] if len(panel.discounts) > 1 else np.zeros(len(latest))
            columns["current_discount"] = np.ascontiguousarray(
                current if writing.advance else before
            )
        columns["response_source"] = pa.array(fit.sources(panel), pa.string())
        rules = as_written(latest, ("min_discount", "max_discount", "segment"))
        known = {key(name) for name in columns}
        columns |= {name: column for name, column in rules.items() if key(name) not in known}
        outputs.write_part(writing.folder, bucket, [written := pa.table(columns)])
        sums += found.response.sum(axis=1), found.persistence.sum(axis=1)
        prints += fingerprint(written)
    return sums, prints
