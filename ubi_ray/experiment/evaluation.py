"""What a history's random discounts did, and the verdict on them.

The verdict rests on claimants, whose counts say far more than their amounts. The programme lowered
claims if their 95% interval is below zero. It did not if the interval rules out the fall that was
hoped for: the one that an earlier run predicted, or else that the scores show, or else a tenth.
Otherwise it cannot be judged until there are enough rows to detect that fall.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment import measures
from ubi_ray.experiment.balance import Imbalance, imbalances
from ubi_ray.experiment.cohort import BANDS, Cohort, Study, study
from ubi_ray.experiment.contrast import Contrast, contrasts
from ubi_ray.experiment.design import LabelledTrials
from ubi_ray.experiment.panel import PREDICTED, Panel
from ubi_ray.experiment.power import DETECTABLE

_WORTHWHILE = 0.1  # the share of claimants to look for, when nothing predicts a fall
_LEAST_CLAIMANTS = 10  # expected in the smaller arm, for a normal interval to hold


@dataclass(frozen=True)
class Effect:
    period: int | None  # the discounts' place on the calendar; none for all periods
    outcome: str
    treated: int
    controls: int
    estimate: float
    low: float
    high: float
    predicted: float | None
    without: float  # the treated drivers' total, had they been controls


@dataclass(frozen=True)
class SizeEffects:
    """The effects over all periods of the discounts in one band of sizes."""

    least: float
    most: float
    mean: float
    effects: list[Effect]


@dataclass(frozen=True)
class Verdict:
    finding: Literal["lowered", "not lowered", "undecided"]
    hoped: float | None  # the fall in claimants that was looked for; none with no claims on record
    more_rows: int | None  # if undecided: driver-periods of the same design, in both arms together


@dataclass(frozen=True)
class Evaluation:
    effects: list[Effect]  # empty if there is no trial to evaluate
    by_size: list[SizeEffects]
    verdict: Verdict
    imbalances: list[Imbalance]
    uniform_trials: list[tuple[int, int]]  # period and code of those that gave everyone the same
    uncontrolled: int  # rows passed over because their trial has no control group
    carried: int  # rows whose arm was drawn earlier, so their effects include earlier discounts'


def evaluate(panels: Sharded[Panel]) -> Evaluation:
    trials = LabelledTrials.of(panels)
    found = study(panels, trials)
    if found is None:
        return Evaluation([], [], Verdict("undecided", None, None), [], trials.uniform(), 0, 0)
    periods, harsh = panels.map(_outline)[0]
    names = {"claimants": measures.CLAIMANTS, "claims": measures.CLAIMS, "scores": measures.SCORES}
    names |= {name: measures.HARSH + k for k, name in enumerate(harsh)}
    names |= {"lapses": measures.LAPSES}
    predicted = np.sum(panels.map(_predicted, found.cohorts.reference), axis=0)

    def effects(band: int | None) -> list[Effect]:
        sums = predicted.sum(axis=2) if band is None else predicted[:, :, band]
        return [
            _effect(period, name, contrast, sums)
            for name, outcome in names.items()
            for period, contrast in contrasts(found, periods, outcome, band).items()
            if band is None or period is None
        ]

    overall = effects(None)
    uncontrolled, carried = np.sum(found.cohorts.map(_oddities), axis=0).tolist()
    evaluation = Evaluation(
        overall,
        [SizeEffects(*band[:3], effects(k)) for k, band in enumerate(found.bands)],
        _verdict(found, periods, overall),
        imbalances(panels, found),
        trials.uniform(),
        uncontrolled,
        carried,
    )
    found.cohorts.drop()
    return evaluation


def _outline(panel: Panel) -> tuple[int, tuple[str, ...]]:
    return len(panel.present), panel.harsh_names


def _oddities(cohort: Cohort) -> tuple[int, int]:
    return int((~cohort.controlled).sum()), int((~cohort.fresh).sum())


def _predicted(panel: Panel, cohort: Cohort) -> Floats:
    """The predictions' sum, their count and the treated's; by outcome, by band and by period."""
    sums = np.zeros((3, len(PREDICTED), len(cohort.marks[BANDS]), len(panel.present)))
    for k, outcome in enumerate((measures.CLAIMANTS, measures.CLAIMS)):
        values = panel.predicted[k, cohort.period, cohort.driver]
        counted = cohort.controlled & ~np.isnan(cohort.outcomes[outcome])
        for band, treated in enumerate(cohort.marks[BANDS] * counted):
            terms = treated * np.nan_to_num(values), treated * ~np.isnan(values), treated
            sums[:, k, band] = [np.bincount(cohort.period, t, sums.shape[-1]) for t in terms]
    return sums


def _effect(period: int | None, outcome: str, found: Contrast, predictions: Floats) -> Effect:
    predicted = None
    if outcome in ("scores", *PREDICTED):
        sums = predictions[:, int(outcome != "claimants")]
        total, known, treated = sums.sum(axis=1) if period is None else sums[:, period]
        # A prediction for only some of the drivers is no match for the effect on them all.
        predicted = float(total) if known > 0.99 * treated else None
    ends = found.estimate - found.margin, found.estimate + found.margin
    counts = found.treated, found.controls
    return Effect(period, outcome, *counts, found.estimate, *ends, predicted, found.without)


def _verdict(found: Study, periods: int, effects: list[Effect]) -> Verdict:
    claimants = next((e for e in effects if e.outcome == "claimants" and e.period is None), None)
    if claimants is None:
        return Verdict("undecided", None, None)
    rows, level = claimants.treated + claimants.controls, max(claimants.without, 1.0)
    scored = contrasts(found, periods, measures.CHANCE).get(None)
    hoped = _WORTHWHILE * level
    if claimants.predicted is not None and claimants.predicted < 0:
        hoped = -claimants.predicted
    elif scored and scored.estimate + 2 * scored.margin < 0:
        hoped = -scored.estimate
    smaller = level * min(claimants.controls / claimants.treated, 1)
    if smaller >= _LEAST_CLAIMANTS and claimants.high < 0:
        return Verdict("lowered", hoped, None)
    if smaller >= _LEAST_CLAIMANTS and claimants.low > -hoped:
        return Verdict("not lowered", hoped, None)
    error = (claimants.high - claimants.low) / 4
    growth = max((DETECTABLE * error / hoped) ** 2, _LEAST_CLAIMANTS / smaller, 1.25)
    more = rows * (growth - 1)
    return Verdict("undecided", hoped, math.ceil(float(f"{more:.2g}")))
