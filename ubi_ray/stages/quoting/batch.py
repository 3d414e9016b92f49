"""Quoting for a whole table, a bucket at a time, and summing what its offers add to the spend."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.sharded import add_up
from ubi_ray.earnback.bill import BillSums
from ubi_ray.errors import InputError
from ubi_ray.options.parsing import in_money
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.input_order import InputOrder
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import AsRead, Bill, CarriedColumns, Quoted, ReadingDetail, Span
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages import offers
from ubi_ray.stages.quoting import newcomers
from ubi_ray.stages.quoting.loaded_run import LoadedRun, RunToQuote
from ubi_ray.stages.quoting.new_table import NewTable
from ubi_ray.stages.quoting.offering import make_offers
from ubi_ray.stages.records import ReadingOptions, carried_by
from ubi_ray.tables import outputs
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Opened
from ubi_ray.tables.meaning.time_on_cover import basis_notice
from ubi_ray.tables.schema import FEATURE
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location

_IF_ABSENT = {
    "exposure": "each row is taken as a whole period, unless its dates show less",
    "discount": "these drivers are taken to have had no discount",
    "min_discount": "these drivers have no floors of their own",
    "max_discount": "these drivers have no caps of their own",
}


class Quotation(NamedTuple):
    """The sections of a quote's summary."""

    quoted: Quoted
    span: Span
    as_read: AsRead
    carried: CarriedColumns
    bill: Bill | None  # of earn-back offers


class _Counts(NamedTuple):
    """Sums over the drivers who were quoted for. They add up over buckets."""

    drivers: int
    offers: int
    held_out: int
    premium: float


def quote_table(
    workspace: Workspace,
    log: RunLog,
    run: RunToQuote,
    table: Opened,
    options: ReadingOptions,
    cut: bool,
    order: InputOrder,
) -> Quotation:
    """Write plan/ and offers.csv among the results of `order`, and return their figures.

    `cut` says that the table was made from dated rows.
    """
    loaded, folder = run.load(), order.results
    with log.step("quote", f"Quoting for {table.source.name}"):
        staged, receipt = stage(workspace, log, table, "policies", options.files.decimal)
        new = NewTable.of(loaded, staged, receipt, options, cut)
        (folder / "plan").remove()  # a resumed run may have written some
        buckets = workspace.each_bucket(_quote_bucket, run, new, folder / "plan")
        log.accept(findings := Findings.merged([receipt.findings, *(x for x, _ in buckets)]))
        if not (sums := [each for _, each in buckets if each]):
            raise nobody_new(table, findings)
        found = _quotation(loaded, new, *map(add_up, zip(*sums, strict=True)))
        order.note(workspace, staged)
        order.sort("plan")
        offers.OfferSheet(found.carried, found.span, loaded.stored.summary.offer).write(folder)
    for text in notices(findings):
        log.notice(text)
    for text in _assumptions(loaded, new):
        log.assume(text)
    return found


def _assumptions(run: LoadedRun, new: NewTable) -> Iterator[str]:
    """Yield what is taken for granted of the table, and of the run's pilot."""
    policies, layout = new.policies, new.policies.staged.layout
    for role, name in () if new.is_of_drivers else run.conventions.roles.items():
        if role in _IF_ABSENT and role not in layout:
            yield f"The run read {name!r}, which this table lacks, so {_IF_ABSENT[role]}."
    if "exposure" in layout and policies.exposure_unit != 1:
        whole = f"{policies.exposure_unit:g}"
        yield f"As in the run, {layout.name_of('exposure')!r} is {whole} for a whole period."
    if not new.is_of_drivers and (basis := policies.cover.premium_basis) != "period":
        yield basis_notice(layout.name_of("premium"), basis)
    if run.stored.planned.pilot:
        yield "No new driver is drawn for the pilot, whose money the run has spent."


def nobody_new(table: Opened, findings: Findings) -> InputError:
    """Return the error for a table that has no driver to quote for."""
    counts = ((what, findings.counts[what]) for what in (newcomers.IN_THE_RUN, newcomers.GONE))
    said = "".join(f" It has {count:,} {what}." for what, count in counts if count)
    return InputError(f"{table.source.name}: has no new driver to quote for.{said}")


def notices(findings: Findings) -> list[str]:
    """Return what the user should check about who was quoted for."""
    advice = {
        newcomers.IN_THE_RUN: "They are left out.",
        newcomers.GONE: "They are left out.",
        newcomers.LATE: "They get that period's offer all the same, so it is time to plan again.",
    }
    counts = findings.counts
    return [f"The table has {counts[x]:,} {x}. {advice[x]}" for x in advice if counts[x]]


def _quote_bucket(
    bucket: int, run: RunToQuote, new: NewTable, folder: Location
) -> tuple[Findings, tuple[_Counts, BillSums] | None]:
    """Write one bucket's part of the plan, and return its findings and any sums."""
    findings = Findings()
    try:
        found = make_offers(run.load(), new, new.policies.staged.read(bucket), findings)
    except InputError:
        if not findings.faults:  # which are raised together, for all the buckets
            raise
        found = None
    if found is None:
        return findings, None
    outputs.write_part(folder, bucket, [plan := found.plan])
    offered, held = (
        int(np.count_nonzero(numbers(plan, x, 0.0))) for x in ("discount_1", "holdout")
    )
    return findings, (_Counts(len(plan), offered, held, numbers(plan, "premium").sum()), found.bill)


def _quotation(run: LoadedRun, new: NewTable, counts: _Counts, sums: BillSums) -> Quotation:
    """Return the figures of some offers, beside what the run left of its first budget."""
    stored, spend, filed = run.stored, sums.expected, run.stored.planned.filed
    budget = stored.summary.settings.spending.budget[0]
    grown = in_money(budget, counts.premium) - in_money(budget, 0.0)
    left = round(max(stored.budget - stored.forecast, 0.0) + grown, 2)
    over = round(max(spend - left, 0.0), 2)
    quoted = Quoted(
        filed.reason if filed else "shadow_prices",
        counts.offers,
        counts.held_out,
        spend,
        left,
        over,
    )
    span = Span(
        counts.drivers, 1, counts.premium, periods=stored.span.periods and stored.span.periods[:1]
    )
    bill = offers.bill_of(sums, run.bill, spend, 0.0) if stored.summary.offer else None
    layout, labels = new.policies.staged.layout, list(filter(None, new.policies.labels))
    detail = ReadingDetail({}, {}, counts.drivers, labels, counts.drivers)
    as_read = AsRead(layout.roles, [name for name, _ in layout.prefixed(FEATURE)], detail)
    return Quotation(quoted, span, as_read, carried_by(layout, ()), bill)
