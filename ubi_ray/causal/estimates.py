"""The causal estimates that a plan rests on, and the choice of the study that they come from.

1. Do discounts lower scores? Trials decide. Other discounts count only if the trials are too small
   to tell and do not contradict them, and only if they pass a negative control.
2. If so, by what dose-response curve, for whom, and how soon does it wear?
3. How much of that fall is real? A plan takes the scores' response times this pass-through.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from ubi_ray.causal.balance import find_imbalances
from ubi_ray.causal.claim_level import estimate_claim_level
from ubi_ray.causal.dose_response import (
    UNKNOWN_CURVE,
    DosePoint,
    DoseResponse,
    estimate_dose_points,
    fit_dose_response,
)
from ubi_ray.causal.heterogeneity import Strata, find_strata
from ubi_ray.causal.negative_control import NegativeControl, check_negative_control
from ubi_ray.causal.pass_through import PassThrough, PassThroughPrior, estimate_pass_through
from ubi_ray.causal.score_effect import (
    NO_SCORE_EFFECT,
    ScoreEffect,
    estimate_score_effect,
    noise_correlation,
    one_period_falls,
)
from ubi_ray.causal.significance import Z_99, Z_NOT_RANDOM
from ubi_ray.causal.study import Cohort, Study, build_study
from ubi_ray.causal.time_course import TimeCourse, fit_time_course, unmeasured_time_course
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.propensity import LabelledTrials
from ubi_ray.model.panel import Panel

Evidence = Literal["claims", "scores", "none", "assumed"]


@dataclass(frozen=True)
class Beliefs:
    """What is taken as given before the history is read.

    Attributes:
        habituation: The habituation that the user stated, if they did.
        in_detail: Whether to fit the dose-response curve and the strata.
    """

    prior: PassThroughPrior = field(default_factory=PassThroughPrior)
    habituation: float | None = None
    in_detail: bool = True


@dataclass(frozen=True)
class CausalEstimates:
    """What a history shows that discounts did. The defaults are those of a history with none.

    Attributes:
        randomised: Whether the estimates come from trials. If not, they assume unconfoundedness.
        pass_through: It is None if scores did not fall, or if claims are too few to measure it.
        confirmed: Whether random discounts measurably lowered claims.
        dose_points: The fall in scored claims for each band of discounts.
        falls: The shares by which a unit of dose cuts the next scored probability and severity.
        noise_correlation: The correlation between the noise in those two scores.
        largest_discount: The mean of the largest band of discounts that was compared.
        strata: The groups of drivers who respond differently, if there are any.
        claim_level: Actual over expected claim cost, and its standard error.
        unbalanced: The covariates that showed the trials not to be random.
        control: The negative control of the discounts outside trials, if those showed a fall.
        has_claims: Whether the history says of any row whether it had a claim.
    """

    randomised: bool = False
    score_effect: ScoreEffect = NO_SCORE_EFFECT
    pass_through: PassThrough | None = None
    confirmed: bool = False
    dose_response: DoseResponse = UNKNOWN_CURVE
    dose_points: tuple[DosePoint, ...] = ()
    falls: tuple[float, float] = 0.0, 0.0
    noise_correlation: float = 0.0
    largest_discount: float = 0.0
    strata: Strata | None = None
    claim_level: tuple[float, float] = 1.0, 0.0
    unbalanced: tuple[str, ...] = ()
    control: NegativeControl | None = None
    time_course: TimeCourse = field(default_factory=TimeCourse)
    prior: PassThroughPrior = field(default_factory=PassThroughPrior)
    has_claims: bool = False

    @property
    def confounded(self) -> bool:
        """Whether the fall in scores is from outside trials, and failed its negative control."""
        return bool(not self.randomised and self.control and self.control.finding == "failed")

    @property
    def scores_moved(self) -> bool:
        """Whether discounts were shown to lower scores, by a fall that is not confounded."""
        return self.score_effect.detected and not self.confounded

    @property
    def evidence(self) -> Evidence:
        """What supports a response: "claims", only "scores", or "none"."""
        if not (self.score_effect.detected and self.real_share):
            return "none"
        return "claims" if self.confirmed else "scores"

    @property
    def real_share(self) -> float:
        """The share of any fall in scores that a plan counts on.

        It is 0 if the fall is confounded or claims cast doubt on it, and otherwise the mean of the
        posterior or the prior. A history that records no claims at all gives its scores as the
        risk itself, and they are taken as that unless the user states a prior.
        """
        if self.confounded or (self.pass_through and self.pass_through.doubted):
            return 0.0
        if self.pass_through:
            return self.pass_through.estimate
        return self.prior.mean if self.has_claims or self.prior.stated else 1.0


class CheckedTrials(NamedTuple):
    """The randomised study, or None if there is no trial or some covariates are `unbalanced`."""

    study: Study | None
    unbalanced: tuple[str, ...]


def check_trials(
    panels: Sharded[Panel], labelled: LabelledTrials, lapse_periods: Sequence[int]
) -> CheckedTrials:
    """Return the study of all randomised rows, and the covariates that show it not to be random.

    Those are any on which the arms differed beforehand by five standard errors. The study is None
    if there are some, or if there is no trial.
    """
    study = build_study(panels, labelled, lapse_periods)
    imbalances = find_imbalances(panels, study) if study else []
    unbalanced = tuple(each.covariate for each in imbalances if abs(each.z_score) > Z_NOT_RANDOM)
    if study and unbalanced:
        study.cohorts.drop()
    return CheckedTrials(None if unbalanced else study, unbalanced)


def estimate_effects(
    panels: Sharded[Panel], trials: CheckedTrials, lapse_periods: Sequence[int], beliefs: Beliefs
) -> CausalEstimates:
    """Return the estimates from the trials, or from all rows where the trials are too small.

    The trials' cohorts are dropped, so that two studies are never in memory together.
    """
    found, in_trials = CausalEstimates(time_course=unmeasured_time_course(beliefs.habituation)), 0
    if trials.study:
        found = _estimates_from(panels, trials.study, beliefs)
        in_trials = sum(trials.study.cohorts.map(_count_discounts_in_study))
        trials.study.cohorts.drop()
    effect, outside = found.score_effect, sum(panels.map(_count_discounts)) > in_trials
    # A fall that only a handful of controls show is no finding, but nor does it refute one.
    few_controls = not effect.detected and effect.slope > Z_99 * effect.std_error
    wants_more = not found.pass_through and (outside or few_controls)
    if wants_more and (observational := build_study(panels, None, lapse_periods)):
        found = _with_observational(found, panels, observational, beliefs)
        observational.cohorts.drop()
    has_claims = any(panels.map(lambda panel: not np.isnan(panel.claimed).all()))
    return replace(found, unbalanced=trials.unbalanced, prior=beliefs.prior, has_claims=has_claims)


def _with_observational(
    of_trials: CausalEstimates, panels: Sharded[Panel], observational: Study, beliefs: Beliefs
) -> CausalEstimates:
    """Return the trials' estimates, completed or replaced by those of an observational study.

    If the trials show that scores fell, the study supplies only the pass-through. Otherwise its
    estimates stand if there was no trial, or if it finds a fall that the trials do not rule out.
    Beside a trial it is passed over if it fails its negative control.
    """
    effect, of_all = of_trials.score_effect, estimate_score_effect(observational)
    control = check_negative_control(panels, of_all) if of_all.detected else None
    if of_trials.randomised and (control is None or control.finding == "failed"):
        return of_trials
    if effect.detected:
        real = estimate_pass_through(observational, of_trials.dose_response.curve, beliefs.prior)
        return replace(of_trials, pass_through=real, control=control)
    if of_all.slope > effect.largest_slope:
        return of_trials
    if control and control.finding == "failed":
        return replace(of_trials, score_effect=of_all, control=control)
    return replace(_estimates_from(panels, observational, beliefs), control=control)


def _count_discounts(panel: Panel) -> int:
    """Return how many of a shard's rows were assigned a discount, before the latest period."""
    return int((panel.in_force & (panel.assigned > 0))[:-1].sum())


