"""A row's outcomes, from the period that its discount acts on, and its pre-treatment covariates."""

from typing import Any

import numpy as np

from ubi_ray.causal.nuisance import CATEGORY
from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.experiment.propensity import PanelRows
from ubi_ray.model.panel import Panel, at_rows, running_totals

# The index of each outcome in the result of `outcomes`.
CLAIMANTS = 0  # 1 if the driver claimed, and otherwise 0
CLAIMS = 1  # the cost of their claims
SCORES = 2  # scored probability times scored severity
LAPSES = 3  # 1 if the driver left, and otherwise 0
SCORED_CHANCE = 4  # the scored probability of a claim over the row's exposure
SCORED_COST = 5  # the scored severity if the driver claimed, and otherwise 0
LOG_PROBABILITY = 6  # the log of the scored probability over its value at the row's origin
LOG_SEVERITY = 7  # the same for the scored severity
LATER_CLAIMANTS = 8  # CLAIMANTS, one period later
LATER_SCORED_CHANCE = 9  # SCORED_CHANCE, one period later
HARSH = 10  # the count of the first kind of harsh event, which the other kinds follow


def _log(values: Floats) -> Floats:
    """Return the logarithm of each positive value, and NaN for any other."""
    return np.log(np.where(values > 0, values, np.nan))


def log_risk_measures(panel: Panel) -> Floats:
    """Return the logs of the two scores and of 1 + all harsh events, as (3, periods, drivers)."""
    events = np.where(panel.counted, np.nansum(panel.harsh, axis=0, dtype=float) + 1, np.nan)
    return _log(np.array([*panel.scores, events]))


def outcomes(panel: Panel, rows: PanelRows, claims_known: Bools, lapses_known: Bools) -> Floats:
    """Return what followed each row's discount, as (outcomes, rows), or NaN where it is unknown.

    The two masks say, for each period of discounts, whether the claims that they acted on, and the
    lapses at that period's end, are on record. For a driver who left, only the lapse is known.
    """
    then = rows.period + 1, rows.driver
    probability, severity = scores = at_rows(panel.scores, *then)
    claimed, amounts, chance = _claims_in_next_row(panel, rows.period, rows.driver, claims_known)
    has_later = rows.period + 1 < len(claims_known)
    later = _claims_in_next_row(panel, rows.period + has_later, rows.driver, claims_known)
    later_claimed, _, later_chance = np.where(has_later, later, np.nan)
    found = np.array(
        [
            claimed,
            amounts,
            probability * severity,
            np.zeros(len(claimed)),
            chance,
            claimed * severity,
            *(_log(scores) - _log(at_rows(panel.scores, rows.origin, rows.driver))),
            later_claimed,
            later_chance,
            *at_rows(panel.harsh, *then),
        ]
    )
    found[:, ~panel.present[then]] = np.nan
    found[LAPSES] = np.where(lapses_known[rows.period], ~panel.in_force[then], np.nan)
    return found


def _claims_in_next_row(panel: Panel, period: Ints, driver: Ints, claims_known: Bools) -> Floats:
    """Return whether each driver claimed, the cost, and their scored chance of it, as (3, rows)."""
    then = period + 1, driver
    exposure = np.nan_to_num(panel.exposure[then], nan=1.0)
    recorded = np.where(claims_known[period] & (exposure > 0), 1.0, np.nan)
    chance = 1 - (1 - panel.scores[0][then].clip(0, 1)) ** exposure
    return np.array([panel.claimed[then] * recorded, panel.amounts[then] * recorded, chance])


def covariates(panel: Panel, rows: PanelRows) -> tuple[Floats, Ints]:
    """Return the covariates as (covariates, rows), and how many spline knots each may have.

    They are taken from the period in which the row's discount was drawn, which outside trials is
    its own. They are its features, and the latest value and running mean of its scores, harsh
    events, claims and past discounts. The row's period, and the time since the draw, come first.
    """
    at = rows.origin, rows.driver

    def latest_and_running_mean(series: Floats) -> list[Floats]:
        """Return each series' value in the period of each row's draw, and its mean up to then."""
        known = ~np.isnan(series) & panel.present
        sums = running_totals(np.where(known, series, 0.0))
        counts = running_totals(known.astype(np.int16))
        with np.errstate(invalid="ignore"):  # the mean of no values is NaN
            return [*at_rows(series, *at), *(at_rows(sums, *at) / at_rows(counts, *at))]

    logs, risk = log_risk_measures(panel), panel.scores.prod(axis=0)
    earlier = np.pad(panel.discounts[:-1], ((1, 0), (0, 0)))
    levels = np.array([panel.scores[0], risk, panel.claimed, earlier, *panel.harsh])
    blocks: list[tuple[Any, int]] = [
        ([rows.period], CATEGORY),
        ([rows.period - rows.origin], 0),
        (latest_and_running_mean(np.array([*logs, _log(risk)])), 5),
        (latest_and_running_mean(levels), 0),
    ]
    return beside_features(blocks, panel, *at)


def beside_features(
    blocks: list[tuple[Any, int]], panel: Panel, period: Ints, driver: Ints
) -> tuple[Floats, Ints]:
    """Return some covariates and then the rows' features, and how many knots each may have.

    Each of `blocks` is some columns with their number of knots. The result is as for `covariates`.
    """
    features = zip(at_rows(panel.features, period, driver), panel.categories, strict=True)
    blocks = blocks + [([each], 2 if labels is None else CATEGORY) for each, labels in features]
    return (
        np.array([column for block, _ in blocks for column in block], np.float32),
        np.array([knots for block, knots in blocks for _ in block]),
    )
