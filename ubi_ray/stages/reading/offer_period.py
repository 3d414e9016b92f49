"""Reading from a policy table the one period for which a run's offers were made.

The whole table is first read as any other, to find its roles and its calendar. Only the rows of the
offers' period are then held to the rules, and more strictly than a model's features are: a count
that cannot be read would otherwise cost a driver their reward.
"""

from calendar import monthrange
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.errors import InputError
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.provenance import Provenance
from ubi_ray.runs.stored import StoredOffers
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.reading.like_a_run import with_the_runs_choices
from ubi_ray.stages.reading.opening import Inputs, open_inputs
from ubi_ray.stages.reading.role_detection import stage_policies
from ubi_ray.stages.records import OfferPeriod, ReadingOptions
from ubi_ray.tables import cells, days, periods
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Column, Layout, Opened, named, spelt
from ubi_ray.tables.meaning.evidence import Evidence
from ubi_ray.tables.meaning.roles import exposure_unit, unit_notice
from ubi_ray.tables.period_labels import PeriodError
from ubi_ray.tables.periods import Calendar
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.schema import FEATURE, PART, Role, key
from ubi_ray.tables.source import Piece, Source, filter_rows
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.text_files import Batch

_DECIDE_PAYMENT = ("driver_id", "period", "exposure", "end_date", "cancel_date")
_USED = (*_DECIDE_PAYMENT, "start_date", "distance", "discount", "premium")
_RULE = "must be a number that is not negative. Correct it, or leave it blank if there is no data."
_EXCERPT_ROWS = 2000
_MOST_NAMED = 12  # periods listed in a message


def open_as_the_run_did(
    source: Source, trips: Source | None, options: ReadingOptions, stored: StoredOffers
) -> Inputs:
    """Open policies and any trips with the run's choices, for the columns that decide payment."""
    options, as_read = (
        with_the_runs_choices(source, trips, options, stored, _USED),
        stored.summary.as_read,
    )
    if (inputs := open_inputs(source, None, options, trips)).is_dated:
        return _only_for_payment(inputs, stored.summary.offer)
    # What the run took for a feature is not to be given a role now, whatever its values look like.
    features = replace(options.features, features=as_read.features if as_read else ())
    return replace(inputs, options=replace(options, features=features), kinds={})


def _only_for_payment(inputs: Inputs, terms: OfferTerms | None) -> Inputs:
    """Return dated inputs set to be cut with only the columns that decide payment."""
    options = inputs.options
    harsh = (terms.harsh if terms else ()) or options.features.harsh
    dates = replace(options.dates, premium_basis=options.dates.premium_basis or "row")
    options = replace(options, features=replace(options.features, harsh=harsh), dates=dates)
    if terms and not inputs.trips:
        raise InputError(
            f"{inputs.name}: the offers are earned by driving, and dated policies record none. "
            "Give the period's trips with --trips."
        )
    return replace(inputs, options=options, kinds={})


def terms_to_pay_on(inputs: Inputs, terms: OfferTerms | None) -> OfferTerms | None:
    """Return the offer's terms, with the table's columns of harsh events named.

    Raise InputError if `--harsh` contradicts the offer, or if the table lacks a column for it.
    """
    stated, names = inputs.options.features.harsh, named(inputs.policies.first.names)
    if terms is None:
        return None
    if terms.harsh and stated and set(map(key, stated)) != set(map(key, terms.harsh)):
        raise InputError(
            f"--harsh {', '.join(stated)}: the offers were made on {', '.join(terms.harsh)}, and "
            "must be paid on the same. Leave --harsh out."
        )
    harsh = terms.harsh or tuple({key(name): name for name in stated}.values()) or _by_name(names)
    if not harsh:
        raise InputError(
            f"{inputs.name}: the run does not say which columns count harsh events, and none is "
            "named like one. Give --harsh NAME for each column that the usual rates were made of."
        )
    if missing := [name for name in harsh if key(name) not in map(key, names)]:
        raise InputError(
            f"{inputs.name}: has no column {' or '.join(map(repr, missing))}. The offers are paid "
            f"on the sum of {', '.join(harsh)}. The table has: {', '.join(names[:60])}."
        )
    if terms.per_distance and not inputs.has("distance"):
        raise InputError(
            f"{inputs.name}: has no 'distance' column, and the offers are by distance. Add it, or "
            "name yours with --column distance=NAME."
        )
    return replace(terms, harsh=harsh)


def _by_name(names: Sequence[str]) -> tuple[str, ...]:
    """Return the columns that training would take for harsh events, going by their names."""
    from ubi_ray.risk.trained import names_harsh_events  # late, since it loads XGBoost

    return tuple(filter(names_harsh_events, names))


