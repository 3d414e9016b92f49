"""The analysis of a history's trials: their effects, their balance and a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ubi_ray.causal import variables
from ubi_ray.causal.balance import Imbalance, find_imbalances
from ubi_ray.causal.effect_on_treated import EffectOnTreated, effects_on_treated
from ubi_ray.causal.significance import Z_NOT_RANDOM
from ubi_ray.causal.study import BANDS, Cohort, Study, build_study
from ubi_ray.causal.time_course import TimeCourse, fit_time_course
from ubi_ray.causal.verdict import NO_VERDICT, Verdict, judge
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.propensity import LabelledTrials
from ubi_ray.model.panel import PREDICTED, Panel, Timing

_ByPeriod = dict[int | None, EffectOnTreated]  # The key None stands for all periods together.


@dataclass(frozen=True)
class Effect:
    """The total intention-to-treat effect on one outcome, over the treated rows.

    Attributes:
        period: The index of the discounts' period in the panel, or None for all periods.
        low: The lower end of the 95% confidence interval, whose upper end is `high`.
        predicted: The effect that an earlier run expected, if one said.
        without: What the treated rows' total would have been, had they been controls.
    """

    period: int | None
    outcome: str
    treated: int
    controls: int
    estimate: float
    low: float
    high: float
    predicted: float | None
    without: float


@dataclass(frozen=True)
class BandEffects:
    """The effects, over all periods, of the discounts from `least` to `most`."""

    least: float
    most: float
    mean: float
    effects: list[Effect]


@dataclass(frozen=True)
class Evaluation:
    """All that the trials show.

    Attributes:
        effects: The effects by outcome and period. It is empty if there is no trial to evaluate.
        single_arm_trials: The period and code of each trial that gave everyone the same discount.
        uncontrolled_rows: The number of rows left out because their trial has no control group.
        carried_rows: The number of rows whose arm was drawn in an earlier period. Their effects
            include those of the earlier discounts.
        not_random: Whether the arms plainly differed beforehand, so that there is no verdict.
    """

    effects: list[Effect]
    by_size: list[BandEffects]
    verdict: Verdict
    imbalances: list[Imbalance]
    single_arm_trials: list[tuple[int, int]]
    uncontrolled_rows: int
    carried_rows: int
    time_course: TimeCourse
    not_random: bool


def evaluate_trials(
    panels: Sharded[Panel], timing: Timing, lapse_periods: Sequence[int]
) -> Evaluation:
    """Return the effects of the random discounts on claims, scores, harsh events and lapses.

    `lapse_periods` are the periods after which a missing driver can be taken to have lapsed.
    """
    timed = panels.map_and_keep(Panel.timed, timing)
    trials = LabelledTrials.of(timed)
    found = Evaluation(
        [], [], NO_VERDICT, [], trials.single_arm_trials(), 0, 0, TimeCourse(), False
    )
    if study := build_study(timed, trials, lapse_periods):
        found = _evaluate(timed, study, timing, found.single_arm_trials)
        study.cohorts.drop()
    timed.drop()
    return found


def _evaluate(
    panels: Sharded[Panel], study: Study, timing: Timing, single_arm_trials: list[tuple[int, int]]
) -> Evaluation:
    """Return all that a randomised study of some timed panels shows."""
    periods, harsh = panels.map(lambda panel: (len(panel.present), panel.harsh_names))[0]
    names = {
        "claimants": variables.CLAIMANTS,
        "claims": variables.CLAIMS,
        "scores": variables.SCORES,
        **{name: variables.HARSH + k for k, name in enumerate(harsh)},
        "lapses": variables.LAPSES,
    }
    predicted = np.sum(panels.map(_prediction_sums, study.cohorts.reference), axis=0)

    def estimated(band: int | None) -> dict[str, _ByPeriod]:
        """Return each outcome's estimates, for one band of discounts or with None for all."""
        return {name: effects_on_treated(study, periods, k, band) for name, k in names.items()}

    def effects(estimates: dict[str, _ByPeriod], band: int | None) -> list[Effect]:
        """Return every outcome's effect: for one band over all periods, or for all by period."""
        sums = predicted.sum(axis=2) if band is None else predicted[:, :, band]
        return [
            _beside_prediction(period, name, effect, sums)
            for name, by_period in estimates.items()
            for period, effect in by_period.items()
            if band is None or period is None
        ]

    estimates = estimated(None)
    overall = effects(estimates, None)
    uncontrolled, carried = np.sum(study.cohorts.map(_count_uncontrolled_and_carried), 0).tolist()
    imbalances, course = find_imbalances(panels, study), fit_time_course(panels, timing, 0.0, None)
    not_random = any(abs(each.z_score) > Z_NOT_RANDOM for each in imbalances)
    verdict = _verdict_on_claimants(study, periods, estimates["claimants"], overall, course)
    return Evaluation(
        overall,
        [BandEffects(*band[:3], effects(estimated(k), k)) for k, band in enumerate(study.bands)],
        NO_VERDICT if not_random else verdict,
        imbalances,
        single_arm_trials,
        uncontrolled,
        carried,
        TimeCourse() if not_random else course,
        not_random,
    )


