"""Staging policies and claims, until their values agree with the roles that they were given."""

from dataclasses import replace
from typing import NamedTuple

from ubi_ray.errors import InputError
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.reading.opening import Given, Inputs
from ubi_ray.tables import limits, periods
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.meaning import claims_table, discount_leakage, outcome_leakage, roles, soundness
from ubi_ray.tables.meaning.evidence import Evidence, Ruling
from ubi_ray.tables.periods import PeriodError
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.staging import KEY, Receipt, Staged, numbers

_EXCERPT_ROWS = 20_000


class StagedPolicies(NamedTuple):
    """Policies whose roles are settled, with what was found on the way."""

    inputs: Inputs  # with the roles that were found by their values
    policies: Policies
    findings: Findings
    verdicts: outcome_leakage.Verdicts  # on features that may give the outcome away


def stage_policies(workspace: Workspace, log: RunLog, inputs: Inputs) -> StagedPolicies:
    """Stage the tables, and again for as long as their values show that a role was misread."""
    said: set[str] = set()
    date_order = inputs.options.files.date_order

    def obeyed(table: Given, rulings: list[Ruling]) -> Given:
        """Return the table with some rulings on its roles applied, and note the reason for each."""
        said.update(ruling.why for ruling in rulings)
        return table.settled({ruling.role: ruling.column for ruling in rulings})

    while True:
        seen, receipt = _staged(workspace, log, inputs, inputs.policies, "policies")
        policies = _on_calendar(seen, receipt, date_order)
        rows = policies.rows_of(seen.table, None, Findings())
        ruling = roles.find_misnamed(seen, rows) or roles.find_id(seen, rows)
        if ruling := ruling or roles.find_period(seen, rows):
            inputs = replace(inputs, policies=obeyed(inputs.policies, [ruling]))
            continue
        findings, claims = [receipt.findings], None
        if inputs.claims:
            if "driver_id" not in seen.staged.layout:
                raise InputError(
                    f"{inputs.name}: has no 'driver_id' column to join --claims on. "
                    "Name it with --column driver_id=NAME."
                )
            given = inputs.claims
            while True:
                theirs, more = _staged(workspace, log, inputs, given, "claims")
                ruling = claims_table.find_owner(theirs, receipt.excerpt)
                if not (rulings := [ruling] if ruling else claims_table.find_valuations(theirs)):
                    break
                given = obeyed(given, rulings)
            inputs, claims = replace(inputs, claims=given), theirs.table
            policies = _with_claims(policies, theirs.staged, more, date_order)
            findings.append(more.findings)
            whole = seen.table[KEY].to_numpy() < more.excerpt.ceiling
            seen = replace(seen, table=seen.table.filter(whole))
        unit = roles.exposure_unit(seen, numbers(seen.table, "exposure"), policies.calendar)
        policies = replace(policies, exposure_unit=unit)
        rows = policies.rows_of(seen.table, claims, Findings())
        if unreported := soundness.unreported_periods(rows):
            policies = replace(policies, unreported=unreported)
            rows = policies.rows_of(seen.table, claims, Findings())
        if ruling := roles.find_exposure(seen, rows) or outcome_leakage.find_observed_score(
            seen, rows
        ):
            inputs = replace(inputs, policies=obeyed(inputs.policies, [ruling]))
            continue
        if unit != 1:
            name = seen.staged.layout.name_of("exposure")
            said.add(f"{name!r} is plainly in days, so it was divided by {unit:.0f}.")
        if unreported:
            when = ", ".join(policies.labels[place] for place in unreported)
            said.add(f"Next to no claims are on record in {when}, so they are taken as not known.")
        joined = rows.joined()
        said |= soundness.check_own_periods(seen, joined) | soundness.check_units(joined)
        said |= soundness.check_latest_features(seen, joined)
        verdicts = outcome_leakage.judge_features(seen, joined, rows)
        verdicts.unfit.update(discount_leakage.recording_features(seen, joined))
        found = Findings.merged([*findings, Findings(notices=said)])
        return StagedPolicies(inputs, policies, found, verdicts)


def _staged(
    workspace: Workspace, log: RunLog, inputs: Inputs, table: Given, name: str
) -> tuple[Evidence, Receipt]:
    """Stage one of the two tables, and return a sample of its rows to judge its roles by."""
    named = inputs.options.features
    if table is not inputs.policies:
        opened = table.opened({})
    elif inputs.has_own_scores:
        # No risk model needs the features, but they can still tell who responds and who leaves.
        learns = inputs.has("discount") or inputs.learns_from_features
        opened = table.opened(None if learns else {}, lenient=True)
    else:
        opened = table.opened(inputs.kinds, inputs.lenient)
    size = min(_EXCERPT_ROWS, limits.BATCH_CELLS // max(len(opened.layout.columns), 1))
    staged, receipt = stage(workspace, log, opened, name, inputs.options.files.decimal, size)
    features = (*named.features, *named.category, *named.harsh, *(inputs.kinds or ()))
    excerpt = staged.in_order(receipt.excerpt.tables)
    return Evidence(staged, excerpt, table.choices.columns, features), receipt


def _on_calendar(seen: Evidence, receipt: Receipt, order: str | None) -> Policies:
    """Return the policies with their periods sorted. `order` is that of day and month in dates."""
    labels, notices = receipt.periods, receipt.findings.notices
    if not labels:
        return Policies(seen.staged)
    try:
        calendar = periods.calendar(labels, order)
        rows = Policies(seen.staged, calendar).rows_of(seen.table, None, Findings())
        if roles.are_renewals(seen, rows, calendar):
            calendar = periods.policy_years(labels, order)
    except PeriodError as error:
        raise _refusal(error, seen.staged, receipt) from None
    if calendar.starts:
        notices.add(
            f"{seen.staged.layout.name_of('period')!r} holds each driver's own renewal date, so "
            "the periods are policy years, counted back from the latest date."
        )
    if empty := sorted(set(range(calendar.length)) - set(calendar.places.values())):
        notices.add(
            f"No row is in {len(empty)} of the {calendar.length} periods, such as "
            f"{calendar.label(empty[0])}. They count as periods with no score and no discount."
        )
    return Policies(seen.staged, calendar)


def _with_claims(
    policies: Policies, claims: Staged, receipt: Receipt, date_order: str | None
) -> Policies:
    """Return the policies joined to a claims table, whose periods are placed on their calendar."""
    for role in ("driver_id", "period") if policies.periods > 1 else ("driver_id",):
        if role not in claims.layout:
            raise InputError(
                f"{claims.source.name}: has no {role!r} column to join the policies on. Add one, "
                f"or name yours with --column claims.{role}=NAME."
            )
    if policies.calendar is None:
        return replace(policies, claims=claims)
    try:
        places = policies.calendar.locate(receipt.periods, date_order)
    except PeriodError as error:
        raise _refusal(error, claims, receipt) from None
    return replace(policies, claims=claims, claim_places=places)


def _refusal(error: PeriodError, staged: Staged, receipt: Receipt) -> InputError:
    """Return the error for a period that cannot be read, naming its file and row."""
    file, row = receipt.periods[error.label] if error.label else (staged.source.name, 0)
    rows = [row] if error.label else []
    receipt.findings.fault(file, staged.layout.name_of("period"), str(error), rows, [error.label])
    return receipt.findings.as_error()
