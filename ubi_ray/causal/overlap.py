"""Overlap: the drivers whom the evidence covers. The others are given no response.

A driver is not covered if they have no telematics, or no counterpart in any trial.

Estimand: each driver's chance of having been in a trial, given their features, over its mean.

Method: cross-fitted boosted trees tell the drivers who could have drawn a discount from the rest.
Drivers are put in order of the trees' prediction, and the cut is where the trials' share of them
first reaches a twentieth of its mean, by isotonic regression. Anyone who was in a trial is covered.

Assumptions: a driver with no count of harsh events has no telematics, and so cannot respond. A
trial speaks for drivers whose features are like its own. Without a trial, every driver with
telematics is taken as covered.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ubi_ray.causal.nuisance import folds_of
from ubi_ray.causal.study import join_samples
from ubi_ray.causal.trees import CrossFittedTrees, fit_trees
from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.sharded import Sharded, gather_sample
from ubi_ray.experiment.propensity import AssignmentMechanism, LabelledTrials
from ubi_ray.model.panel import Panel, Timing

Gap = Literal["no telematics", "no counterpart"]
# A kind of driver is outside the trials if it is this rare in them, against its share of the book.
# It is a judgement: about the usual rule of trimming propensities under 0.05.
_RARE = 0.05
# Their absence counts only if the trials would otherwise have held at least this many of them.
_LEAST_EXPECTED = 20
_SAMPLE_DRIVERS, _LEAST_LEAF = 20_000, 20  # The trees see so many from trials, and as many others.


@dataclass(frozen=True)
class _Counterparts:
    """The trees that tell who is like the trials' drivers: all whom they put above `cut`.

    `trials` is None for drivers who came after them.
    """

    trials: LabelledTrials | None
    timing: Timing
    trees: CrossFittedTrees
    cut: float

    def exist_for(self, panel: Panel) -> Bools:
        """Return whether each driver was in a trial, or has latest features like those who were."""
        alike = self.trees.predict(panel.latest_features(), folds_of(panel.random_keys)) > self.cut
        if self.trials is None:
            return alike
        return alike | _in_trials(panel, self.trials, self.timing).any(axis=0)


@dataclass(frozen=True)
class Coverage:
    """The rule for whom the evidence covers. By default it is everyone.

    Attributes:
        counted_in: The latest period in which anyone's harsh events were counted, if there is one.
        counterparts: It is None unless some kinds of driver were left out of the trials.
    """

    counted_in: int | None = None
    counterparts: _Counterparts | None = None

    @classmethod
    def by_telematics(cls, panels: Sharded[Panel]) -> "Coverage":
        """Return the rule that covers all with telematics, or everyone if the table shows none."""
        periods = np.any(panels.map(lambda panel: panel.counted.any(axis=1)), axis=0)
        return cls(int(np.flatnonzero(periods)[-1]) if periods.any() else None)

    def ever_monitored(self, panel: Panel) -> Panel:
        """Return the panel without the drivers who never had telematics."""
        monitored = np.logical_or.reduce(panel.counted)
        return panel if self.counted_in is None or monitored.all() else panel.take(monitored)

    def gaps(self, panel: Panel) -> dict[Gap, Bools]:
        """Return, for each way of not being covered, a mask of the drivers to whom it applies."""
        blank, unlike = np.zeros((2, panel.drivers), bool)
        if self.counted_in is not None:
            blank = ~panel.counted[self.counted_in]
        if self.counterparts:
            unlike[~blank] = ~self.counterparts.exist_for(panel.take(~blank))
        return {"no telematics": blank, "no counterpart": unlike}

    def covers(self, panel: Panel) -> Bools:
        """Return whether the evidence covers each driver."""
        return ~np.any(list(self.gaps(panel).values()), axis=0)

    def within_trials(
        self, panels: Sharded[Panel], trials: LabelledTrials, timing: Timing
    ) -> "Coverage":
        """Return the rule narrowed to drivers who have a counterpart in the trials.

        `panels` hold the drivers who were ever monitored, in the table's own layout.
        """
        membership = panels.map_and_keep(_in_trials, trials, timing)
        counts = np.sum(panels.map(_count_members, membership.reference), axis=0)
        (others, members, others_priced), by_period = counts[:3], counts[3:]
        categories = panels.map(lambda panel: panel.categories)[0]
        found = None
        if others_priced and members and categories:
            rates = np.minimum(1, _SAMPLE_DRIVERS / np.array([others, members]))
            samples = gather_sample(panels, _sample, membership.reference, by_period > 0, rates)
            keys, _, features, inside = join_samples(samples)
            targets, folds = inside - inside.mean(), folds_of(keys)
            trees = fit_trees(features, categories, targets, np.ones(len(keys)), folds, _LEAST_LEAF)
            weights = 1 / rates[inside.astype(np.intp)]
            if trees and (cut := _cut(trees.predict(features, folds), inside, weights)) is not None:
                found = _Counterparts(trials, timing, trees, cut)
        membership.drop()
        return replace(self, counterparts=found)


def _in_trials(panel: Panel, trials: LabelledTrials, timing: Timing) -> Bools:
    """Return whether each row could have drawn more than one discount, as (periods, drivers)."""
    timed = panel.without_features().timed(timing)
    rows, found = AssignmentMechanism(timed, trials).randomised_rows(), np.zeros_like(panel.present)
    found[rows.period, rows.driver] = True
    return found


def _count_members(panel: Panel, in_trials: Bools) -> Ints:
    """Count the drivers in no trial, those in one, and those in none who are still in force.

    The number in a trial in each period follows.
    """
    members = in_trials.any(axis=0)
    counts = (~members).sum(), members.sum(), (~members & panel.present[-1]).sum()
    return np.append(counts, in_trials.sum(axis=1))


def _sample(panel: Panel, in_trials: Bools, periods: Bools, rates: Floats) -> tuple[Any, ...]:
    """Return one row each for a sample of drivers, at `rates` for those outside trials and inside.

    It is the driver's first row in a trial, or else in the `periods` that had one, or else their
    latest. The arrays are random keys, periods, features, and whether the driver was in a trial.
    """
    inside, eligible = np.logical_or.reduce(in_trials), panel.present & periods[:, None]
    period = np.where(eligible.any(axis=0), eligible.argmax(axis=0), panel.last_periods())
    period = np.where(inside, in_trials.argmax(axis=0), period)
    kept = np.flatnonzero(panel.random_keys < rates[inside.astype(np.intp)])
    features = panel.features[:, period[kept], kept]
    return panel.random_keys[kept], period[kept], features, inside[kept]


def _cut(predicted: Floats, inside: Bools, weights: Floats) -> float | None:
    """Return the prediction up to which the trials' drivers are rare, or None if there is none."""
    values, places = np.unique(predicted, return_inverse=True)
    of_book = np.bincount(places, weights).cumsum() / weights.sum()
    of_trials = np.bincount(places, inside).cumsum() / inside.sum()
    last = int((_RARE * of_book - of_trials).argmax())
    rare = of_trials[last] < _RARE * of_book[last]
    return float(values[last]) if rare and of_book[last] * inside.sum() >= _LEAST_EXPECTED else None
