"""Learning from the history, and writing the drivers table."""

from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.errors import InputError
from ubi_ray.experiment.design import LabelledTrials
from ubi_ray.model.dynamics import CHANNELS, channel_columns
from ubi_ray.programme import cycle
from ubi_ray.programme.learning import Learnt
from ubi_ray.runs import sayings
from ubi_ray.runs.grounds import Grounds, fingerprint
from ubi_ray.runs.run import Run
from ubi_ray.runs.summary import Estimated
from ubi_ray.stages.estimating.leaving import cautions, unused_periods
from ubi_ray.stages.estimating.statements import basis_of, response_of
from ubi_ray.stages.records import Histories, PolicyTable, ShardHistory, carried_by
from ubi_ray.tables import outputs
from ubi_ray.tables.schema import key
from ubi_ray.tables.staging import as_written, id_columns, numbers
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class _Writing:
    """All that a shard needs to write its drivers."""

    learnt: Learnt
    leaving: cycle.Leaving
    advance: bool  # whether the plan starts in the period after the latest
    with_discounts: bool
    premium: float | None
    folder: Location


def nothing_to_learn(name: str) -> InputError:
    """Raised as soon as that is known: from the header, from the rows, or from the scores."""
    return InputError(
        f"{name}: no discount is followed by a score, so the response to discounts cannot be "
        "measured. State one with --assume-response X. The paper takes 1 to 1.5, and up to 3; "
        "at 1.25, a 10% discount cuts next period's probability and severity by 12.5% each. "
        "To assume nothing and learn it, give --assume-response 0 and --pilot 100%."
    )


def estimate(run: Run, table: PolicyTable, histories: Histories) -> None:
    """Write `drivers/`, a part for each bucket."""
    settings, tally, calendar = run.settings, table.tally, table.policies.calendar
    folder = run.results / "drivers"
    with_discounts = "discount" in table.layout or bool(settings.after)
    # A latest period whose discounts are all still blank is the one that the plan starts in.
    advance = not with_discounts or tally.latest_with_discounts > 0
    with run.step("estimate", "Estimating each driver's response to discounts"):
        learnt = _learn(run, table, histories)
        leaving = cycle.who_leaves(histories.panels, learnt, settings.lapse, settings.retention)
        for note in (notes := unused_periods(leaving, histories.labels)):
            run.notice(note)
        beside = cautions(run, leaving, learnt.findings.lapse_effect)
        writing = _Writing(learnt, leaving, advance, with_discounts, settings.premium, folder)
        sums, prints = zip(*histories.shards.map(_write_drivers, writing), strict=True)
        histories.panels.drop()
        histories.shards.drop()
    response = response_of(run, learnt, np.sum(sums, axis=0) / tally.latest)
    if settings.premium is not None:
        run.assume(
            f"The premium is {settings.premium:,.0f} wherever the table gives none (--premium)."
        )
    if gone := tally.drivers - tally.latest:
        run.counts["drivers not in the latest period, not priced"] = gone
    calendar = calendar and calendar.starting_at(table.policies.periods - 1 + advance)
    estimated = Estimated(tally.latest, response, calendar.label(0) if calendar else None)
    basis = basis_of(run, learnt, beside)
    doubt = learnt.uncertainty
    if doubt and leaving.renewals:
        doubt = leaving.renewals.widen(doubt)
    stated = asdict(doubt) if doubt else None
    Grounds(sum(prints), estimated, basis, run.assumptions, stated, calendar, notes).write(folder)
    for section in (estimated, basis, carried_by(table.layout)):
        run.record(section)
    run.finished("estimate")


def _learn(run: Run, table: PolicyTable, histories: Histories) -> Learnt:
    settings = run.settings
    for place, _ in LabelledTrials.of(histories.panels).uniform():
        run.notice(sayings.uniform_trial(histories.labels[place]))
    stated = settings.assume_response, settings.assume_persistence
    learnt = cycle.learn_or_assume(
        histories.panels, *stated, settings.estimator, settings.time_limit or 2.0
    )
    if learnt is None:
        raise nothing_to_learn(table.name)
    if settings.assume_response is not None and learnt.estimator != "assumed":
        run.notice("--assume-response was not used: the history has discounts, so the fit wins.")
    return learnt


def _write_drivers(shard: ShardHistory, writing: _Writing) -> tuple[Floats, int]:
    """Returns the sums of response and persistence by channel, and the drivers' fingerprint."""
    learnt, sums, prints = writing.learnt, np.zeros((2, 2)), 0
    for bucket, latest in shard.latest.items():
        panel = shard.panel.take(shard.priced[bucket])
        found, current = learnt.estimates(panel), panel.discounts[-1]
        columns = id_columns(latest) | {"premium": numbers(latest, "premium", writing.premium)}
        channels = learnt.channels(found, current if writing.advance else None)
        for name, channel in zip(CHANNELS, channels, strict=True):
            columns |= zip(channel_columns(name), map(np.ascontiguousarray, channel), strict=True)
        if learnt.estimator == "pooled":
            columns |= {f"{n}_response_sd": found.response_sd[k] for k, n in enumerate(CHANNELS)}
        if learnt.saturation:
            columns["saturation"] = np.full(len(latest), learnt.saturation)
        columns |= writing.leaving.columns(panel)
        if writing.with_discounts:
            before = panel.discounts[-2] if len(panel.discounts) > 1 else np.zeros(len(latest))
            columns["current_discount"] = np.ascontiguousarray(
                current if writing.advance else before
            )
        columns["response_source"] = pa.array(learnt.sources(panel), pa.string())
        rules = as_written(latest, ("min_discount", "max_discount", "segment"))
        known = {key(name) for name in columns}
        columns |= {name: column for name, column in rules.items() if key(name) not in known}
        outputs.write_part(writing.folder, bucket, [written := pa.table(columns)])
        sums += found.response.sum(axis=1), found.persistence.sum(axis=1)
        prints += fingerprint(written)
    return sums, prints
