"""Reading what the runs named in `--after` paid, and how they drew it."""

from dataclasses import replace

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.errors import InputError
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.stored import StoredRun
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.records import DESIGN, ROUNDED_DISCOUNT, EarlierRun, PolicyTable
from ubi_ray.tables import schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Choices, open_table
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.schema import Role
from ubi_ray.tables.source import Source
from ubi_ray.tables.staging import Staged, numbers

_PLAN = (schema.DRIVER_ID, Role("premium"), Role("discount_1"), Role("pilot", "count"))
_DESIGN = (*_PLAN, *map(Role, DESIGN))
_OFFERS = (schema.DRIVER_ID, Role("usual_events", required=True), Role("usual_distance"))


def read_earlier_runs(
    workspace: Workspace, log: RunLog, table: PolicyTable, stored: list[StoredRun]
) -> list[EarlierRun]:
    """Stage each run in the policies' buckets, and return them in their order on the calendar."""
    found: dict[int, EarlierRun] = {}
    for number, each in enumerate(stored):
        with log.step("read", f"Reading {each.folder}"):
            earlier = _placed(workspace, log, table, _staged(workspace, log, each, number))
        if other := found.get(earlier.place):
            raise InputError(
                f"--after: {other.stored.folder} and {each.folder} both plan period "
                f"{table.policies.labels[earlier.place]}. Name only the one that was paid."
            )
        found[earlier.place] = earlier
    return [found[place] for place in sorted(found)]


def _staged(workspace: Workspace, log: RunLog, stored: StoredRun, number: int) -> EarlierRun:
    """Stage a run's record of its draws, or its plan if it has no such record."""

    def staged(name: str, roles: tuple[Role, ...], purpose: str = "draws") -> Staged:
        opened = open_table(Source.at(stored.folder / name), roles, Choices())
        result, receipt = stage(workspace, log, opened, f"after-{number}-{name}-{purpose}")
        receipt.findings.raise_faults()
        return result

    offers = staged("plan", _OFFERS, "offers") if stored.summary.offer else None
    if "design" in (stored.summary.header.files or ()):
        return EarlierRun(stored, staged("design", _DESIGN), offers=offers)
    drivers = staged("drivers", schema.DRIVERS) if stored.planned.pilot else None
    return EarlierRun(stored, staged("plan", _PLAN), drivers, offers)


def _placed(
    workspace: Workspace, log: RunLog, table: PolicyTable, earlier: EarlierRun
) -> EarlierRun:
    """Return the run with the period of its first discounts found among the table's.

    Raise InputError if it is a run of another book, or if the table lacks that period.
    """
    policies, stored, name = table.policies, earlier.stored, f"--after {earlier.stored.folder}"
    sums = np.sum(workspace.each_bucket(_agreement, policies, earlier), axis=0)
    present, alike, stated, differing = sums
    if present.max() < 0.5 * stored.span.drivers:
        raise InputError(
            f"{name}: only {present.max():,.0f} of its {stored.span.drivers:,} drivers are in any "
            f"one period of {table.name}, so it is a run of another book."
        )
    first = stored.first_period
    if first is None:  # a run of optimize on the user's own drivers table
        agree = np.divide(
            stated - differing, stated, out=np.full(len(stated), 0.5), where=stated > 0
        )
        place = len(agree) - 1 - int(np.argmax(agree[::-1]))
        acts_later = stored.summary.timing == "next"
        place -= acts_later and place == policies.periods - 1 and not stated[place]
        when = policies.labels[max(place, 0)]
        log.notice(f"{name}: does not record its period, so it is taken to be that of {when}.")
    else:
        when = str(first)
        place = policies.labels.index(when) if when in policies.labels else -1
    if place < 0:
        raise InputError(
            f"{name}: its first discounts are for period {when}, and {table.name} has no such "
            "period. Add that period's rows first."
        )
    if (
        "premium" in table.layout
        and alike[max(place - 1, 0) : place + 1].max() < 0.4 * present[place]
    ):
        raise InputError(
            f"{name}: its drivers' premiums are not those of the same ids in {table.name}, so it "
            "is a run of another book."
        )
    if differing[place]:
        log.notice(
            f"{name}: in {when}, {differing[place]:,.0f} drivers were paid a discount other than "
            "the run's. Its pilot and holdout are analysed by what was drawn."
        )
    return replace(earlier, place=place)


def _agreement(bucket: int, policies: Policies, earlier: EarlierRun) -> Floats:
    """Count how far one bucket's rows agree with an earlier run, as (4, periods).

    The counts are the run's drivers who are present, those whose premium matches the run's, those
    whose discount is stated, and those whose discount differs from the run's first one.
    """
    rows = policies.rows(bucket)
    own, places = earlier.rows(bucket, policies.staged, rows, Findings())
    known = places >= 0
    premium, discount = (numbers(own, name)[places[known]] for name in ("premium", "discount_1"))
    paid, periods = rows.numbers("discount")[known], rows.places[known]
    ratios, alike = rows.numbers("premium")[known] / premium, np.ones(len(premium), bool)
    for period in np.unique(periods):
        # All premiums may have been revised together, so they are judged against their median.
        if len(compared := np.flatnonzero((periods == period) & np.isfinite(ratios))):
            usual = np.median(ratios[compared])
            alike[compared] = np.abs(ratios[compared] - usual) <= 0.05 * usual
    terms = np.ones(len(paid)), alike, ~np.isnan(paid), np.abs(paid - discount) > ROUNDED_DISCOUNT
    return np.array([np.bincount(periods, term, policies.periods) for term in terms], float)
