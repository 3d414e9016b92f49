"""What each row's discount was drawn from, and so whom it can be compared with.

A row's *control* is the least discount that it could have drawn. A labelled trial's distribution
is that of its rows, counted over all shards in steps of a tenth of a point.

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
from ubi_ray.experiment.panel import HOLDOUT, PLANNED, Panel

STEPS = 1000  # in a discount of 100%
_LEAST_CONTROLS = 0.05  # the share at a trial's least discount, if that is not zero
# Arms have lasted if few drivers changed arm, as a share of those whom a fresh draw would move.
_LASTING, _LEAST_MOVERS = 0.2, 15

Marks = Callable[[Floats, Floats], Floats]  # of discounts and their controls; adds a first axis


def steps(discounts: Floats) -> Ints:
    """Each discount in steps, rounded up so that only zero is zero."""
    return np.ceil(discounts * STEPS - 1e-4).astype(np.int64).clip(0, STEPS)


class Places(NamedTuple):
    """Some rows of a panel."""

    period: Ints
    driver: Ints
    origin: Ints  # the period whose draw decided the row's arm


@dataclass(frozen=True)
class LabelledTrials:
    """An entry for each trial and size of discount, in order of trial and then of size."""

    codes: Ints  # the distinct labels
    keys: Ints  # by trial: its period times the number of codes, plus its code's place
    starts: Ints  # by trial: its first entry
    counts: Floats
    discounts: Floats
    lasting: Bools  # by trial: whether drivers kept the arm that they had in the period before

    @classmethod
    def of(cls, panels: Sharded[Panel]) -> "LabelledTrials":
        cells, sums = _merged(*map(np.hstack, zip(*panels.map(_tally), strict=True)))
        codes, places = np.unique(cells[1], return_inverse=True)
        keys, starts = np.unique(cells[0] * len(codes) + places, return_index=True)
        discounts = (sums[1] / sums[0]).round(12)
        trials = cls(codes, keys, starts, sums[0], discounts, np.zeros(len(keys), bool))
        rows, before, now, moved = np.sum(panels.map(_changes_of_arm, trials), axis=0)
        by_chance = before + now - 2 * before * now / rows.clip(1)
        lasting = (by_chance >= _LEAST_MOVERS) & (moved < _LASTING * by_chance)
        return replace(trials, lasting=lasting)

    @property
    def sizes(self) -> Ints:
        """How many different discounts each trial gave."""
        return np.diff(self.starts, append=len(self.counts))

    def uniform(self) -> list[tuple[int, int]]:
        """The period and code of each trial in which everyone got the same discount."""
        periods, places = np.divmod(self.keys[self.sizes == 1], max(len(self.codes), 1))
        return list(zip(periods.tolist(), self.codes[places].tolist(), strict=True))

    def of_rows(self, panel: Panel) -> Ints:
        """Each row's trial, or -1, in every period that has a successor."""
        found, rows = np.full(panel.present[:-1].shape, -1), np.nonzero(_labelled(panel)[:-1])
        keys = rows[0] * len(self.codes) + np.searchsorted(self.codes, panel.trials[rows])
        found[rows] = np.searchsorted(self.keys, keys)
        return found

    def means(self, marks: Marks) -> Floats:
        marked = marks(self.discounts, np.repeat(self.discounts[self.starts], self.sizes))
        totals = np.add.reduceat(self.counts, self.starts)
        return np.add.reduceat(marked * self.counts, self.starts, axis=1) / totals

    def controlled(self) -> Bools:
        """The trials with a control group. The least of a smooth spread of discounts is not one."""
        share = self.counts[self.starts] / np.add.reduceat(self.counts, self.starts)
        return (self.discounts[self.starts] == 0) | (share >= _LEAST_CONTROLS)


def _labelled(panel: Panel) -> Bools:
    return panel.present & (panel.trials >= 0) & (panel.chances.sum(axis=0) == 0)


def _merged(cells: Ints, sums: Floats) -> tuple[Ints, Floats]:
    """The distinct columns of `cells` in order, with `sums` added up for each."""
    order = np.lexsort(cells[::-1])
    cells = cells[:, order]
    starts = np.flatnonzero(np.diff(cells, prepend=-1).any(axis=0))
    return cells[:, starts], np.add.reduceat(sums[:, order], starts, axis=1)


