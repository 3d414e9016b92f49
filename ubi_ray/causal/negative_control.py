"""The negative control: a check on a response that was measured without a trial.

Estimand: the apparent effect of a discount on scores from before it was offered. A discount cannot
act on the past, so this is bias, from something that steered the discounts and is not in the table.

Method: the regression of `score_effect`, turned backwards. The outcome is the log score some rows
before the discount, and the covariates are the features and the rows since. One row back, what is
hidden biases the control about as much as the effect. But discounts may have been set from that
very row, which the table holds, and which biases nothing. So two rows back is tried next.

A control *passes* if it shows no material fall, and the effect stays above 0 once the bias that the
control allows is taken off. The check *fails* if a control shows a fall and none passes. A rise is
no failure, since it could only hide a response.

Assumptions: whatever steered the discounts bears on earlier scores as it does on later ones. A
cause that began with the discount itself is not seen.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ubi_ray.causal.nuisance import CATEGORY, NuisanceModel, folds_of
from ubi_ray.causal.score_effect import MISFIT, ScoreEffect
from ubi_ray.causal.significance import Z_95, Z_99
from ubi_ray.causal.study import join_samples
from ubi_ray.causal.variables import beside_features, log_risk_measures
from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded, gather_sample
from ubi_ray.model.panel import Panel

# The bias in the effect, over that in a control so many rows back. Two rows back, the row between
# has explained part of what is hidden. The 2 is rounded up from 1.7, in simulated books where a
# risk that drifts is read twice with like noise.
_BIAS_OVER_CONTROL = {1: 1.0, 2: 2.0}
# A bias under this share of the effect is within what the saving's range allows for the model.
_MATERIAL = 0.15
_SAMPLE_ROWS = 80_000
_LEAST_ARM = 30  # A control needs this many rows whose discount is not the commonest.


@dataclass(frozen=True)
class NegativeControl:
    """The finding, and the control that decided it. It is "untested" if no control could tell.

    Attributes:
        rows_back: How far before the discount the control lies.
        slope: The apparent fall in log scored claims there, for each unit of discount.
        std_error: The standard error of that slope.
    """

    finding: Literal["passed", "failed", "untested"]
    rows_back: int = 0
    slope: float = 0.0
    std_error: float = 0.0

    @property
    def doubt(self) -> float:
        """The root mean square of the bias that the control leaves possible in the effect."""
        size = np.hypot(max(self.slope, 0.0), self.std_error)
        return float(_BIAS_OVER_CONTROL.get(self.rows_back, 0.0) * size)


def check_negative_control(panels: Sharded[Panel], effect: ScoreEffect) -> NegativeControl:
    """Return whether the `effect` of an observational study survives its negative control."""
    found = NegativeControl("untested")
    for rows_back, factor in _BIAS_OVER_CONTROL.items():
        if (control := _apparent_effect(panels, rows_back)) is None:
            break
        slope, std_error = control
        bias = factor * max(slope, 0.0)
        shown = slope > Z_99 * std_error and bias > _MATERIAL * effect.slope
        margin = Z_95 * np.hypot(effect.std_error, factor * std_error)
        if effect.slope - bias > margin and not shown:
            return NegativeControl("passed", rows_back, slope, std_error)
        if shown and found.finding == "untested":
            found = NegativeControl("failed", rows_back, slope, std_error)
    return found


def _apparent_effect(panels: Sharded[Panel], rows_back: int) -> tuple[float, float] | None:
    """Return the slope of the earlier log score on the discount, and its standard error.

    A fall is positive. Return None if too few rows have a score that far back.
    """
    rows, discounted = np.sum(panels.map(_count_rows, rows_back), axis=0)
    periods = np.flatnonzero(discounted)
    if discounted.sum() < _LEAST_ARM:
        return None
    samples = gather_sample(panels, _sample, rows_back, periods, _SAMPLE_ROWS / rows[periods].sum())
    keys, _, covariates, targets = join_samples([sample for sample, _ in samples])
    if len(keys) - np.unique(targets[0], return_counts=True)[1].max(initial=0) < _LEAST_ARM:
        return None
    model = NuisanceModel.fit(covariates, samples[0][1], targets, folds := folds_of(keys))
    z, r = targets - model.predict(covariates, folds)
    slope, driver = -z @ r / (z @ z), np.unique(keys, return_inverse=True)[1]
    errors = np.bincount(driver, z * (r + slope * z))
    variance = errors @ errors + MISFIT**2 * (z @ z) * (r @ r)
    return float(slope), float(np.sqrt(variance) / (z @ z))


def _rows(panel: Panel, rows_back: int) -> tuple[Ints, Ints]:
    """Return the period and driver of each row that has a score, and another `rows_back` before."""
    scored = np.logical_or.reduce(panel.scores > 0)
    period, driver = np.nonzero((scored & panel.in_force)[rows_back:] & scored[:-rows_back])
    return period + rows_back, driver


def _count_rows(panel: Panel, rows_back: int) -> Floats:
    """Count the rows that have a control, and those of them with a discount, as (2, periods)."""
    period, driver = _rows(panel, rows_back)
    weights = None, panel.assigned[period, driver] > 0
    return np.array([np.bincount(period, each, len(panel.present)) for each in weights], float)


def _sample(
    panel: Panel, rows_back: int, periods: Ints, share: float
) -> tuple[tuple[Any, ...], Ints]:
    """Return some `periods` of a `share` of the drivers, and the knots each covariate may have.

    The rows are (random keys, periods, covariates, targets). The targets are the discount, and the
    log of the earlier scored claims over the row's own.
    """
    panel = panel.take(panel.random_keys < share)
    period, driver = _rows(panel, rows_back)
    period, driver = np.array([period, driver])[:, np.isin(period, periods)]
    logs = log_risk_measures(panel)
    logs = np.vstack([logs, np.nansum(logs[:2], axis=0, keepdims=True)])
    # Later discounts are left out, since they may have been set from the control itself.
    acting = np.pad(panel.discounts, ((1, 0), (0, 0)))[period - rows_back, driver]
    blocks: list[tuple[Any, int]] = [([period], CATEGORY), ([acting], 0)]
    blocks += [(logs[:, period - back, driver], 5) for back in range(rows_back)]
    covariates, knots = beside_features(blocks, panel, period, driver)
    change = logs[-1, period - rows_back, driver] - logs[-1, period, driver]
    targets = np.array([panel.assigned[period, driver], change])
    return (panel.random_keys[driver], period, covariates, targets), knots
