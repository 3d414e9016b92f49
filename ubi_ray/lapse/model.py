"""Each driver's own lapse rate.

Estimand: the probability that a driver leaves at a renewal with no discount, given their features
and scored claims.

Method: cross-fitted gradient boosting of whether each driver left, scaled up by the share of lapses
that their discount prevented. The predictions are then recalibrated, by a linear regression on
drivers whom the trees never saw.

Assumptions: discounts act on lapses as in `lapse.effect`, and the same way for every driver.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ubi_ray.causal.nuisance import folds_of
from ubi_ray.causal.study import join_samples
from ubi_ray.causal.trees import CrossFittedTrees, fit_trees
from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded, gather_sample
from ubi_ray.lapse.effect import LEAST_SHARE_LEFT, LapseEffect
from ubi_ray.lapse.rate import LapseRate
from ubi_ray.model.panel import Panel

_SAMPLE_ROWS = 120_000  # The trees see at most about so many rows.
_LEAST_LEAF = 200  # Each leaf has at least so many of them.


@dataclass(frozen=True)
class LapseModel:
    """A fitted model: lapse rate = rate + slope * (the trees' prediction - centre).

    Attributes:
        rate: The portfolio's lapse rate with no discounts.
        response: The lapse response to plan with. It is 0 unless trials show discounts to keep
            drivers.
        trees: They are None if nothing tells one driver's rate from another's.
    """

    rate: float
    response: float
    trees: CrossFittedTrees | None
    slope: float = 0.0
    centre: float = 0.0

    def predict(self, panel: Panel) -> Floats:
        """Return each driver's probability of leaving at a renewal, with no discount.

        Nobody's probability of leaving, or of staying, is under a tenth of the portfolio's.
        """
        if self.trees is None:
            return np.full(panel.drivers, self.rate)
        predictors = _predictors(panel, panel.last_periods(), np.arange(panel.drivers))
        predicted = self.trees.predict(predictors, folds_of(panel.random_keys))
        excess = self.slope * (predicted - self.centre)
        return (self.rate + excess).clip(0.1 * self.rate, 1 - 0.1 * (1 - self.rate))


def fit_lapse_model(
    panels: Sharded[Panel], measured: LapseRate, effect: LapseEffect | None
) -> LapseModel | None:
    """Return a model of each driver's lapse rate, or None if no period shows who left."""
    if measured.rate is None:
        return None
    response = max(effect.response, 0.0) if effect and effect.detected else 0.0
    leavers, exposure = np.sum(panels.map(_leavers_and_exposure, measured.periods, response), 0)
    rate, share = float(min(leavers / exposure, 1)), _SAMPLE_ROWS / measured.renewals
    samples = gather_sample(panels, _training_sample, measured.periods, response, share)
    random_keys, _, predictors, left, shares = join_samples(samples)
    targets, weights, folds = left / shares - rate, shares**2, folds_of(random_keys)
    categories = (*panels.map(lambda panel: panel.categories)[0], None)
    trees = fit_trees(predictors, categories, targets, weights, folds, _LEAST_LEAF)
    rate = min(rate + measured.missed_by_rows, 1.0)
    if trees is None:
        return LapseModel(rate, response, None)
    predicted = trees.predict(predictors, folds)
    centre = float(np.average(predicted, weights=shares))
    slope = (weights * (predicted - centre)) @ targets / (weights @ (predicted - centre) ** 2)
    return LapseModel(rate, response, trees, float(np.clip(slope, 0, 1.5)), centre)


def _predictors(panel: Panel, periods: Ints, drivers: Ints) -> Floats:
    """Return the features and then the scored claims of some rows, as (features + 1, rows)."""
    risk = panel.scores[:, periods, drivers].prod(axis=0)
    return np.vstack([panel.features[:, periods, drivers], risk], dtype=np.float32)


def _rows_at_risk(
    panel: Panel, periods: list[int], response: float
) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the rows in force in `periods`, as four arrays.

    They are the period, the driver, 1 if the driver then left, and the share of their lapse rate
    that their discount leaves at this lapse `response`.
    """
    period, driver = np.nonzero(
        panel.present & np.isin(range(len(panel.present)), periods)[:, None]
    )
    shares = (1 - response * panel.discounts[period, driver]).clip(LEAST_SHARE_LEFT)
    return period, driver, 1.0 - panel.present[period + 1, driver], shares


def _leavers_and_exposure(panel: Panel, periods: list[int], response: float) -> tuple[float, float]:
    """Return how many drivers left, and their exposure. The ratio is the undiscounted lapse rate.

    Each row in force adds 1 - response * discount to the exposure.
    """
    *_, left, shares = _rows_at_risk(panel, periods, response)
    return float(left.sum()), float(shares.sum())


def _training_sample(
    panel: Panel, periods: list[int], response: float, share: float
) -> tuple[Any, ...]:
    """Return the rows that could have lapsed, of a `share` of the drivers, to train the trees on.

    The arrays are random keys, periods, predictors, whether the driver left, and the factor 1 -
    response * discount by which their discount multiplied their lapse rate.
    """
    panel = panel.take(panel.random_keys < share)
    period, driver, left, shares = _rows_at_risk(panel, periods, response)
    return panel.random_keys[driver], period, _predictors(panel, period, driver), left, shares
