"""Laying out one bucket's driving and past offers, from its policy rows and any earlier runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import Driving, OfferTerms
from ubi_ray.model.panel import Panel
from ubi_ray.stages.driving import Parts
from ubi_ray.stages.grids import Grid
from ubi_ray.stages.records import EarlierRun
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.staging import numbers


def offer_history(
    bucket: int,
    policies: Policies,
    grid: Grid,
    panel: Panel,
    earlier: Sequence[EarlierRun],
    terms: OfferTerms,
) -> tuple[OfferHistory, Parts]:
    """Return the history of the drivers on a bucket's `grid`, laid out as their `panel` is.

    The counts of any rows that were added up come with it.

    An earlier run gives the usual rates that its offers stated, if it counted the same events. If
    its cut was the same too, it gives what they earned wherever the table does not. The payouts of
    any other run are left out, since they were for another offer.
    """
    rows, skipped = grid.rows, grid.skipped
    parts = replace(policies, in_parts=False).rows(bucket, True) if policies.in_parts else rows
    history, cells = grid.offer_history(parts, panel, terms), grid.cells(rows)
    driving, earned, stated = history.driving, history.earned, history.stated
    distances = np.full(grid.shape, np.nan)
    for run in (each for each in earlier if each.place >= skipped):
        theirs, period = run.stored.summary.offer, run.place - skipped
        if not (theirs and theirs.counts_as(terms)):
            earned[period] = np.nan
            continue
        own, found = run.rows(bucket, policies.staged, rows, Findings(), offers=True)
        here = (
            (rows.places == run.place) & (found >= 0) & (panel.discounts[period, rows.drivers] > 0)
        )
        for told, name in ((stated, "usual_events"), (distances, "usual_distance")):
            told.flat[cells[here]] = numbers(own, name)[found[here]]
        if theirs.cut != terms.cut:
            earned[period] = np.nan
            continue
        recorded = Driving(*(each[period] for each in driving))
        owed = theirs.earned(recorded, stated[period], distances[period])
        unrecorded = np.isnan(earned[period]) & ~np.isnan(stated[period])
        earned[period, unrecorded] = owed[unrecorded]
    return history, Parts.of(parts, terms, grid.cells(parts)) if policies.in_parts else Parts()
