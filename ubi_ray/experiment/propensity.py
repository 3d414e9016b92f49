"""The assignment mechanism: the distribution from which each row's discount was drawn.

A *propensity* is the probability of being assigned a discount. Our own pilots and holdouts record
theirs. In a trial that the user labelled, they are the observed shares of each size of discount
among the rows with that label and period. A row's *control discount* is the least that it could
have drawn.

A holdout keeps the same drivers, so it is a fresh draw only until it first withholds a planned
discount. From then on the two arms' scores differ, and so do the plans made from them. Later rows
are therefore compared as they stood in that first period, their *origin*, and show the effect of
all the discounts since. So are those of a labelled trial whose drivers plainly kept their arms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.panel import HOLDOUT, PLANNED, Panel

STEPS = 1000  # Discounts are compared in steps of a tenth of a percentage point.
# A trial's least discount, if it is not 0, is a control arm only if this share of rows drew it.
_LEAST_CONTROL_SHARE = 0.05
# Arms count as fixed if under a fifth as many drivers switched as a fresh draw would have moved.
# That is judged only where a fresh draw would have moved at least 15.
_FIXED_BELOW, _LEAST_SWITCHERS = 0.2, 15

# From discounts and their control discounts, each (rows,), to a treatment basis (terms, rows).
TreatmentBasis = Callable[[Floats, Floats], Floats]


def in_steps(discounts: Floats) -> Ints:
    """Return each discount in tenths of a percentage point, rounded up so that only 0 gives 0."""
    return np.ceil(discounts * STEPS - 1e-4).astype(np.int64).clip(0, STEPS)


class PanelRows(NamedTuple):
    """The indices of some rows of a panel. `origin` is the period whose draw decided the arm."""

    period: Ints
    driver: Ints
    origin: Ints


@dataclass(frozen=True)
class LabelledTrials:
    """The observed distribution of discounts in each trial that the user labelled.

    A trial is one label in one period. It has an *entry* for each size of discount that it gave.
    Entries are in order of trial, and then of size.

    Attributes:
        codes: The distinct codes of the labels, in order.
        keys: (trials,). The trial's period times the number of codes, plus its code's index.
        starts: (trials,). The index of the trial's first entry.
        counts: (entries,). The number of rows.
        discounts: (entries,). Those rows' mean discount.
        fixed_arms: (trials,). Whether drivers kept the arm that they had in the period before.
    """

    codes: Ints
    keys: Ints
    starts: Ints
    counts: Floats
    discounts: Floats
    fixed_arms: Bools

    @classmethod
    def of(cls, panels: Sharded[Panel]) -> "LabelledTrials":
        """Return the distribution of discounts under each label of the user's `trial` column.

        Each period but the last is counted apart, over the rows of all shards.
        """
        cells, sums = _sum_by_cell(*map(np.hstack, zip(*panels.map(_count_entries), strict=True)))
        codes, places = np.unique(cells[1], return_inverse=True)
        keys, starts = np.unique(cells[0] * len(codes) + places, return_index=True)
        discounts = (sums[1] / sums[0]).round(12)
        trials = cls(codes, keys, starts, sums[0], discounts, np.zeros(len(keys), bool))
        rows, before, now, switched = np.sum(panels.map(_count_switches, trials), axis=0)
        by_chance = before + now - 2 * before * now / rows.clip(1)
        fixed = (by_chance >= _LEAST_SWITCHERS) & (switched < _FIXED_BELOW * by_chance)
        return replace(trials, fixed_arms=fixed)

    @property
    def arm_counts(self) -> Ints:
        """The number of different discounts that each trial gave."""
        return np.diff(self.starts, append=len(self.counts))

    def single_arm_trials(self) -> list[tuple[int, int]]:
        """Return the period and code of each trial in which everyone got the same discount."""
        periods, places = np.divmod(self.keys[self.arm_counts == 1], max(len(self.codes), 1))
        return list(zip(periods.tolist(), self.codes[places].tolist(), strict=True))

    def trial_of_rows(self, panel: Panel) -> Ints:
        """Return the index of each row's trial, or -1, with shape (periods - 1, drivers)."""
        found, rows = np.full(panel.present[:-1].shape, -1), np.nonzero(_is_labelled(panel)[:-1])
        keys = rows[0] * len(self.codes) + np.searchsorted(self.codes, panel.trials[rows])
        found[rows] = np.searchsorted(self.keys, keys)
        return found

    def expected_treatment(self, basis: TreatmentBasis) -> Floats:
        """Return the mean of each term of the basis in each trial, with shape (terms, trials)."""
        terms = basis(self.discounts, np.repeat(self.discounts[self.starts], self.arm_counts))
        totals = np.add.reduceat(self.counts, self.starts)
        return np.add.reduceat(terms * self.counts, self.starts, axis=1) / totals

    def has_control_group(self) -> Bools:
        """Return whether each trial's least discount is 0, or common enough to be a control arm."""
        share = self.counts[self.starts] / np.add.reduceat(self.counts, self.starts)
        return (self.discounts[self.starts] == 0) | (share >= _LEAST_CONTROL_SHARE)


