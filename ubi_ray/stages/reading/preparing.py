"""Preparing the period table from dated policies, claims and trips."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Ints
from ubi_ray.compute.sharded import add_up
from ubi_ray.errors import InputError
from ubi_ray.runs.buckets import deal, mark_of
from ubi_ray.runs.input_order import InputOrder
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import Prepared
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.reading import delays, preparation
from ubi_ray.stages.reading.opening import Inputs, open_inputs
from ubi_ray.stages.reading.sampled import obeyed, stage_claims, stage_rows
from ubi_ray.tables import outputs
from ubi_ray.tables.cover import end_dates
from ubi_ray.tables.dated import trips as dated_trips
from ubi_ray.tables.dated.period_rows import ByPeriod, DatedTables
from ubi_ray.tables.dated.terms import Periods, PolicyTerms
from ubi_ray.tables.dated.trips import StagedTrips
from ubi_ray.tables.days import iso
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.meaning import term_conventions, time_on_cover
from ubi_ray.tables.schema import key
from ubi_ray.tables.source import Source
from ubi_ray.tables.staging import Receipt, Staged, numbers
from ubi_ray.tables.storage import Location

TABLE = "policies"  # the name of the period table's folder
_SAMPLE_TRIPS = 20_000


class _Bucket(NamedTuple):
    """What writing one bucket's rows found. It has only findings if there were faults."""

    findings: Findings
    by_period: ByPeriod | None = None
    odd_cells: tuple[Ints, Ints] | None = None  # the blank and negative cells of each trip column


def prepare(
    workspace: Workspace, log: RunLog, inputs: Inputs, order: InputOrder, priced: bool
) -> Prepared:
    """Write the period table among the results of `order`, and return what it holds.

    If it is to be `priced`, the policies that are in force must have what pricing needs.
    """
    length, said = inputs.options.dates.period, set[str]()
    with log.step("prepare", f"Cutting {inputs.name} by {length}"):
        tables, findings = _staged(workspace, log, _with_own_features(inputs), said)
        if priced:
            tables = replace(tables, needed=inputs.needed_for_pricing(tables.terms.layout))
        (folder := order.results / TABLE).remove()  # a resumed run may have written some
        buckets = workspace.each_bucket(_write_bucket, tables, folder)
        findings = Findings.merged([findings, *(each.findings for each in buckets)])
        findings.raise_faults()
        by_period = add_up([each.by_period for each in buckets if each.by_period])
        if not by_period.drivers.any():
            raise InputError(
                f"{inputs.name}: no policy had begun by {iso(tables.periods.as_of)}. Check --as-of."
            )
        order.note(workspace, tables.terms)
        order.sort(TABLE)
        if tables.trips:
            tables.trips.folder.remove()
    odd_cells = np.sum([each.odd_cells for each in buckets if each.odd_cells], axis=0)
    findings.notices |= said | preparation.notices(tables, findings, by_period, odd_cells)
    log.accept(findings)
    for text in preparation.assumptions(tables):
        log.assume(text)
    return preparation.described(tables, by_period)


def prepared_inputs(inputs: Inputs, folder: Location) -> Inputs:
    """Return the period table that `prepare` wrote in `folder`, to be read in place of `inputs`."""
    options = inputs.options
    columns = replace(options.columns, column={}, ignore=(), claims=None, trips=None)
    dates = replace(options.dates, period=None, as_of=None, premium_basis="period")
    files = replace(options.files, decimal="point")
    source = Source.at(folder / TABLE, name=f"the periods of {inputs.name}")
    own = open_inputs(source, None, replace(options, columns=columns, dates=dates, files=files))
    return replace(inputs, policies=own.policies, claims=None, trips=None, options=own.options)


def _with_own_features(inputs: Inputs) -> Inputs:
    """Return the inputs with only the policies' own columns among any features that are named.

    The others come from the trips, and are looked for once the period table has been written.
    """
    table = inputs.policies
    own = {key(prefix + name): name for prefix in ("policy_", "") for name in table.layout.names}
    rated = [own[key(name)] for name in table.choices.rated if key(name) in own]
    table = replace(table, choices=replace(table.choices, rated=rated))
    inputs = replace(inputs, policies=table)
    if inputs.kinds is not None:
        kinds = {own[key(name)]: kind for name, kind in inputs.kinds.items() if key(name) in own}
        return replace(inputs, kinds=kinds)
    allowed = [own[key(name)] for name in table.choices.allowed if key(name) in own]
    if table.choices.allowed and not allowed:
        return replace(inputs, kinds={})
    return replace(inputs, policies=replace(table, choices=replace(table.choices, allowed=allowed)))


