"""The response to plan with: an estimator of the scores' response, times the pass-through."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubi_ray.causal import pass_through
from ubi_ray.causal.estimates import CausalEstimates, Evidence
from ubi_ray.causal.study import SATURATIONS
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dynamics import Channel, dose
from ubi_ray.model.panel import Panel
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


class MeanResponse(NamedTuple):
    """The pooled fit in brief. Each field has a value for probability and one for severity.

    Attributes:
        mean: The portfolio's mean response of the scores, before the pass-through.
        margin: Half the width of that mean's 99% confidence interval.
        noise: The scale of the noise in a log score.
    """

    mean: Floats
    margin: Floats
    noise: Floats


@dataclass(frozen=True)
class ResponseFit:
    """All that a shard needs to give its own drivers their states and responses.

    Attributes:
        method: "pooled", "absolute", "qcqp" or "assumed".
        causal: What the history shows that discounts did.
        real_share: The scores' response is multiplied by this, to give the one that is planned on.
        uncertainty: How far the truth may lie from the fit, or None if the response is assumed.
    """

    method: str
    estimator: Estimator
    causal: CausalEstimates
    real_share: float
    uncertainty: Uncertainty | None

    @property
    def evidence(self) -> Evidence:
        """What the response rests on: "claims", "scores", "none" or "assumed"."""
        return "assumed" if self.method == "assumed" else self.causal.evidence

    @property
    def saturation(self) -> float:
        """The saturation to plan with, which is 0 if no response is counted on."""
        return self.causal.dose_response.saturation if self.real_share else 0.0

    @property
    def score_response(self) -> MeanResponse | None:
        """The mean response of the scores, or None unless the estimator is the pooled one."""
        if not isinstance(self.estimator, Pooled):
            return None
        fit, scale = self.estimator.fit, self.estimator.dose_scale * self.estimator.shrinkage
        return MeanResponse(scale * fit.mean, scale * fit.margins, np.sqrt(fit.model.variance))

    def estimates(self, panel: Panel) -> Estimates:
        """Return each driver's parameters to plan on, whose responses include the pass-through."""
        return scale_responses(self.estimator.estimate(panel), self.real_share)

    def channels(self, found: Estimates, discount: Floats | None = None) -> tuple[Channel, Channel]:
        """Return the drivers' claim probability and severity, each with its parameters.

        The states are the latest period's, or the next period's if its `discount` is given.
        """
        return found.channels(None if discount is None else dose(discount, self.saturation))

    def sources(self, panel: Panel) -> NDArray[np.str_]:
        """Return each driver's `response_source`, the word for what their response rests on.

        It is "measured" if they have had a discount, and otherwise "features" or "portfolio" for
        the mean of their stratum or of everyone. It is "undetected" if none is counted on, and
        "assumed" if the user stated it.
        """
        if self.method == "assumed" or not self.real_share:
            return np.full(panel.drivers, "assumed" if self.real_share else "undetected")
        others = "features" if self.causal.strata else "portfolio"
        pooled, treated = isinstance(self.estimator, Pooled), score_history(panel).treated()
        return np.where(treated, "measured", others if pooled else "undetected")

    def fitted_falls(self, discounts: Floats) -> Floats:
        """Return the share by which each discount cuts the average driver's next scored claims."""
        fitted = self.score_response
        response = fitted.mean * self.causal.score_effect.detected if fitted else np.zeros(2)
        doses = dose(discounts, self.causal.dose_response.saturation)
        return 1 - (1 - np.outer(response, doses)).clip(0).prod(axis=0)


def can_be_fitted(panels: Sharded[Panel]) -> bool:
    """Return whether any driver has a discount that is followed by a score."""
    return any(panels.map(lambda panel: bool(score_history(panel).treated().any())))


def assume_response(response: Sequence[float], persistence: Sequence[float]) -> ResponseFit:
    """Return a fit that gives everyone the stated values, each for probability and for severity."""
    assumed = Assumed((response[0], response[1]), (persistence[0], persistence[1]))
    return ResponseFit("assumed", assumed, CausalEstimates(), 1.0, None)


def fit_response(
    panels: Sharded[Panel], causal: CausalEstimates, method: str, seconds: float
) -> ResponseFit | None:
    """Return the fit by "pooled", "absolute" or "qcqp", or None if there is nothing to pool.

    `seconds` is SCIP's time limit for each driver, with "qcqp".
    """
    if method == "pooled":
        if (pooled := fit_pooled(panels, causal)) is None:
            return None
        return ResponseFit(method, pooled, causal, causal.real_share, _uncertainty(causal, pooled))
    # The paper's fit is left as it is. Any share of the response that it finds may be noise.
    real = pass_through.quantiles(causal.pass_through)
    shares = np.random.default_rng(0).permutation(np.linspace(0, 1, len(real)))
    uncertainty = Uncertainty((real * shares * causal.score_effect.detected).round(4).tolist())
    unpooled = Unpooled(seconds if method == "qcqp" else None)
    return ResponseFit(method, unpooled, causal, 1.0, uncertainty)


def _uncertainty(causal: CausalEstimates, pooled: Pooled) -> Uncertainty:
    """Return the distributions and standard errors from which the saving's interval is drawn."""
    if not causal.real_share:
        return Uncertainty([1.0], 0.0, 0.0, *causal.claim_level)
    fit, curve = pooled.fit, causal.dose_response
    of_mean = max(causal.score_effect.relative_std_error, fit.relative_std_error)
    of_strata = causal.strata.relative_std_error if causal.strata else 0.0
    curves = zip(SATURATIONS, curve.relative_responses, curve.probabilities, strict=True)
    return Uncertainty(
        (pass_through.quantiles(causal.pass_through) / causal.real_share).round(4).tolist(),
        float(np.hypot(of_mean, of_strata)),
        float(fit.persistence_std_errors @ fit.mean / max(fit.mean.sum(), 1e-9)),
        *causal.claim_level,
        [list(each) for each in curves if each[2] > 0.002],
        keenest=(causal.real_share * pooled.top_stratum_response).tolist(),
    )