def _tally(panel: Panel) -> tuple[Ints, Floats]:
    rows = np.nonzero(_labelled(panel)[:-1])
    drawn = panel.drawn[rows]
    cells = np.array([rows[0], panel.trials[rows], steps(drawn)], np.int64)
    return _merged(cells, np.array([np.ones(len(drawn)), drawn]))


def _changes_of_arm(panel: Panel, trials: LabelledTrials) -> Floats:
    """By trial, of those who were in one before: all, the treated then and now, and the movers."""
    trial = trials.of_rows(panel)
    controls = np.append(trials.discounts[trials.starts], 0)[trial]
    treated, again = steps(panel.drawn[:-1]) > steps(controls), (trial[:-1] >= 0) & (trial[1:] >= 0)
    before, now = treated[:-1][again], treated[1:][again]
    counted = None, before, now, before != now
    return np.array([np.bincount(trial[1:][again], each, len(trials.keys)) for each in counted])


class Lots:
    """The draws behind a panel's rows, in every period that has a successor."""

    def __init__(self, panel: Panel, trials: LabelledTrials) -> None:
        self._trials, self._arms = trials, panel.arms[:, :-1]
        self._present = panel.present[:-1]
        self._chances, self._origins = _given_the_past(panel)
        self._trial = trials.of_rows(panel)
        found = self._trial[rows := np.nonzero(self._trial >= 0)]
        lasting = np.append(trials.lasting, False)[self._trial]
        for period in range(1, len(lasting)):
            kept = lasting[period] & (self._trial[period - 1] >= 0)
            self._origins[period, kept] = self._origins[period - 1, kept]
        possible = self._chances > 0
        least = self._arms.min(axis=0, where=possible, initial=1.0)
        self._varied = steps(self._arms.max(axis=0, where=possible, initial=0.0)) > steps(least)
        self._controls, self._controlled = np.where(self._varied, least, 0.0), self._varied.copy()
        self._varied[rows] = trials.sizes[found] > 1
        self._controls[rows] = trials.discounts[trials.starts[found]]
        self._controlled[rows] = trials.controlled()[found]

    def randomised(self) -> Places:
        """The rows whose discount could have been another."""
        varied = np.take_along_axis(self._varied, self._origins, axis=0)
        period, driver = np.nonzero(varied & self._present)
        return Places(period, driver, self._origins[period, driver])

    def controls(self, rows: Places) -> Floats:
        return self._controls[rows.origin, rows.driver]

    def controlled(self, rows: Places) -> Bools:
        return self._controlled[rows.origin, rows.driver]

    def means(self, rows: Places, marks: Marks) -> Floats:
        """The mean of each mark under each row's draw."""
        at, controls = (rows.origin, rows.driver), self.controls(rows)
        means = 0 * marks(controls, controls)
        for arm, chance in zip(self._arms, self._chances, strict=True):
            means += chance[at] * marks(np.where(chance[at] > 0, arm[at], 0.0), controls)
        labelled = self._trial[at] >= 0
        means[:, labelled] = self._trials.means(marks)[:, self._trial[at][labelled]]
        return means


def _given_the_past(panel: Panel) -> tuple[Floats, Ints]:
    """The arms' chances given what each driver drew before, and each row's origin."""
    chances, count = panel.chances[:, :-1].astype(float), len(panel.draws)
    origins = np.arange(len(panel.present) - 1)[:, None] + np.zeros(count, np.intp)
    entered, paid = np.full(count, -1), np.zeros(count, bool)
    for period in range(len(origins) if len(chances) else 0):
        chance, floor = chances[:, period], panel.arms[HOLDOUT, period] + 0.5 / STEPS
        lasting = (chance[HOLDOUT] > 0) & (chance[HOLDOUT] < 1)
        entered[panel.present[period] & ~lasting] = -1
        origins[period] = np.where(entered >= 0, entered, period)
        # Whoever has won a pilot's offer is known not to be held out.
        free = lasting & paid & (entered < 0)
        chance[HOLDOUT, free] = 0.0
        chance[:, free] /= chance[:, free].sum(axis=0)
        planned = (chance[PLANNED] > 0) & (panel.arms[PLANNED, period] > floor)
        entered[lasting & planned & ~free & (entered < 0)] = period
        paid = lasting & (paid | (panel.drawn[period] > floor))
    return chances, origins
