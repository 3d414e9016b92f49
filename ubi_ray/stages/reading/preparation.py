"""What preparing a period table tells the user: its figures, its notices and its assumptions."""

from collections.abc import Mapping

import numpy as np

from ubi_ray.compute.arrays import Ints
from ubi_ray.model.reporting import LEAST_CLAIMS, ReportingPattern
from ubi_ray.runs.sections import Delays, PeriodFigures, Preparation, Prepared
from ubi_ray.tables.claims import UNMATCHED
from ubi_ray.tables.dated import period_rows, trips
from ubi_ray.tables.dated.period_rows import ByPeriod, DatedTables
from ubi_ray.tables.days import iso
from ubi_ray.tables.findings import Findings

_MANY = 0.1  # a share of a table's rows that is too many to have been left out without a notice
_QUIET_DAYS, _BUSY_TABLE = 31, 200  # a table of so many rows has one in any month that it covers
_POINTS = 25  # on the curve of delays


def described(tables: DatedTables, sums: ByPeriod) -> Prepared:
    """Return the summary's section on a period table."""
    periods, layout = tables.periods, tables.terms.layout
    by_period = [
        PeriodFigures(
            period=periods.label(periods.latest - back),
            drivers=int(sums.drivers[back]),
            exposure=sums.exposure[back],
            claims=sums.claims[back] if tables.has_claims else None,
            reported=sums.observed[back] / sums.exposure[back] if tables.pattern else None,
            with_trips=int(sums.with_trips[back]) if tables.trips else None,
        )
        for back in np.flatnonzero(sums.drivers)[::-1].tolist()
    ]
    others = {"claims.": tables.claims, "trips.": tables.trips}
    roles = layout.roles | {
        prefix + role: name
        for prefix, table in others.items()
        for role, name in (table.layout.roles.items() if table else ())
    }
    return Prepared(
        Preparation(
            period=periods.length,
            as_of=iso(periods.as_of),
            premium_basis=tables.conventions.premium_basis if "premium" in layout else None,
            in_force=int(sums.in_force[0]),
            by_period=by_period,
            delays=_delays(tables.pattern) if tables.pattern else None,
            roles=roles,
        )
    )


def _delays(pattern: ReportingPattern) -> Delays:
    """Return the figures on how long claims take to be reported."""
    days = np.unique(np.linspace(0, pattern.days_to_reach(0.99), _POINTS).astype(int)).tolist()
    half, most = map(pattern.days_to_reach, (0.5, 0.9))
    return Delays(pattern.claims, half, most, days, [pattern.shares[day] for day in days])


def assumptions(tables: DatedTables) -> list[str]:
    """Return what the claims in the period table take for granted."""
    if tables.pattern:
        return [
            "Recent claims are taken to be reported as quickly as earlier ones were, and none "
            f"later than the slowest on record, which took {len(tables.pattern.shares) - 1:,} days."
        ]
    if not tables.has_claims:
        return []
    said = [
        f"Fewer than {LEAST_CLAIMS} claims have a report date, so every period's claims are taken "
        "as all in. If some are still to come, recent periods look safer than they are."
    ]
    if not tables.claims:
        said.append(
            "The claims have no date of loss, so each term's are put in one of its periods at "
            "random. For their true periods, give a table of claims with --claims."
        )
    return said


def notices(tables: DatedTables, findings: Findings, sums: ByPeriod, odd_cells: Ints) -> set[str]:
    """Return what the user should check. `odd_cells` has the trips' blanks, and their negatives."""
    periods, said = tables.periods, set()
    if periods.of(np.float64(periods.as_of + 1)) == periods.latest:
        said.add(
            f"{periods.label(periods.latest)} is not over on {iso(periods.as_of)}, so its "
            "exposure, claims and trips are those so far."
        )
    if not sums.in_force[0]:
        said.add(f"No policy is in force on {iso(periods.as_of)}. Check --as-of.")
    lost = {
        "claims": (tables.claims, UNMATCHED, period_rows.UNCOVERED),
        "trips": (tables.trips, trips.UNKNOWN, trips.UNCOVERED),
    }
    for what, (table, *reasons) in lost.items():
        count = sum(findings.counts[reason] for reason in reasons)
        if table and count > _MANY * (listed := table.rows_before[-1]):
            said.add(
                f"{count:,} of the {listed:,} {what} match no policy's cover. Check their ids and "
                "dates."
            )
    if not tables.trips:
        return said
    if unused := [x for x, why in tables.trips.layout.left_out.items() if "--ignore" not in why]:
        said.add(f"These columns of the trips are not summed: {', '.join(unused)}.")
    for (name, _), blanks, negatives in zip(tables.trips.summed, *odd_cells, strict=True):
        if blanks:
            said.add(
                f"{name!r} is blank in {blanks:,} trips, which add nothing to its sum. The sum is "
                "blank only where all of a period's trips are."
            )
        if negatives:
            said.add(
                f"{name!r} is below 0 in {negatives:,} trips, which lower its sum. If that marks a "
                "missing value, leave those cells blank."
            )
    return said


def notices_on_staleness(latest: Mapping[str, float], as_of: int, findings: Findings) -> set[str]:
    """Return a notice for each of the claims and the trips, if they stop well before `as_of`."""
    return {
        f"The latest {kind} is of {iso(latest[kind])}, well before --as-of. If the {kind}s were "
        "extracted then, give that date, or the last periods will seem to have too few."
        for kind in ("claim", "trip")
        if findings.counts[f"rows of {kind}s read"] >= _BUSY_TABLE
        and latest[kind] < as_of - _QUIET_DAYS
    }
