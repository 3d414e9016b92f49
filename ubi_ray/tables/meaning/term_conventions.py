"""Find how a table writes its dated terms: where they end, and what their premiums pay for."""

from dataclasses import replace

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.errors import InputError
from ubi_ray.tables import dates, hints
from ubi_ray.tables.cover import YEAR_DAYS, PremiumBasis, end_dates
from ubi_ray.tables.dated.terms import ROUNDING_DAYS, PolicyTerms, TermConventions, next_starts
from ubi_ray.tables.days import EPOCH, plus_months
from ubi_ray.tables.meaning import roles, time_on_cover
from ubi_ray.tables.meaning.evidence import Evidence, Ruling
from ubi_ray.tables.staging import numbers

_FEW_RENEWALS = 20  # a shared day in fewer renewals than this is an overlap, and not a convention
_USUAL_MONTHS = (12, 6, 3, 1)
_LEAST_TERM = 25  # days. A date that usually comes sooner is one of payment or of issue.


def find_end_column(evidence: Evidence) -> Ruling | None:
    """Return a ruling that a column of dates ends the cover, or None if none does.

    Nearly all its dates are within a year of the row's start. It is the end date if there is none
    yet, and it is named like one or is seldom blank. If there is one, it is a cancellation if it is
    named like an end and mostly blank.
    """
    first = numbers(evidence.table, "start_date")
    for column in (each for each in evidence.others if each.role.kind == "date"):
        days = dates.days_since_1970(evidence.values(column)) + EPOCH - first
        if not (filled := days[~np.isnan(days)]).size:
            continue
        named, share = hints.suggests(column.name, "end"), len(filled) / len(days)
        if evidence.lacks("end_date"):
            role, fits = "end_date", named or (share > 0.9 and np.median(filled) > _LEAST_TERM)
        else:
            role, fits = "cancel_date", named and share < 0.5 and evidence.lacks("cancel_date")
        if fits and ((filled >= -1) & (filled <= YEAR_DAYS + 1)).mean() > 0.9:
            return time_on_cover.as_last_day(role, column.name)
    return None


def find_ends(evidence: Evidence, said: set[str]) -> TermConventions:
    """Return the conventions that give each term its last day, and add any surprise to `said`.

    Raise InputError if nothing shows when terms end.
    """
    layout, terms = evidence.staged.layout, PolicyTerms.of(evidence.table, TermConventions())
    ends, following = end_dates(terms.table), next_starts(terms.drivers, terms.first)
    found = TermConventions(blanks_are_none=time_on_cover.blanks_mean_no_claim(evidence))
    shared_days, gapless = ((following - ends == gap).sum() for gap in (0, 1))
    if shared_days >= max(_FEW_RENEWALS, 19 * gapless):
        found = replace(found, ends_are_exclusive=True)
        said.add(
            f"Renewals begin on the very {layout.name_of('end_date')!r} of the row before, so that "
            "is taken as the first day without cover."
        )
    if "end_date" not in layout and "exposure" in layout:
        said.add(
            f"There is no end date, so {layout.name_of('exposure')!r} gives each row's length."
        )
        in_days = roles.is_in_days(numbers(terms.table, "exposure"))
        return replace(found, exposure_of_a_year=YEAR_DAYS if in_days else 1.0)
    renewed = np.isnan(ends) & np.isfinite(following)
    if months := _usual_months(terms.first[renewed], following[renewed]):
        said.add(f"A row with no end date is taken to last {months} months, as the others did.")
    elif "end_date" not in layout and "cancel_date" not in layout:
        raise InputError(
            f"{evidence.staged.source.name}: has no 'end_date' column, and its start dates show no "
            "usual term. Add it, with a blank where the cover is open, or name yours with --column "
            "end_date=NAME."
        )
    closed = ~np.isnan(ends) & np.isfinite(following)  # the others may have been cancelled
    usual = _usual_months(terms.first[closed], terms.end[closed] + 1) or 12
    return replace(found, usual_months=months, open_days=usual * YEAR_DAYS / 12)


def _usual_months(first: Floats, after: Floats) -> int:
    """Return the number of months that most of these spans last, or 0 if there is none."""
    for months in _USUAL_MONTHS:
        if (np.abs(plus_months(first, months) - after) <= ROUNDING_DAYS).sum() > len(first) / 2:
            return months
    return 0


def premium_basis(
    evidence: Evidence, terms: PolicyTerms, conventions: TermConventions, as_of: int
) -> PremiumBasis:
    """Return "year" if the premiums' values show a yearly rate, and otherwise "row".

    A policy that was cancelled may keep the premium of its whole term. So the rows with which a
    driver left are looked at only if the others show nothing. Raise InputError if they then suggest
    a rate, but the other terms are shorter than a year.
    """
    premium = numbers(terms.table, "premium")
    days = np.where(np.isinf(terms.end), 0, terms.written_days(conventions))
    stayed = np.isfinite(next_starts(terms.drivers, terms.first)) | (terms.last >= as_of)
    follows = time_on_cover.follows_time(evidence, premium[stayed], days[stayed], usual=True)
    if follows is not None:
        return "row" if follows else "year"
    if time_on_cover.follows_time(evidence, premium, days, usual=True) is not False:
        return "row"
    if (others := days[stayed & (days > 0)]).size and np.median(others) < 0.9 * YEAR_DAYS:
        raise evidence.ambiguity_error(
            evidence.staged.layout.name_of("premium"),
            "is no smaller for policies that ended early, so it could be for a whole term or for a "
            "year. Say which with --premium-basis row or year.",
        )
    return "year"
