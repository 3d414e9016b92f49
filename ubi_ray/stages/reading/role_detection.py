"""Staging policies and claims, until their values agree with the roles that they were given."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ubi_ray.errors import InputError
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.reading import delays
from ubi_ray.stages.reading.opening import Inputs
from ubi_ray.stages.reading.sampled import obeyed, stage_claims, stage_rows
from ubi_ray.stages.records import ReadingOptions
from ubi_ray.tables import periods
from ubi_ray.tables.cover import YEAR_DAYS, Cover, spans
from ubi_ray.tables.days import iso
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.meaning import (
    discount_leakage,
    outcome_leakage,
    roles,
    soundness,
    time_on_cover,
)
from ubi_ray.tables.meaning.evidence import Evidence
from ubi_ray.tables.period_labels import PeriodError
from ubi_ray.tables.periods import Calendar
from ubi_ray.tables.policies import Policies, Rows
from ubi_ray.tables.staging import KEY, Receipt, Staged, numbers


class StagedPolicies(NamedTuple):
    """Policies whose roles are settled, with what was found on the way."""

    inputs: Inputs  # with the roles that were found by their values
    policies: Policies
    findings: Findings
    verdicts: outcome_leakage.Verdicts  # on features that may give the outcome away


def stage_policies(
    workspace: Workspace, log: RunLog, inputs: Inputs, priced: bool = False
) -> StagedPolicies:
    """Stage the tables, and again for as long as their values show that a role was misread.

    If the policies are to be `priced`, it must also be plain which of them are in force.
    """
    said: set[str] = set()
    while True:
        inputs, seen, receipt = stage_rows(workspace, log, inputs, said)
        seen, policies = _on_calendar(seen, receipt, inputs.options)
        rows = policies.rows_of(seen.table, None, Findings())
        ruling = roles.find_misnamed(seen, rows) or roles.find_id(seen, rows)
        if ruling := ruling or roles.find_period(seen, rows):
            inputs = replace(inputs, policies=obeyed(inputs.policies, [ruling], said))
            continue
        findings, claims = [receipt.findings], None
        if inputs.claims:
            given, theirs, more = stage_claims(workspace, log, inputs, seen, receipt, said)
            inputs, claims = replace(inputs, claims=given), theirs.table
            policies = _with_claims(workspace, policies, theirs.staged, more, inputs.options)
            findings.append(more.findings)
            whole = seen.table[KEY].to_numpy() < more.excerpt.ceiling
            seen = replace(seen, table=seen.table.filter(whole))
        unit = roles.exposure_unit(seen, numbers(seen.table, "exposure"), policies.calendar)
        blanks_are_none = time_on_cover.blanks_mean_no_claim(seen)
        policies = replace(policies, exposure_unit=unit, blanks_are_none=blanks_are_none)
        rows = policies.rows_of(seen.table, claims, Findings())
        if unreported := soundness.unreported_periods(rows):
            policies = replace(policies, unreported=unreported)
            rows = policies.rows_of(seen.table, claims, Findings())
        years = policies.periods * policies.days / YEAR_DAYS
        ruling = roles.find_exposure(seen, rows) or time_on_cover.find_ending(seen, rows, years)
        if ruling := ruling or outcome_leakage.find_observed_score(seen, rows):
            inputs = replace(inputs, policies=obeyed(inputs.policies, [ruling], said))
            continue
        soundness.check_rows_are_drivers(seen, rows, unit, policies.days)
        if priced or inputs.scores_suffice:
            policies = _with_premium_basis(seen, rows, policies, inputs.options, said)
        if priced and policies.cover.as_of is None:
            day = time_on_cover.day_to_price_on(seen, rows, policies.calendar)
            policies = replace(policies, cover=replace(policies.cover, priced_on=day))
        rows = policies.rows_of(seen.table, claims, Findings())
        joined = rows.joined()
        said |= _notices(policies) | soundness.check_own_periods(seen, joined)
        said |= soundness.check_units(joined) | soundness.check_latest_features(seen, joined)
        verdicts = outcome_leakage.judge_features(seen, joined, rows)
        verdicts.unfit.update(discount_leakage.recording_features(seen, joined))
        verdicts.unfit.update(time_on_cover.marks_of_an_ending(seen, joined, policies.periods - 1))
        found = Findings.merged([*findings, Findings(notices=said)])
        return StagedPolicies(inputs, policies, found, verdicts)


def _notices(policies: Policies) -> set[str]:
    """Return what the user should know of how the exposure and the claims were read."""
    layout, said = policies.staged.layout, set()
    if policies.exposure_unit != 1:
        said.add(roles.unit_notice(layout.name_of("exposure"), policies.exposure_unit))
    if policies.unreported:
        when = ", ".join(policies.labels[place] for place in policies.unreported)
        said.add(f"Next to no claims are on record in {when}, so they are taken as not known.")
    if policies.blanks_are_none:
        name = layout.name_of("claim_count")
        said.add(f"{name!r} is often blank and never 0, so a blank is taken as no claim.")
    return said


def _with_premium_basis(
    seen: Evidence, rows: Rows, policies: Policies, options: ReadingOptions, said: set[str]
) -> Policies:
    """Return the policies with what their premium pays for, which is `said` if it was found."""
    layout, basis = seen.staged.layout, options.dates.premium_basis
    if "premium" not in layout:
        return policies
    if basis is None:
        written = policies.written(seen.table, rows.places)
        in_years = policies.exposure_unit < 1
        basis = time_on_cover.premium_basis(seen, rows, written, policies.calendar, in_years)
        if in_years or (basis == "row" and (written != 1).any()):
            said.add(time_on_cover.basis_notice(layout.name_of("premium"), basis))
    return replace(policies, cover=replace(policies.cover, premium_basis=basis))


def _on_calendar(
    seen: Evidence, receipt: Receipt, options: ReadingOptions
) -> tuple[Evidence, Policies]:
    """Return the policies with their periods sorted, and the sample of those begun by `--as-of`."""
    as_of = options.as_of
    whole, calendar = _calendars(seen, receipt, options) if receipt.periods else (None, None)
    until = as_of and _last_day_of_claims(seen, whole, as_of, receipt.findings.notices)
    policies = Policies(seen.staged, calendar, cover=Cover(as_of, as_of or -np.inf, until))
    if (period := options.dates.period) and abs(
        policies.days / 30.4 - periods.MONTHS[period]
    ) > 0.5:
        raise InputError(
            f"--period {period}: {seen.staged.source.name} is already in periods of another "
            "length, and has no 'start_date' column by which to cut it. Leave --period out, or "
            "name that column with --column start_date=NAME."
        )
    return replace(seen, table=policies.begun(seen.table)), policies


def _last_day_of_claims(
    seen: Evidence, calendar: Calendar | None, as_of: int, said: set[str]
) -> int:
    """Return the day up to which the rows' own claims were counted, on the whole `calendar`."""
    places = periods.look_up(seen.table, calendar.places if calendar else {})
    first, last, _ = spans(seen.table, calendar, places)
    return time_on_cover.last_day_of_claims(seen.table, first, last, as_of, said)