def read_offer_period(
    workspace: Workspace,
    log: RunLog,
    inputs: Inputs,
    stored: StoredOffers,
    terms: OfferTerms | None,
    for_period: str | None,
) -> OfferPeriod:
    """Stage the rows of the period of a run's first offers, or raise InputError on their faults."""
    order = inputs.options.files.date_order
    with log.step("read", f"Reading {inputs.name}"):
        whole = stage_policies(workspace, log, inputs).policies
        source, layout, calendar = whole.staged.source, whole.staged.layout, whole.calendar
        if "driver_id" not in layout:
            raise InputError(
                f"{inputs.name}: has no 'driver_id' column to match the offers on. Name it with "
                "--column driver_id=NAME."
            )
        wanted = _wanted_period(stored, for_period, order)
        label = 1 if wanted is None else wanted
        if calendar:
            place = _place(inputs.name, calendar, wanted, order)
            label = calendar.label(place)
            labels = tuple(text for text, own in calendar.places.items() if own == place)
            source = _OnePeriod(**vars(source), column=layout.column_of("period"), labels=labels)
        strict = _strict(layout, terms, inputs.policies.layout)
        table = Opened(source, whole.staged.pieces, strict)
        decimal = inputs.options.files.decimal
        staged, receipt = stage(workspace, log, table, "period", decimal, _EXCERPT_ROWS)
        del receipt.findings.counts["rows of period read"]
        receipt.findings.counts["rows in the period"] = staged.rows_before[-1]
        log.accept(receipt.findings)
    # The period's rows may come from another export than the rest, so they show their own unit.
    seen = Evidence(staged, staged.in_order(receipt.excerpt.tables), ())
    if (unit := exposure_unit(seen, numbers(seen.table, "exposure"), calendar)) != 1:
        if unit > 1:
            unit = _days_in(label, _run_calendar(stored) or calendar) or unit
        log.notice(unit_notice(layout.name_of("exposure"), unit))
    label = label if stored.first_period is None else stored.first_period
    policies = Policies(staged, calendar, exposure_unit=unit, cover=whole.cover)
    return OfferPeriod(policies, label, terms)


@dataclass(frozen=True, kw_only=True)
class _OnePeriod(Source):
    """A table without the rows of other periods. A row with a blank period stays, to be refused."""

    column: Column  # of the period
    labels: tuple[str, ...]  # every way in which the table spells the period

    def batches(
        self, piece: Piece, findings: Findings, whole: bool = False, only: Collection[str] = ()
    ) -> Iterator[Batch]:
        wanted, (name, role) = pa.array([*self.labels, None], pa.string()), self.column
        for batch in super().batches(piece, findings, whole, only):
            raw = batch.by_key().get(key(name))
            if raw is None:  # which staging reports
                yield batch
                continue
            labels = cells.to_text(days.local_dates(raw, role.clock), role, False, lambda *_: None)
            yield filter_rows(batch, pc.is_in(labels, wanted).to_numpy(zero_copy_only=False))


def _strict(layout: Layout, terms: OfferTerms | None, as_opened: Layout) -> Layout:
    """Return a layout in which a bad cell is a fault in just the columns that decide payment.

    The others are still read, since they show the decimal mark and tell parts from repeats. The
    distance comes from the layout `as_opened`, since the reader disowns one that is all blank.
    """
    driving = []
    if terms:
        driving = [(spelt(name, layout.names)[0], FEATURE + name) for name in terms.harsh]
        driving += [(as_opened.name_of("distance"), "distance")] * terms.per_distance
    columns = [Column(name, Role(role, low=0, rule=_RULE)) for name, role in driving]
    for name, role in layout.columns:
        if role.name not in dict(driving).values():
            decides = role.name in _DECIDE_PAYMENT or role.name.startswith(PART)
            columns.append(Column(name, replace(role, lenient=not decides)))
    return replace(layout, columns=tuple(columns))


def _run_calendar(stored: StoredOffers) -> Calendar | None:
    """Return the run's own calendar, on which its first period is number 0, if it kept one."""
    provenance = Provenance.beside(stored.folder / "drivers")
    return provenance.calendar if provenance else None


def _wanted_period(stored: StoredOffers, stated: str | None, order: str | None) -> int | str | None:
    """Return the label to look for, or None if neither the run nor the user gives one.

    A `stated` label may spell the run's own period another way, but may not be another period.
    """
    recorded = stored.first_period
    if stated is None:
        return recorded
    try:
        own = _run_calendar(stored) or periods.calendar([str(recorded or stated)], order)
        place = own.locate([stated], order)[stated]
    except PeriodError as error:
        raise InputError(f"--for-period {stated}: {error}") from None
    if recorded is not None and place != 0:
        raise InputError(
            f"--for-period {stated}: the offers of {stored.folder} are for period {recorded}. "
            "Leave --for-period out, or name another run."
        )
    return stated


def _place(table: str, calendar: Calendar, wanted: int | str | None, order: str | None) -> int:
    """Return the place of the `wanted` period, or of the only one, among those that have rows."""
    present = {str(calendar.label(place)): place for place in sorted(set(calendar.places.values()))}
    listed = ", ".join([*["…"] * (len(present) > _MOST_NAMED), *list(present)[-_MOST_NAMED:]])
    if wanted is None:
        if len(present) == 1:
            return 0
        raise InputError(
            f"{table}: has the periods {listed}, and the run does not record which its offers were "
            "for. Name it with --for-period LABEL."
        )
    known = calendar.places | present
    for spelling in (str(wanted), str(periods.calendar([str(wanted)], order).label(0))):
        if spelling in known:
            return known[spelling]
    raise InputError(
        f"{table}: has no rows for period {wanted}, which the offers are for. It has: {listed}. "
        "Add that period's rows once its driving is in."
    )


def _days_in(label: int | str, calendar: Calendar | None) -> float | None:
    """Return the days of a whole period, or None if there is no calendar.

    A named month or quarter has its own number, so that all of February earns a whole reward.
    """
    if calendar is None:
        return None
    own = periods.calendar([str(label)], "dmy")
    if calendar.unit != "month" or own.unit != "month" or calendar.style == "date":
        return calendar.days
    spanned = (divmod(own.first + k, 12) for k in range(calendar.step))
    return sum(monthrange(year, month + 1)[1] for year, month in spanned)