def _staged(
    workspace: Workspace, log: RunLog, inputs: Inputs, said: set[str]
) -> tuple[DatedTables, Findings]:
    """Stage the three tables, and settle the date of the extract and how the terms are written."""
    options, layout = inputs.options, inputs.policies.layout
    if "probability" in layout and options.dates.period != "year":
        raise InputError(
            f"{inputs.name}, column {layout.name_of('probability')!r}: is a chance of claiming in "
            f"a time that is not stated, so it cannot be cut by {options.dates.period}. Leave it "
            "out with --ignore, or give --period year if it is for a year."
        )
    inputs, seen, receipt = stage_rows(workspace, log, inputs, said)
    while ruling := time_on_cover.find_status(seen) or term_conventions.find_end_column(seen):
        inputs = replace(inputs, policies=obeyed(inputs.policies, [ruling], said))
        inputs, seen, receipt = stage_rows(workspace, log, inputs, said)
    findings = receipt.findings
    findings.counts["rows of dated policies read"] = findings.counts.pop("rows of policies read")
    claims, trips, latest = None, None, dict[str, float]()
    if inputs.claims:
        _, theirs, more = stage_claims(workspace, log, inputs, seen, receipt, said)
        claims, findings = theirs.staged, Findings.merged([findings, more.findings])
        claim_dates = delays.claim_dates(workspace, claims)
        latest["claim"] = claim_dates.latest
    findings.raise_faults()  # before the trips, which take the longest
    conventions = term_conventions.find_ends(seen, said)
    if inputs.trips:
        trips, more = _stage_trips(workspace, log, inputs, said)
        (findings := Findings.merged([findings, more.findings])).raise_faults()
        latest["trip"] = more.latest_day
    if (as_of := options.as_of) is None:
        as_of = _as_of_shown(inputs.name, _latest_dates(workspace, seen.staged) | latest, said)
    said |= preparation.notices_on_staleness(latest, as_of, findings)
    own = PolicyTerms.of(seen.table, conventions)
    if not claims:
        until = time_on_cover.last_day_of_claims(own.table, own.first, own.last, as_of, said)
        conventions = replace(conventions, claims_until=until)
    if "premium" in layout:
        if (basis := options.dates.premium_basis) is None:
            basis = term_conventions.premium_basis(seen, own, conventions, as_of)
            log.assume(time_on_cover.basis_notice(layout.name_of("premium"), basis))
        conventions = replace(conventions, premium_basis=basis)
    pattern = delays.reporting_pattern(workspace, claims, claim_dates, as_of) if claims else None
    periods = Periods(str(options.dates.period), as_of)
    return DatedTables(seen.staged, claims, trips, periods, conventions, pattern), findings


def _stage_trips(
    workspace: Workspace, log: RunLog, inputs: Inputs, said: set[str]
) -> tuple[StagedTrips, Receipt]:
    """Stage the trips into partitions, and settle what makes one a repeat."""
    assert inputs.trips
    opened = dated_trips.to_be_summed(inputs.trips.opened(None), inputs.options.features.harsh)
    partitions = dated_trips.partition_count(opened.size, workspace.buckets)
    folder, mark = workspace.scratch / "trips", mark_of(inputs.options.files.decimal)
    trips = StagedTrips(*opened, folder, partitions, mark, _SAMPLE_TRIPS)
    if not trips.summed:
        raise InputError(
            f"{opened.source.name}: has no column of numbers to sum, such as 'distance' or a count "
            "of harsh events."
        )
    trips, receipt = deal(workspace, log, trips)
    return trips.judged_by(receipt.excerpt.tables, said), receipt


def _latest_dates(workspace: Workspace, terms: Staged) -> dict[str, float]:
    """Return the latest start and the latest end of any term, or NaN if none has an end."""
    starts, ends = np.fmax.reduce(workspace.each_bucket(_latest_of_bucket, terms))
    return {"start": starts, "end": ends}


def _latest_of_bucket(bucket: int, terms: Staged) -> list[float]:
    table = terms.read(bucket, features=False)
    days = numbers(table, "start_date"), end_dates(table)
    return [np.fmax.reduce(each, initial=np.nan) for each in days]


def _as_of_shown(table: str, latest: dict[str, float], said: set[str]) -> int:
    """Return the day of the extract if the data show it, and otherwise raise InputError.

    They show it if the latest claim or trip falls on the same day as the `latest` of another kind.
    """
    last_event = np.fmax.reduce([latest.get(kind, np.nan) for kind in ("claim", "trip")])
    if Counter(latest.values())[last_event] >= 2:
        said.add(
            f"The data end on {iso(last_event)}, so the policies in force on that day are the "
            "current ones. If the extract is of another day, give --as-of."
        )
        return int(last_event)
    shown = ", ".join(f"{kind} {iso(day)}" for kind, day in latest.items() if day > 0)
    raise InputError(
        f"{table}: which policies are in force depends on the date of the extract, and the data "
        f"leave it open. Their latest dates are: {shown}. Give the last day that the extract "
        "covers with --as-of DATE."
    )


def _write_bucket(bucket: int, tables: DatedTables, folder: Location) -> _Bucket:
    """Write one bucket's part of the period table, unless its rows have faults."""
    findings = Findings()
    if (written := tables.period_rows(bucket, findings)) is None:
        return _Bucket(findings)
    outputs.write_part(folder, bucket, [written.table])
    sums = written.sums
    return _Bucket(findings, written.by_period, sums and (sums.blanks, sums.negatives))
