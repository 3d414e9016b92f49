"""Who leaves, and how discounts change that.

A driver with a discount c leaves with chance lapse * (1 - lapse_response * c). Price and lapse are
confounded in any ordinary history, so the response comes from trials alone. With z the discount
less its expected value, it solves

    sum(z * (unforeseen lapse + lapse_response * lapse * z)) = 0

Each driver's own rate is then fitted by trees that never saw them, and calibrated on such drivers.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.attrition import measure_attrition
from ubi_ray.experiment.cohort import Cohort, Study, in_order
from ubi_ray.experiment.contrast import Z
from ubi_ray.experiment.forecast import folds_of
from ubi_ray.experiment.measures import LAPSES
from ubi_ray.experiment.panel import Panel
from ubi_ray.programme.movement import SURE
from ubi_ray.programme.trees import FoldedTrees, grow, last_periods
from ubi_ray.programme.uncertainty import Uncertainty

_SAMPLE_ROWS, _LEAST_LEAF, _LEAST_LEAVERS = 120_000, 200, 20
_LEAST_LEFT = 0.05  # of a driver's lapse rate, however large the discount


@dataclass(frozen=True)
class LapseEffect:
    """The lapse response that trials show, which is positive if discounts keep drivers."""

    response: float
    error: float

    @property
    def detected(self) -> bool:
        return abs(self.response) > SURE * self.error

    @property
    def interval(self) -> tuple[float, float]:
        return self.response - Z * self.error, self.response + Z * self.error


def measure_lapse_effect(trials: Study) -> LapseEffect | None:
    """None if too few drivers left the trials to tell."""
    response = 0.0
    for _ in range(4):
        (kept, size, leavers), products = trials.totals(_terms, response)
        if leavers < _LEAST_LEAVERS or size <= 0:
            return None
        response = float(kept / size)
    line = np.array([1, -response, 0])
    return LapseEffect(response, float(np.sqrt(line @ products @ line) / size))


def _terms(cohort: Cohort, response: float) -> Floats:
    unforeseen = np.where(cohort.fresh, cohort.residual(LAPSES), np.nan)
    centred, known = cohort.centred(0), ~np.isnan(unforeseen)
    lapse = cohort.forecasts[LAPSES] / (1 - response * cohort.expected[0]).clip(_LEAST_LEFT)
    return np.array([-centred * unforeseen, lapse * centred**2, cohort.outcomes[LAPSES]]) * known


@dataclass(frozen=True)
class Renewals:
    rate: float  # the portfolio's, with no discounts
    response: float  # to plan with: 0 unless trials show that discounts keep drivers
    effect: LapseEffect | None
    trees: FoldedTrees | None  # none if nothing tells one driver's rate from another's
    slope: float = 0.0
    centre: float = 0.0

    def lapses(self, panel: Panel) -> Floats:
        """Each driver's chance of leaving at a renewal, with no discount."""
        if self.trees is None:
            return np.full(len(panel.draws), self.rate)
        traits = _traits(panel, last_periods(panel), np.arange(len(panel.draws)))
        found = self.slope * (self.trees(traits, folds_of(panel.draws)) - self.centre)
        return (self.rate + found).clip(0.1 * self.rate, 1 - 0.1 * (1 - self.rate))

    def widen(self, doubt: Uncertainty) -> Uncertainty:
        """For a plan that prices on these."""
        return replace(doubt, lapse_response_error=self.effect.error if self.effect else 0.0)


def fit_renewals(panels: Sharded[Panel], effect: LapseEffect | None) -> Renewals | None:
    """None if no period can tell who left."""
    attrition = measure_attrition(panels)
    if attrition.rate is None:
        return None
    response = max(effect.response, 0.0) if effect and effect.detected else 0.0
    leavers, exposed = np.sum(panels.map(_counts, attrition.periods, response), axis=0)
    rate = float(min(leavers / exposed, 1))
    samples = panels.map(_sample, attrition.periods, response, _SAMPLE_ROWS / attrition.renewals)
    draws, _, traits, left, shares = in_order(samples)
    targets, weights, folds = left / shares - rate, shares**2, folds_of(draws)
    categories = (*panels.map(_categories)[0], None)
    trees = grow(traits, categories, targets, weights, folds, _LEAST_LEAF)
    if trees is None:
        return Renewals(rate, response, effect, None)
    found = trees(traits, folds)
    centre = float(np.average(found, weights=shares))
    slope = (weights * (found - centre)) @ targets / (weights @ (found - centre) ** 2)
    return Renewals(rate, response, effect, trees, float(np.clip(slope, 0, 1.5)), centre)


def _categories(panel: Panel) -> tuple[Any, ...]:
    return panel.categories


def _traits(panel: Panel, periods: Ints, drivers: Ints) -> Floats:
    risk = panel.scores[:, periods, drivers].prod(axis=0)
    return np.vstack([panel.features[:, periods, drivers], risk], dtype=np.float32)


def _exposed(
    panel: Panel, periods: list[int], response: float
) -> tuple[Ints, Ints, Floats, Floats]:
    """The rows that could have lapsed, whether they did, and the share of their rate left."""
    period, driver = np.nonzero(
        panel.present & np.isin(range(len(panel.present)), periods)[:, None]
    )
    shares = (1 - response * panel.discounts[period, driver]).clip(_LEAST_LEFT)
    return period, driver, 1.0 - panel.present[period + 1, driver], shares


def _counts(panel: Panel, periods: list[int], response: float) -> tuple[float, float]:
    *_, left, shares = _exposed(panel, periods, response)
    return float(left.sum()), float(shares.sum())


def _sample(panel: Panel, periods: list[int], response: float, rate: float) -> tuple[Any, ...]:
    panel = panel.take(panel.draws < rate)
    period, driver, left, shares = _exposed(panel, periods, response)
    return panel.draws[driver], period, _traits(panel, period, driver), left, shares