def _is_labelled(panel: Panel) -> Bools:
    """Return a (periods, drivers) mask of the rows with a trial label and no recorded draw."""
    return panel.in_force & (panel.trials >= 0) & (panel.propensities.sum(axis=0) == 0)


def _sum_by_cell(cells: Ints, sums: Floats) -> tuple[Ints, Floats]:
    """Return the distinct columns of `cells` in order, and the columns of `sums` added for each."""
    sizes = cells.max(axis=1, initial=0) + 1
    keys = np.ravel_multi_index(tuple(cells), sizes)
    distinct = np.unique(keys)
    places = np.searchsorted(distinct, keys)
    totals = [np.bincount(places, each) for each in sums]
    return np.array(np.unravel_index(distinct, sizes)), np.array(totals, float)


def _count_entries(panel: Panel) -> tuple[Ints, Floats]:
    """Count a shard's rows by period, `trial` label and size of discount.

    Both results have a column for each combination that occurs. The first holds the period, the
    label's code and the discount in tenths of a percentage point. The second holds the number of
    rows and the sum of their discounts.
    """
    rows = np.nonzero(_is_labelled(panel)[:-1])
    assigned = panel.assigned[rows]
    cells = np.array([rows[0], panel.trials[rows], in_steps(assigned)], np.int64)
    return _sum_by_cell(cells, np.array([np.ones(len(assigned)), assigned]))


def _count_switches(panel: Panel, trials: LabelledTrials) -> Floats:
    """Count each trial's drivers who were also in a trial in the period before.

    The result has shape (4, trials): all of them, those treated then, those treated now, and those
    who switched between treatment and control.
    """
    trial = trials.trial_of_rows(panel)
    controls = np.append(trials.discounts[trials.starts], 0)[trial]
    treated = in_steps(panel.assigned[:-1]) > in_steps(controls)
    again = (trial[:-1] >= 0) & (trial[1:] >= 0)
    before, now = treated[:-1][again], treated[1:][again]
    counted = None, before, now, before != now
    return np.array([np.bincount(trial[1:][again], each, len(trials.keys)) for each in counted])


