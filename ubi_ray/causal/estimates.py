"""The causal estimates that a plan rests on, and the choice of the study that they come from.

1. Do discounts lower scores? Trials decide. Other discounts count only if the trials are too small
   to tell, and do not contradict them.
2. If so, by what dose-response curve, and for whom?
3. How much of that fall is real? A plan takes the scores' response times this pass-through.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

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
from ubi_ray.causal.pass_through import PassThrough, estimate_pass_through
from ubi_ray.causal.score_effect import (
    NO_SCORE_EFFECT,
    ScoreEffect,
    estimate_score_effect,
    noise_correlation,
    one_period_falls,
)
from ubi_ray.causal.significance import Z_99
from ubi_ray.causal.study import Cohort, Study, build_study
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.propensity import LabelledTrials
from ubi_ray.model.panel import Panel

Evidence = Literal["claims", "scores", "none", "assumed"]
# A trial is not taken as random if its arms differed beforehand by this many standard errors. It is
# a judgement. Chance gives it to under one covariate in a million, so a sound trial is not lost.
_NOT_RANDOM_Z = 5.0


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

    @property
    def evidence(self) -> Evidence:
        """What supports a response: "claims", only "scores", or "none" if claims refute those."""
        if not self.score_effect.detected or (self.pass_through and self.pass_through.refuted):
            return "none"
        return "claims" if self.confirmed else "scores"

    @property
    def real_share(self) -> float:
        """The pass-through to plan with: 0 with no evidence, and 1 if it could not be measured."""
        if self.evidence == "none":
            return 0.0
        return self.pass_through.estimate if self.pass_through else 1.0


class CheckedTrials(NamedTuple):
    """The randomised study, or None if there is no trial or some covariates are `unbalanced`."""

    study: Study | None
    unbalanced: tuple[str, ...]


def check_trials(panels: Sharded[Panel], lapse_periods: Sequence[int]) -> CheckedTrials:
    """Return the study of all randomised rows, and the covariates that show it not to be random.

    Those are any on which the arms differed beforehand by five standard errors. The study is None
    if there are some, or if there is no trial.
    """
    study = build_study(panels, LabelledTrials.of(panels), lapse_periods)
    imbalances = find_imbalances(panels, study) if study else []
    unbalanced = tuple(each.covariate for each in imbalances if abs(each.z_score) > _NOT_RANDOM_Z)
    if study and unbalanced:
        study.cohorts.drop()
    return CheckedTrials(None if unbalanced else study, unbalanced)


def estimate_effects(
    panels: Sharded[Panel], trials: CheckedTrials, lapse_periods: Sequence[int], in_detail: bool
) -> CausalEstimates:
    """Return the estimates from the trials, or from all rows where the trials are too small.

    Only `in_detail` are the dose-response curve and the strata fitted. The trials' cohorts are
    dropped, so that two studies are never in memory together.
    """
    found, in_trials = CausalEstimates(), 0
    if trials.study:
        found = _estimates_from(panels, trials.study, in_detail)
        in_trials = sum(trials.study.cohorts.map(_count_discounts_in_study))
        trials.study.cohorts.drop()
    effect, outside = found.score_effect, sum(panels.map(_count_discounts)) > in_trials
    # A fall that only a handful of controls show is no finding, but nor does it refute one.
    few_controls = not effect.detected and effect.slope > Z_99 * effect.std_error
    wants_more = not found.pass_through and (outside or few_controls)
    if wants_more and (observational := build_study(panels, None, lapse_periods)):
        found = _with_observational(found, panels, observational, in_detail)
        observational.cohorts.drop()
    return replace(found, unbalanced=trials.unbalanced)


def _with_observational(
    of_trials: CausalEstimates, panels: Sharded[Panel], observational: Study, in_detail: bool
) -> CausalEstimates:
    """Return the trials' estimates, completed or replaced by those of an observational study.

    If the trials show that scores fell, the study supplies only the pass-through. Otherwise its
    estimates stand if there was no trial, or if it finds a fall that the trials do not rule out.
    """
    effect = of_trials.score_effect
    if effect.detected:
        real = estimate_pass_through(observational, of_trials.dose_response.curve)
        return replace(of_trials, pass_through=real)
    of_all = _estimates_from(panels, observational, in_detail)
    most = effect.slope + Z_99 * effect.std_error
    agrees = of_all.score_effect.detected and of_all.score_effect.slope <= most
    return of_all if agrees or not of_trials.randomised else of_trials


def _count_discounts(panel: Panel) -> int:
    """Return how many of a shard's rows were assigned a discount, before the latest period."""
    return int((panel.present & (panel.assigned > 0))[:-1].sum())


def _count_discounts_in_study(cohort: Cohort) -> int:
    """Return how many of a cohort's rows were assigned a discount."""
    return int((cohort.assigned > 0).sum())


def _estimates_from(panels: Sharded[Panel], study: Study, in_detail: bool) -> CausalEstimates:
    """Return one study's estimates. The curve, strata and pass-through need a fall in scores."""
    found = CausalEstimates(
        study.randomised,
        estimate_score_effect(study),
        dose_points=tuple(estimate_dose_points(study)),
        claim_level=estimate_claim_level(study),
    )
    if not found.score_effect.detected:
        return found
    dose_response = fit_dose_response(study) if in_detail else UNKNOWN_CURVE
    curve = dose_response.curve
    strata = find_strata(panels, study, curve) if in_detail else None
    if strata:
        weights = panels.map_and_keep(strata.relative_response_of_rows, study.cohorts.reference)
        real = estimate_pass_through(study, curve, weights.reference)
        weights.drop()
    else:
        real = estimate_pass_through(study, curve)
    return replace(
        found,
        pass_through=real,
        confirmed=study.randomised and real is not None and real.confirmed,
        dose_response=dose_response,
        falls=one_period_falls(study, curve),
        noise_correlation=noise_correlation(study),
        largest_discount=study.bands[-1].mean,
        strata=strata,
    )
