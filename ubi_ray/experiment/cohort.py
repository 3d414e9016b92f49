"""The rows that can be compared, each with its outcomes and their forecasts.

A *mark* is a function of the discount: a dose on some curve, or membership of a band of sizes.
Within a trial, a mark less its mean under the draw is independent of everything about the driver.
Outside trials that mean is forecast instead, which is valid only if nothing but the covariates
steered the discounts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment import measures
from ubi_ray.experiment.attrition import measure_attrition
from ubi_ray.experiment.design import STEPS, LabelledTrials, Lots, Places, steps
from ubi_ray.experiment.forecast import Forecast, folds_of
from ubi_ray.experiment.panel import Panel
from ubi_ray.model.dynamics import dose

SATURATIONS = (0.0, 2.0, 4.0, 7.0, 10.0, 14.0, 19.0, 25.0, 33.0, 45.0, 60.0)  # the curves to try
BANDS = slice(len(SATURATIONS), None)  # the marks that follow each curve's dose
_SAMPLE_ROWS, _CHUNK_ROWS, _MOST_BANDS = 80_000, 100_000, 4


class Cohort(NamedTuple):
    """One shard's rows, along the last axis."""

    period: Ints
    driver: Ints
    origin: Ints
    controlled: Bools  # in a trial with a control group
    undiscounted: Bools  # in this period and all before it
    drawn: Floats
    marks: Floats
    expected: Floats  # the marks' means
    outcomes: Floats
    forecasts: Floats

    @property
    def fresh(self) -> Bools:
        """The rows drawn in their own period, and not carried over from an earlier one."""
        return self.origin == self.period

    def by_driver(self, terms: Floats) -> Floats:
        """Terms by rows, summed to terms by drivers. NaN counts as nothing."""
        size = self.driver.max(initial=-1) + 1
        return np.array([np.bincount(self.driver, np.nan_to_num(term), size) for term in terms])

    def residual(self, outcome: int) -> Floats:
        return self.outcomes[outcome].astype(float) - self.forecasts[outcome]

    def centred(self, marks: int | slice) -> Floats:
        return self.marks[marks].astype(float) - self.expected[marks]


class Band(NamedTuple):
    """Discounts of about one size."""

    least: float
    most: float
    mean: float
    rows: int


@dataclass(frozen=True)
class Scope:
    """Which rows are compared, and how they are measured."""

    trials: LabelledTrials | None  # none compares every row, as if there had been no trial
    discounted: Bools  # by period: whether anyone had a discount
    claims_known: Bools
    lapses_known: Bools
    tops: tuple[int, ...] = ()  # of each band, in steps

    def marks(self, discounts: Floats, controls: Floats) -> Floats:
        size = steps(discounts)
        band = np.where(size > steps(controls), np.searchsorted(self.tops[:-1], size), -1)
        doses = [dose(discounts, saturation) for saturation in SATURATIONS]
        return np.array([*doses, *(band == k for k in range(len(self.tops)))])

    def rows(self, panel: Panel) -> tuple[Places, Lots | None]:
        if self.trials is not None:
            lots = Lots(panel, self.trials)
            return lots.randomised(), lots
        period, driver = np.nonzero(panel.present[:-1] & self.discounted[:, None])
        return Places(period, driver, period), None


@dataclass(frozen=True)
class Study:
    """The cohorts on their shards, which the caller drops when done."""

    cohorts: Sharded[Cohort]
    bands: list[Band]
    rows: int
    randomised: bool

    def totals(self, terms: Callable[..., Floats], *args: Any) -> tuple[Floats, Floats]:
        """The sums of some terms over all rows, and their products summed by driver.

        For any combination of the terms with a mean of zero, the second gives the variance of its
        sum, clustered by driver.
        """
        sums, products = zip(*self.cohorts.map(_totals, terms, *args), strict=True)
        return np.sum(sums, axis=0), np.sum(products, axis=0)


def _totals(cohort: Cohort, terms: Callable[..., Floats], *args: Any) -> tuple[Floats, Floats]:
    summed = cohort.by_driver(terms(cohort, *args))
    return summed.sum(axis=1), summed @ summed.T


def study(panels: Sharded[Panel], trials: LabelledTrials | None) -> Study | None:
    """Of the randomised rows, or of all rows if not given `trials`. None if none has a discount."""
    discounted, claims_known = np.any(panels.map(_periods), axis=0)
    lapses_known = np.isin(np.arange(len(discounted)), measure_attrition(panels).periods)
    scope = Scope(trials, discounted, claims_known, lapses_known)
    counts, sums = np.sum(panels.map(_sizes, scope), axis=0)
    if not counts[1:].any():
        return None
    tops, bands = _bands(counts, sums)
    scope = Scope(trials, discounted, claims_known, lapses_known, tops)
    samples = panels.map(_sample, scope, _SAMPLE_ROWS / counts.sum())
    draws, _, known, targets = in_order([sample for sample, _ in samples])
    forecast = Forecast.fit(known, samples[0][1], targets, folds_of(draws))
    cohorts = panels.map_and_keep(_cohort, scope, forecast)
    return Study(cohorts, bands, int(counts.sum()), trials is not None)