class AssignmentMechanism:
    """What each row of a panel could have been assigned, and with what propensity."""

    def __init__(self, panel: Panel, trials: LabelledTrials) -> None:
        """Work out each row's possible discounts and propensities, in all but the last period.

        A row of one of our own pilots or holdouts has them on record in the panel. A row that the
        user labelled in a `trial` column takes the observed distribution from `trials`.
        """
        self._trials, self._arms = trials, panel.arms[:, :-1]
        self._in_force = panel.in_force[:-1]
        self._propensities, self._origins = _conditional_propensities(panel)
        self._trial = trials.trial_of_rows(panel)
        found = self._trial[rows := np.nonzero(self._trial >= 0)]
        fixed = np.append(trials.fixed_arms, False)[self._trial]
        for period in range(1, len(fixed)):
            kept = fixed[period] & (self._trial[period - 1] >= 0)
            self._origins[period, kept] = self._origins[period - 1, kept]
        possible = self._propensities > 0
        least = self._arms.min(axis=0, where=possible, initial=1.0)
        most = self._arms.max(axis=0, where=possible, initial=0.0)
        self._varied = in_steps(most) > in_steps(least)
        self._controls, self._controlled = np.where(self._varied, least, 0.0), self._varied.copy()
        self._varied[rows] = trials.arm_counts[found] > 1
        self._controls[rows] = trials.discounts[trials.starts[found]]
        self._controlled[rows] = trials.has_control_group()[found]

    def randomised_rows(self) -> PanelRows:
        """Return the rows for which the draw could have given more than one discount."""
        varied = np.take_along_axis(self._varied, self._origins, axis=0)
        period, driver = np.nonzero(varied & self._in_force)
        return PanelRows(period, driver, self._origins[period, driver])

    def control_discounts(self, rows: PanelRows) -> Floats:
        """Return the least discount that each row could have drawn."""
        return self._controls[rows.origin, rows.driver]

    def has_control_group(self, rows: PanelRows) -> Bools:
        """Return whether each row's draw had a control arm to compare it with."""
        return self._controlled[rows.origin, rows.driver]

    def expected_treatment(self, rows: PanelRows, basis: TreatmentBasis) -> Floats:
        """Return the mean of each term of the basis under each row's draw, as (terms, rows).

        For a term that indicates a treatment, this is the propensity score.
        """
        at, controls = (rows.origin, rows.driver), self.control_discounts(rows)
        # A row with no label takes the last column, of zeros.
        means = np.pad(self._trials.expected_treatment(basis), ((0, 0), (0, 1)))
        means = means.take(self._trial[at], axis=1)
        for arm, propensities in zip(self._arms, self._propensities, strict=True):
            if (propensity := propensities[at]).any():
                means += propensity * basis(np.where(propensity > 0, arm[at], 0.0), controls)
        return means


def _conditional_propensities(panel: Panel) -> tuple[Floats, Ints]:
    """Return each arm's propensity given the driver's earlier draws, and each row's origin.

    The origin is the period whose draw decided the row's arm, which under a lasting holdout may be
    an earlier one. The shapes are (arms, periods - 1, drivers) and (periods - 1, drivers).
    """
    propensities, count = panel.propensities[:, :-1].astype(float), panel.drivers
    origins = np.arange(len(panel.present) - 1)[:, None] + np.zeros(count, np.intp)
    entered, paid, in_force = np.full(count, -1), np.zeros(count, bool), panel.in_force
    for period in range(len(origins) if len(propensities) else 0):
        now, floor = propensities[:, period], panel.arms[HOLDOUT, period] + 0.5 / STEPS
        has_holdout = (now[HOLDOUT] > 0) & (now[HOLDOUT] < 1)
        entered[in_force[period] & ~has_holdout] = -1
        origins[period] = np.where(entered >= 0, entered, period)
        # Whoever has won a pilot's offer is known not to be held out.
        free = has_holdout & paid & (entered < 0)
        now[HOLDOUT, free] = 0.0
        now[:, free] /= now[:, free].sum(axis=0)
        planned = (now[PLANNED] > 0) & (panel.arms[PLANNED, period] > floor)
        entered[has_holdout & planned & ~free & (entered < 0)] = period
        paid = has_holdout & (paid | (panel.assigned[period] > floor))
    return propensities, origins


def arms_and_propensities(
    floor: Floats, planned: Floats, offer: Floats, pilot: Floats | float, holdout: Floats | float
) -> tuple[Floats, Floats]:
    """Return one period's discounts and propensities for the three arms, each as (3, drivers).

    A driver is held at their `floor` with probability `holdout`. If not, they get the pilot's
    `offer` with probability `pilot`, and otherwise what is `planned`. All three discounts are what
    the driver would get, whether or not that is what they drew.
    """
    shares = holdout, (1 - holdout) * pilot, (1 - holdout) * (1 - pilot)
    return np.array([floor, offer, planned]), np.array([s + np.zeros(len(floor)) for s in shares])