def _count_uncontrolled_and_carried(cohort: Cohort) -> tuple[int, int]:
    """Return how many rows have no control group, and how many kept an earlier period's arm."""
    return int((~cohort.has_control_group).sum()), int((~cohort.freshly_drawn).sum())


def _prediction_sums(panel: Panel, cohort: Cohort) -> Floats:
    """Sum the effects on claimants and claim cost that earlier runs predicted for treated rows.

    The shape is (3, those two outcomes, bands of discounts, periods). The first axis holds the sum
    of the predictions, the number of rows that have one, and the number of treated rows.
    """
    sums = np.zeros((3, len(PREDICTED), len(cohort.treatment[BANDS]), len(panel.present)))
    for k, outcome in enumerate((variables.CLAIMANTS, variables.CLAIMS)):
        values = panel.predicted[k, cohort.period, cohort.driver]
        counted = cohort.has_control_group & ~np.isnan(cohort.outcomes[outcome])
        for band, treated in enumerate(cohort.treatment[BANDS] * counted):
            terms = treated * np.nan_to_num(values), treated * ~np.isnan(values), treated
            sums[:, k, band] = [np.bincount(cohort.period, t, sums.shape[-1]) for t in terms]
    return sums


def _beside_prediction(
    period: int | None, outcome: str, found: EffectOnTreated, predictions: Floats
) -> Effect:
    """Return an estimate with its 95% interval, and with what earlier runs predicted for it.

    `predictions` is `_prediction_sums` for the bands concerned, as (3, outcomes, periods).
    """
    predicted = None
    if outcome in ("scores", *PREDICTED):
        sums = predictions[:, int(outcome != "claimants")]
        total, known, treated = sums.sum(axis=1) if period is None else sums[:, period]
        # A prediction for only some of the drivers is no match for the effect on them all.
        predicted = float(total) if known > 0.99 * treated else None
    ends = found.estimate - found.margin, found.estimate + found.margin
    counts = found.treated, found.controls
    return Effect(period, outcome, *counts, found.estimate, *ends, predicted, found.counterfactual)


def _verdict_on_claimants(
    study: Study, periods: int, claimants: _ByPeriod, effects: list[Effect], course: TimeCourse
) -> Verdict:
    """Return whether discounts "lowered" the number of claimants, did not, or it is undecided.

    The estimates for `claimants` are judged over all periods together, against any prediction for
    them in `effects`. If `effects` has none on claimants, it is undecided. Where part of the effect
    is delayed, the estimates hold only the rest, which need pay for only its share of the discount.
    """
    overall = next((e for e in effects if e.outcome == "claimants" and e.period is None), None)
    if overall is None:
        return NO_VERDICT
    scored = effects_on_treated(study, periods, variables.SCORED_CHANCE).get(None)
    sizes, rows = zip(*((band.mean, band.rows) for band in study.bands), strict=True)
    discount = course.share_at_once * float(np.average(sizes, weights=rows))
    return judge(claimants[None], len(claimants) - 1, discount, overall.predicted, scored)