def _calendars(
    seen: Evidence, receipt: Receipt, options: ReadingOptions
) -> tuple[Calendar, Calendar]:
    """Return the calendar of a table's period labels, and its part up to any `--as-of`."""
    labels, notices = receipt.periods, receipt.findings.notices
    order, as_of = options.files.date_order, options.as_of
    try:
        calendar = periods.calendar(labels, order)
        rows = Policies(seen.staged, calendar).rows_of(seen.table, None, Findings())
        if roles.are_renewals(seen, rows, calendar):
            calendar = periods.policy_years(labels, order)
        if calendar.starts:
            rows = Policies(seen.staged, calendar).rows_of(seen.table, None, Findings())
            last_day = as_of or time_on_cover.last_day_of_renewals(rows, calendar)
            calendar = periods.policy_years(labels, order, last_day)
        whole, calendar = calendar, calendar.until(as_of) if as_of else calendar
    except PeriodError as error:
        raise seen.staged.refusal(error, receipt) from None
    if calendar.starts:
        notices.add(
            f"{seen.staged.layout.name_of('period')!r} holds each driver's own renewal date, so "
            f"the periods are policy years, counted back from {iso(calendar.last_day)}."
        )
    if empty := sorted(set(range(calendar.length)) - set(calendar.places.values())):
        notices.add(
            f"No row is in {len(empty)} of the {calendar.length} periods, such as "
            f"{calendar.label(empty[0])}. They count as periods with no score and no discount."
        )
    return whole, calendar


def _with_claims(
    workspace: Workspace,
    policies: Policies,
    claims: Staged,
    receipt: Receipt,
    options: ReadingOptions,
) -> Policies:
    """Return the policies joined to a claims table, whose periods are placed on their calendar."""
    calendar = policies.calendar
    is_dated = "loss_date" in claims.layout and calendar and calendar.edges is not None
    if policies.periods > 1 and "period" not in claims.layout and not is_dated:
        raise InputError(
            f"{claims.source.name}: has no 'period' column to join the policies on. Add one, or "
            "name yours with --column claims.period=NAME."
        )
    if is_dated and "report_date" in claims.layout and "reported" not in policies.staged.layout:
        dates = delays.claim_dates(workspace, claims)
        if as_of := options.as_of or int(np.nan_to_num(dates.latest)):
            pattern = delays.reporting_pattern(workspace, claims, dates, as_of)
            policies = replace(policies, cover=replace(policies.cover, pattern=pattern))
    if calendar is None:
        return replace(policies, claims=claims)
    try:
        places = calendar.locate(receipt.periods, options.files.date_order)
    except PeriodError as error:
        raise claims.refusal(error, receipt) from None
    return replace(policies, claims=claims, claim_places=places)
