"""All that a history teaches about discounts, for any command that plans.

1. Do discounts move the scores? Trials decide. Other discounts count only if the trials are too
   small to tell, and do not contradict them.
2. If so, by what curve, and for whom?
3. How much of that fall is real? The plan takes the scores' response times this pass-through.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.balance import imbalances
from ubi_ray.experiment.cohort import SATURATIONS, Cohort, Study, study
from ubi_ray.experiment.design import LabelledTrials
from ubi_ray.experiment.panel import Panel
from ubi_ray.model.dynamics import Channel, dose
from ubi_ray.programme import pass_through
from ubi_ray.programme.estimators import (
    Assumed,
    EachAlone,
    Fitter,
    Pooled,
    borne_out,
    fit_scores,
    scaled,
)
from ubi_ray.programme.movement import SURE, Movement, first_falls, measure_movement, shared_noise
from ubi_ray.programme.pass_through import PassThrough, measure_pass_through
from ubi_ray.programme.renewals import LapseEffect, measure_lapse_effect
from ubi_ray.programme.saturation import Shape, SizePoint, fit_shape, size_points
from ubi_ray.programme.strata import Strata, find_strata
from ubi_ray.programme.uncertainty import Uncertainty
from ubi_ray.response.history import Estimates

Evidence = Literal["claims", "scores", "none", "assumed"]
_UNTOLD = Shape("cannot tell", 0.0, [], [])
_UNMOVED = Movement(0.0, np.inf, False)
_NOT_RANDOM = 5.0  # standard errors between a trial's arms before the draw


@dataclass(frozen=True)
class LikeWithLike:
    """What comparing like with like shows."""

    randomised: bool = False  # if not, it holds only if nothing outside the table steered discounts
    movement: Movement = _UNMOVED
    pass_through: PassThrough | None = None  # none if scores did not move, or claims are too few
    confirmed: bool = False  # random discounts measurably lowered claims
    shape: Shape = _UNTOLD
    points: tuple[SizePoint, ...] = ()
    falls: tuple[float, float] = 0.0, 0.0  # in the next scores, for each unit of dose
    shared_noise: float = 0.0
    largest: float = 0.0  # the mean of the largest discounts compared
    strata: Strata | None = None
    claim_level: tuple[float, float] = 1.0, 0.0
    lapse_effect: LapseEffect | None = None  # from trials alone
    unlike: tuple[str, ...] = ()  # traits that show that the trials were not random

    @property
    def evidence(self) -> Evidence:
        if not self.movement.detected or (self.pass_through and self.pass_through.refuted):
            return "none"
        return "claims" if self.confirmed else "scores"

    @property
    def real_share(self) -> float:
        """What the scores' response is multiplied by."""
        if self.evidence == "none":
            return 0.0
        return self.pass_through.estimate if self.pass_through else 1.0


@dataclass(frozen=True)
class Learnt:
    """Everything that a shard needs to estimate its own drivers."""

    estimator: str  # pooled, absolute, qcqp or assumed
    fitter: Fitter
    findings: LikeWithLike
    factor: float  # the planned response over the scores'
    uncertainty: Uncertainty | None  # none if the response is assumed

    @property
    def evidence(self) -> Evidence:
        return "assumed" if self.estimator == "assumed" else self.findings.evidence

    @property
    def pass_through(self) -> PassThrough | None:
        return self.findings.pass_through

    @property
    def saturation(self) -> float:
        """To plan with, and so 0 where there is no response."""
        return self.findings.shape.saturation if self.factor else 0.0

    @property
    def score_response(self) -> tuple[Floats, Floats, Floats] | None:
        """By channel, of a pooled fit: the scores' mean response, its 99% margin, their noise."""
        if not isinstance(self.fitter, Pooled):
            return None
        fit, stretch = self.fitter.fit, self.fitter.stretch * self.fitter.trim
        return stretch * fit.mean, stretch * fit.margins, np.sqrt(fit.model.variance)

    def estimates(self, panel: Panel) -> Estimates:
        """With the responses to plan on, which include the pass-through."""
        return scaled(self.fitter(panel), self.factor)

    def channels(self, found: Estimates, discount: Floats | None = None) -> tuple[Channel, Channel]:
        """The two channels, one period on if the latest period's `discount` is given."""
        return found.channels(None if discount is None else dose(discount, self.saturation))

    def sources(self, panel: Panel) -> NDArray[np.str_]:
        """What each driver's response rests on."""
        if self.estimator == "assumed" or not self.factor:
            return np.full(len(panel.draws), "assumed" if self.factor else "undetected")
        others = "features" if self.findings.strata else "portfolio"
        pooled = isinstance(self.fitter, Pooled)
        return np.where(panel.history.treated(), "measured", others if pooled else "undetected")

    def curve(self, discounts: Floats) -> Floats:
        """The share by which each discount cuts the average driver's next scored claims."""
        fitted = self.score_response
        response = fitted[0] * self.findings.movement.detected if fitted else np.zeros(2)
        doses = dose(discounts, self.findings.shape.saturation)
        return 1 - (1 - np.outer(response, doses)).clip(0).prod(axis=0)


def assume(response: tuple[float, float], persistence: tuple[float, float]) -> Learnt:
    return Learnt("assumed", Assumed(response, persistence), LikeWithLike(), 1.0, None)


