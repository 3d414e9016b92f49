"""Measuring, from a claims table's dates, how long claims take to be reported."""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.sharded import add_up
from ubi_ray.model.reporting import DelayCounts, ReportingPattern
from ubi_ray.runs.workspace import Workspace
from ubi_ray.tables.claims import on_record
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.staging import Staged, numbers


class ClaimDates(NamedTuple):
    """The range of a claims table's dates, as day numbers. They are NaN if it has none."""

    first_report: float
    latest: float  # of its losses and reports


def claim_dates(workspace: Workspace, claims: Staged) -> ClaimDates:
    """Return the range of a staged claims table's dates."""
    firsts, lasts = zip(*workspace.each_bucket(_dates, claims), strict=True)
    return ClaimDates(float(np.fmin.reduce(firsts)), float(np.fmax.reduce(lasts)))


def _dates(bucket: int, claims: Staged) -> ClaimDates:
    table = claims.read(bucket, features=False)
    loss, report = numbers(table, "loss_date"), numbers(table, "report_date")
    latest = np.fmax.reduce(np.fmax(loss, report), initial=np.nan)
    return ClaimDates(np.fmin.reduce(report, initial=np.nan), latest)


def reporting_pattern(
    workspace: Workspace, claims: Staged, dates: ClaimDates, as_of: int
) -> ReportingPattern | None:
    """Return the pattern of the claims' delays, or None if too few have both dates.

    Losses from before the first report are left out. An extract that begins on a report date holds
    only the slowest of those.
    """
    counts = add_up(workspace.each_bucket(_counts, claims, dates.first_report, as_of))
    return ReportingPattern.of(counts, as_of)


def _counts(bucket: int, claims: Staged, since: float, as_of: int) -> DelayCounts:
    table = on_record(claims, claims.read(bucket, features=False), as_of, Findings())
    loss, report = numbers(table, "loss_date"), numbers(table, "report_date")
    return DelayCounts.of(loss[loss >= since], report[loss >= since], as_of)
