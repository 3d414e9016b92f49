"""The response to plan with: an estimator of the scores' response, times the pass-through."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubi_ray.causal.estimates import CausalEstimates, Evidence
from ubi_ray.causal.overlap import Coverage
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dosing import Dosing
from ubi_ray.model.dynamics import dose
from ubi_ray.model.panel import Panel, Timing
from ubi_ray.options.groups import ResponseOptions
from ubi_ray.pricing.saving_interval import Uncertainty
from ubi_ray.response.estimators import (
    Assumed,
    Estimator,
    Pooled,
    Unpooled,
    fit_pooled,
    scale_responses,
    score_history,
)
from ubi_ray.response.history import Estimates
from ubi_ray.response.pooled.prior import RESPONSES
from ubi_ray.response.uncertainty import of_pooled_fit, of_unpooled_fit


class MeanResponse(NamedTuple):
    """The pooled fit in brief. Each field has a value for probability and one for severity.

    Attributes:
        mean: The portfolio's mean response of the scores, before the pass-through.
        low: The lower end of that mean's 99% confidence interval, whose upper end is `high`.
        noise: The scale of the noise in a log score.
    """

    mean: Floats
    low: Floats
    high: Floats
    noise: Floats


@dataclass(frozen=True)
class ResponseModel:
    """All that is needed to give any driver their states and responses.

    Attributes:
        method: "pooled", "absolute", "qcqp" or "assumed".
        real_share: The scores' response is multiplied by this, to give the one that is planned on.
        dosing: How the history's discounts are taken to have acted.
        coverage: The rule for which drivers are given a response.
    """

    method: str
    estimator: Estimator
    real_share: float
    dosing: Dosing
    coverage: Coverage

    @property
    def saturation(self) -> float:
        """The saturation to plan with, which is 0 if no response is counted on."""
        return self.dosing.saturation if self.real_share else 0.0

    @property
    def habituation(self) -> float:
        """The habituation to plan with, which is 0 if no response is counted on."""
        return self.dosing.habituation if self.real_share else 0.0

    def estimates(self, panel: Panel, advance: bool = False) -> Estimates:
        """Return each driver's parameters to plan on.

        The responses are those to the driver's next discount. They include the pass-through, and
        are 0 for a driver who is not covered. The states are the latest period's, or with
        `advance` those that its discounts lead to in the next.
        """
        share = self.real_share * self.coverage.covers(panel)
        found = scale_responses(self.estimator.estimate(panel), share)
        if advance:
            found = found.advance(self.dosing.doses(panel.discounts)[-1])
        return scale_responses(found, (1 - self.habituation) ** (panel.discounts > 0).sum(axis=0))

    def sources(self, panel: Panel) -> NDArray[np.str_]:
        """Return each driver's `response_source`, the word for what their response rests on.

        It is "measured" if they have had a discount, and otherwise "features" or "portfolio" for
        the mean of their stratum or of everyone. It is "undetected" if none is counted on, and
        "assumed" if the user stated it. It is "uncovered" if the evidence does not cover them.
        """
        if self.method == "assumed" or not self.real_share:
            found = np.full(panel.drivers, "assumed" if self.real_share else "undetected")
        else:
            others = "undetected"
            if isinstance(self.estimator, Pooled):
                others = "features" if self.estimator.strata else "portfolio"
            treated = score_history(panel, self.dosing).treated()
            found = np.where(treated, "measured", others)
        return np.where(self.coverage.covers(panel), found, "uncovered")


@dataclass(frozen=True)
class ResponseFit(ResponseModel):
    """A model of the response, with the evidence for it.

    Attributes:
        causal: What the history shows that discounts did.
        uncertainty: How far the truth may lie from the fit, or None if the response is assumed.
    """

    causal: CausalEstimates
    uncertainty: Uncertainty | None

    @property
    def evidence(self) -> Evidence:
        """What the response rests on: "claims", "scores", "none" or "assumed"."""
        return "assumed" if self.method == "assumed" else self.causal.evidence

    @property
    def score_response(self) -> MeanResponse | None:
        """The mean response of the scores, or None unless the estimator is the pooled one.

        The pooled fit's own interval trusts its model, so it is widened to that of the causal
        estimate. It starts at 0 wherever that estimate cannot be told from 0.
        """
        if not isinstance(self.estimator, Pooled):
            return None
        fit, scale = self.estimator.fit, self.estimator.dose_scale * self.estimator.shrinkage
        mean, margin, effect = scale * fit.mean, scale * fit.margins, self.causal.score_effect
        if self.causal.scores_moved:
            margin = np.maximum(margin, mean * (effect.largest_slope / effect.slope - 1))
            low, high = (mean - margin).clip(0), mean + margin
        else:
            largest = min(effect.largest_slope, RESPONSES[-1])
            low, high = 0 * mean, np.maximum(mean + margin, largest)
        return MeanResponse(mean, low, high, np.sqrt(fit.model.variance))

    def fitted_falls(self, discounts: Floats) -> Floats:
        """Return the share by which a first discount cuts the average driver's scored claims."""
        fitted = self.score_response
        response = fitted.mean * self.causal.score_effect.detected if fitted else np.zeros(2)
        doses = self.dosing.share_at_once * dose(discounts, self.dosing.saturation)
        return 1 - (1 - np.outer(response, doses)).clip(0).prod(axis=0)


def can_be_fitted(panels: Sharded[Panel], timing: Timing) -> bool:
    """Return whether any driver has a score that a discount acted on, after an earlier period."""
    dosing = Dosing(timing=timing)
    return any(panels.map(lambda panel: bool(score_history(panel, dosing).treated().any())))


def assume_response(
    options: ResponseOptions, causal: CausalEstimates, timing: Timing, coverage: Coverage
) -> ResponseFit | None:
    """Return the fit that gives the stated response to all who are covered, if one was stated."""
    if (response := options.assume_response) is None:
        return None
    persistence = options.assume_persistence
    assumed = Assumed((response[0], response[1]), (persistence[0], persistence[1]))
    dosing = Dosing(habituation=options.habituation or 0.0, timing=timing)
    return ResponseFit("assumed", assumed, 1.0, dosing, coverage, causal, None)


def fit_response(
    panels: Sharded[Panel],
    causal: CausalEstimates,
    timing: Timing,
    coverage: Coverage,
    method: str,
    seconds: float,
) -> ResponseFit | None:
    """Return the fit by "pooled", "absolute" or "qcqp", or None if there is nothing to pool.

    `panels` are in the table's own layout. `seconds` is SCIP's limit for each driver, with "qcqp".
    """
    course = causal.time_course
    dosing = Dosing(
        causal.dose_response.saturation, course.habituation, course.share_at_once, timing
    )
    if method != "pooled":
        unpooled = Unpooled(seconds if method == "qcqp" else None, dosing)
        uncertainty = of_unpooled_fit(causal)
        return ResponseFit(
            method, unpooled, causal.real_share, dosing, coverage, causal, uncertainty
        )
    if (pooled := fit_pooled(panels, causal, dosing)) is None:
        return None
    share, uncertainty = causal.real_share * pooled.responds, of_pooled_fit(causal, pooled)
    return ResponseFit(method, pooled, share, dosing, coverage, causal, uncertainty)