def in_order(samples: list[tuple[Any, ...]]) -> list[Any]:
    """The shards' sampled rows, joined in an order that does not depend on the shards.

    Each sample is arrays whose last axis is rows. The first two are the draws and the periods.
    """
    joined = [np.concatenate(arrays, axis=-1) for arrays in zip(*samples, strict=True)]
    order = np.lexsort((joined[1], joined[0]))
    return [array.take(order, axis=-1) for array in joined]


def _periods(panel: Panel) -> Bools:
    """Periods with a discount, and those followed by a claim. With none, claims are not in yet."""
    return np.logical_or.reduce([panel.drawn[:-1] > 0, panel.claimed[1:] > 0], axis=2)


def _sizes(panel: Panel, scope: Scope) -> Floats:
    """The count and the sum of the discounts at each step, with controls at step 0."""
    rows, lots = scope.rows(panel)
    drawn = panel.drawn[rows.origin, rows.driver]
    size = steps(drawn) * (steps(drawn) > (steps(lots.controls(rows)) if lots else 0))
    return np.array([np.bincount(size, each, STEPS + 1) for each in (None, drawn)], float)


def _bands(counts: Floats, sums: Floats) -> tuple[tuple[int, ...], list[Band]]:
    """One band for each size if there are few, and else bands of about equal numbers."""
    used = 1 + np.flatnonzero(counts[1:])
    middles = (counts[used].cumsum() - counts[used] / 2) / counts[used].sum()
    places = np.arange(len(used)) if len(used) <= _MOST_BANDS else middles * _MOST_BANDS // 1
    groups = [used[places == place] for place in np.unique(places)]
    return tuple(int(group[-1]) for group in groups), [
        Band(
            float(group[0] / STEPS),
            float(group[-1] / STEPS),
            round(float(sums[group].sum() / counts[group].sum()), 9),
            int(counts[group].sum()),
        )
        for group in groups
    ]


def _measured(panel: Panel, scope: Scope) -> tuple[Cohort, Floats, Ints]:
    """A cohort with no forecasts yet, its covariates, and their bends."""
    rows, lots = scope.rows(panel)
    known, bends = measures.covariates(panel, rows)
    drawn = panel.drawn[rows.origin, rows.driver]
    marks = scope.marks(drawn, lots.controls(rows) if lots else 0 * drawn)
    expected, controlled = marks[:0], np.zeros(len(drawn), bool)
    if lots:
        expected, controlled = lots.means(rows, scope.marks), lots.controlled(rows)
        # Trials may differ in their drivers, and these stand in for which trial a row is in.
        known = np.vstack([known, expected[0], expected[BANDS].sum(axis=0)], dtype=np.float32)
        bends = np.append(bends, [2, 2])
    outcomes = measures.outcomes(panel, rows, scope.claims_known, scope.lapses_known)
    undiscounted = panel.discounts.cumsum(axis=0)[rows.period, rows.driver] == 0
    found = *rows, controlled, undiscounted, drawn, marks, expected, outcomes
    return Cohort(*found, forecasts=outcomes[:0]), known, bends


def _sample(panel: Panel, scope: Scope, rate: float) -> tuple[tuple[Any, ...], Ints]:
    panel = panel.take(panel.draws < rate)
    cohort, known, bends = _measured(panel, scope)
    targets = np.vstack([cohort.outcomes, cohort.marks[: 0 if scope.trials else None]])
    return (panel.draws[cohort.driver], cohort.period, known, targets), bends


def _chunks(panel: Panel, scope: Scope, forecast: Forecast) -> Iterator[Cohort]:
    size = _CHUNK_ROWS // len(panel.present) + 1
    for start in range(0, max(len(panel.draws), 1), size):
        part = panel.take(slice(start, start + size))
        cohort, known, _ = _measured(part, scope)
        forecasts = forecast(known, folds_of(part.draws[cohort.driver])).astype(np.float32)
        count = len(cohort.outcomes)
        yield cohort._replace(
            driver=cohort.driver + start,
            marks=cohort.marks.astype(np.float32),
            expected=(cohort.expected if scope.trials else forecasts[count:]).astype(np.float32),
            outcomes=cohort.outcomes.astype(np.float32),
            forecasts=forecasts[:count],
        )


def _cohort(panel: Panel, scope: Scope, forecast: Forecast) -> Cohort:
    fields = zip(*_chunks(panel, scope, forecast), strict=True)
    return Cohort(*(np.concatenate(field, axis=-1) for field in fields))