def _count_discounts_in_study(cohort: Cohort) -> int:
    """Return how many of a cohort's rows were assigned a discount."""
    return int((cohort.assigned > 0).sum())


def _estimates_from(panels: Sharded[Panel], study: Study, beliefs: Beliefs) -> CausalEstimates:
    """Return one study's estimates. All but the first few need a fall in scores."""
    found = CausalEstimates(
        study.randomised,
        estimate_score_effect(study),
        dose_points=tuple(estimate_dose_points(study)),
        claim_level=estimate_claim_level(study),
        time_course=unmeasured_time_course(beliefs.habituation),
    )
    if not found.score_effect.detected:
        return found
    dose_response = fit_dose_response(study) if beliefs.in_detail else UNKNOWN_CURVE
    curve, course = dose_response.curve, found.time_course
    if study.randomised:
        timing = panels.map(lambda panel: panel.timing)[0]
        course = fit_time_course(panels, timing, dose_response.saturation, beliefs.habituation)
    strata = find_strata(panels, study, curve) if beliefs.in_detail else None
    delayed = 1 - course.share_at_once
    if strata:
        weights = panels.map_and_keep(strata.relative_response_of_rows, study.cohorts.reference)
        real = estimate_pass_through(study, curve, beliefs.prior, weights.reference, delayed)
        weights.drop()
    else:
        real = estimate_pass_through(study, curve, beliefs.prior, delayed=delayed)
    probability, severity = one_period_falls(study, curve, course.habituation)
    return replace(
        found,
        pass_through=real,
        confirmed=study.randomised and real is not None and real.confirmed,
        dose_response=dose_response,
        falls=(probability / course.share_at_once, severity / course.share_at_once),
        noise_correlation=noise_correlation(study),
        largest_discount=study.bands[-1].mean,
        strata=strata,
        time_course=course,
    )
