"""What was known of a row before its draw, and what followed in the next period."""

from typing import Any

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.experiment.design import Places
from ubi_ray.experiment.forecast import CATEGORY
from ubi_ray.experiment.panel import Panel

# The outcomes, followed by one for each kind of harsh event. CHANCE is the scores' chance of a
# claim over the row's exposure, and COST the scored severity if there was a claim. PROBABILITY and
# SEVERITY are logs of the next period's score over the origin's.
CLAIMANTS, CLAIMS, SCORES, LAPSES, CHANCE, COST, PROBABILITY, SEVERITY, HARSH = range(9)


def _log(values: Floats) -> Floats:
    return np.log(np.where(values > 0, values, np.nan))


def _signals(panel: Panel) -> Floats:
    """The logs of the two scores and of all harsh events together."""
    counted = (~np.isnan(panel.harsh)).any(axis=0)
    events = np.where(counted, np.nansum(panel.harsh, axis=0, dtype=float) + 1, np.nan)
    return _log(np.array([*panel.scores, events]))


def outcomes(panel: Panel, rows: Places, claims_known: Bools, lapses_known: Bools) -> Floats:
    """Outcomes by rows, NaN where unknown. The two masks are by period of the discount."""
    then = rows.period + 1, rows.driver
    probability, severity = panel.scores[:, *then]
    exposure = np.nan_to_num(panel.exposure[then], nan=1.0)
    recorded = np.where(claims_known[rows.period] & (exposure > 0), 1.0, np.nan)
    found = np.array(
        [
            panel.claimed[then] * recorded,
            panel.amounts[then] * recorded,
            probability * severity,
            np.zeros(len(exposure)),
            1 - (1 - probability.clip(0, 1)) ** exposure,
            panel.claimed[then] * recorded * severity,
            *(_log(panel.scores[:, *then]) - _log(panel.scores[:, rows.origin, rows.driver])),
            *panel.harsh[:, *then],
        ]
    )
    found[:, ~panel.present[then]] = np.nan
    found[LAPSES] = np.where(lapses_known[rows.period], ~panel.present[then], np.nan)
    return found


def covariates(panel: Panel, rows: Places) -> tuple[Floats, Ints]:
    """Covariates by rows, as of each row's origin, and how often each one's curve may bend."""
    at = rows.origin, rows.driver

    def now_and_so_far(series: Floats) -> list[Floats]:
        known = ~np.isnan(series) & panel.present
        counts = known.cumsum(axis=1)[:, *at]
        sums = np.where(known, series, 0.0).cumsum(axis=1)[:, *at]
        return [*series[:, *at], *(sums / np.where(counts, counts, np.nan))]

    signals, risk = _signals(panel), panel.scores.prod(axis=0)
    earlier = np.pad(panel.discounts[:-1], ((1, 0), (0, 0)))
    levels = np.array([panel.scores[0], risk, panel.claimed, earlier, *panel.harsh])
    blocks: list[tuple[list[Any], int]] = [
        ([rows.period], CATEGORY),
        ([rows.period - rows.origin], 0),
        (now_and_so_far(np.array([*signals, _log(risk)])), 5),
        (now_and_so_far(levels), 0),
        *(
            ([feature[at]], 2 if labels is None else CATEGORY)
            for feature, labels in zip(panel.features, panel.categories, strict=True)
        ),
    ]
    return (
        np.array([column for block, _ in blocks for column in block], np.float32),
        np.array([bends for block, bends in blocks for _ in block]),
    )