def learn(panels: Sharded[Panel], estimator: str = "pooled", seconds: float = 2.0) -> Learnt | None:
    """None if no discount is followed by a score. `seconds` is for each driver, with qcqp."""
    if not any(panels.map(_followed)):
        return None
    findings = compare(panels, in_detail=estimator == "pooled")
    real = pass_through.quantiles(findings.pass_through)
    if estimator != "pooled":
        # The paper's fit is left as it is. Any share of the response that it finds may be noise.
        shares = np.random.default_rng(0).permutation(np.linspace(0, 1, len(real)))
        doubt = Uncertainty((real * shares * findings.movement.detected).round(4).tolist())
        return Learnt(
            estimator, EachAlone(seconds if estimator == "qcqp" else None), findings, 1.0, doubt
        )
    fitter = _pooled(panels, findings)
    if fitter is None:
        return None
    return Learnt(estimator, fitter, findings, findings.real_share, _uncertainty(findings, fitter))


def _pooled(panels: Sharded[Panel], findings: LikeWithLike) -> Pooled | None:
    saturation, movement, stretch, trim = findings.shape.saturation, findings.movement, 1.0, 1.0
    if saturation:
        stretch = findings.largest / float(dose(np.array(findings.largest), saturation))
    fit = fit_scores(panels, saturation, stretch, movement.relative_error)
    if fit is None:
        return None
    if movement.detected:
        share = borne_out(panels, fit, saturation, stretch, findings.falls)
        trim = float(np.clip(share * (1 + movement.relative_error), 0, 1))
    credibility = 1 / (1 + findings.shared_noise)
    return Pooled(fit, movement.detected, saturation, stretch, findings.strata, trim, credibility)


def _followed(panel: Panel) -> bool:
    return bool(panel.history.treated().any())


def compare(panels: Sharded[Panel], in_detail: bool = True) -> LikeWithLike:
    """Trials whose arms plainly differed beforehand count as no trials."""
    trials = study(panels, LabelledTrials.of(panels))
    differences = imbalances(panels, trials) if trials else []
    unlike = tuple(each.trait for each in differences if abs(each.errors) > _NOT_RANDOM)
    if trials and unlike:
        trials.cohorts.drop()
    return replace(_best_findings(panels, None if unlike else trials, in_detail), unlike=unlike)


def _best_findings(panels: Sharded[Panel], trials: Study | None, in_detail: bool) -> LikeWithLike:
    """From the trials, or from all rows where those say more."""
    found = _findings(panels, trials, in_detail) if trials else LikeWithLike()
    outside = sum(panels.map(_discounts)) > (sum(trials.cohorts.map(_drawn)) if trials else 0)
    if trials:
        found = replace(found, lapse_effect=measure_lapse_effect(trials))
        trials.cohorts.drop()
    # A fall that only a handful of controls show is no finding, but nor does it refute one.
    thin = not found.movement.detected and found.movement.slope > SURE * found.movement.error
    if found.pass_through or not (outside or thin) or (everyone := study(panels, None)) is None:
        return found
    if found.movement.detected:
        curve = SATURATIONS.index(found.shape.saturation)
        found = replace(found, pass_through=measure_pass_through(everyone, curve))
    else:
        wider = _findings(panels, everyone, in_detail)
        most = found.movement.slope + SURE * found.movement.error
        if not trials or (wider.movement.detected and wider.movement.slope <= most):
            found = replace(wider, lapse_effect=found.lapse_effect)
    everyone.cohorts.drop()
    return found


def _discounts(panel: Panel) -> int:
    return int((panel.present & (panel.drawn > 0))[:-1].sum())


def _drawn(cohort: Cohort) -> int:
    return int((cohort.drawn > 0).sum())


def _findings(panels: Sharded[Panel], rows: Study, in_detail: bool) -> LikeWithLike:
    points, level = tuple(size_points(rows)), pass_through.claim_level(rows)
    found = LikeWithLike(rows.randomised, measure_movement(rows), points=points, claim_level=level)
    if not found.movement.detected:
        return found
    shape = fit_shape(rows) if in_detail else _UNTOLD
    curve = SATURATIONS.index(shape.saturation)
    strata = find_strata(panels, rows, curve) if in_detail else None
    if strata:
        weights = panels.map_and_keep(strata.of_rows, rows.cohorts.reference)
        real = measure_pass_through(rows, curve, weights.reference)
        weights.drop()
    else:
        real = measure_pass_through(rows, curve)
    return replace(
        found,
        pass_through=real,
        confirmed=rows.randomised and real is not None and real.confirmed,
        shape=shape,
        falls=first_falls(rows, curve),
        shared_noise=shared_noise(rows),
        largest=rows.bands[-1].mean,
        strata=strata,
    )


def _uncertainty(findings: LikeWithLike, fitter: Pooled) -> Uncertainty:
    if not findings.real_share:
        return Uncertainty([1.0], 0.0, 0.0, *findings.claim_level)
    fit, shape = fitter.fit, findings.shape
    mean_error = max(findings.movement.relative_error, fit.relative_std_error)
    curves = zip(SATURATIONS, shape.responses, shape.chances, strict=True)
    return Uncertainty(
        (pass_through.quantiles(findings.pass_through) / findings.real_share).round(4).tolist(),
        float(np.hypot(mean_error, findings.strata.error if findings.strata else 0.0)),
        float(fit.persistence_std_errors @ fit.mean / max(fit.mean.sum(), 1e-9)),
        *findings.claim_level,
        [list(curve) for curve in curves if curve[2] > 0.002],
        keenest=(findings.real_share * fitter.keenest).tolist(),
    )
