"""The estimators of each driver's state, baseline, response and persistence."""

from dataclasses import dataclass, field

import numpy as np

from ubi_ray.causal.estimates import CausalEstimates
from ubi_ray.causal.heterogeneity import Strata
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dosing import Dosing
from ubi_ray.model.dynamics import Channel, dose
from ubi_ray.model.panel import Panel
from ubi_ray.response import history
from ubi_ray.response.history import Estimates, History
from ubi_ray.response.paper import absolute
from ubi_ray.response.pooled import empirical_bayes, sample
from ubi_ray.response.pooled.empirical_bayes import PooledFit
from ubi_ray.response.pooled.posterior import Prior

Pair = tuple[float, float]  # A value for claim probability, and one for severity.


def score_history(panel: Panel, dosing: Dosing, dose_scale: float = 1.0) -> History:
    """Return a panel's scores and its doses times `dose_scale`, which the estimators fit to."""
    return History(panel.scores, dose_scale * dosing.doses(panel.discounts))


@dataclass(frozen=True)
class Assumed:
    """The response and persistence that the user stated, for every driver."""

    response: Pair
    persistence: Pair

    def estimate(self, panel: Panel) -> Estimates:
        """Return the stated parameters, with each driver's latest score as state and baseline."""
        return history.assume(panel.scores[:, -1], self.response, self.persistence)


@dataclass(frozen=True)
class Unpooled:
    """The paper's fit of each driver alone, by least absolute deviations.

    SCIP solves it if it is given `seconds` for each driver, and otherwise a compiled search does.
    """

    seconds: float | None = None
    dosing: Dosing = field(default_factory=Dosing)

    def estimate(self, panel: Panel) -> Estimates:
        """Return the parameters whose path passes closest to each driver's own scores."""
        seen = score_history(panel, self.dosing)
        if self.seconds is None:
            return absolute.to_estimates(seen, absolute.fit(seen))
        from ubi_ray.response.paper import qcqp

        return absolute.to_estimates(seen, qcqp.fit(seen, self.seconds))


@dataclass(frozen=True)
class Pooled:
    """The empirical Bayes estimator, held to the causal estimates.

    Attributes:
        fit: The prior that was fitted to the whole portfolio.
        responds: Whether discounts were shown to lower scores. If not, every response is 0.
        dose_scale: Doses are multiplied by this for the fit, so that its grid of responses suits
            any curve.
        strata: If there are any, each takes the portfolio's prior, tilted to its own mean response.
        shrinkage: Responses are multiplied by this, at most 1, so that their mean is no more than
            the causal estimate supports.
        credibility: The weight on a driver's own history, against their stratum's mean. The fit
            takes the two scores' noise as independent, and so counts it twice where both come from
            the same events.
    """

    fit: PooledFit
    responds: bool
    dosing: Dosing
    dose_scale: float
    strata: Strata | None
    shrinkage: float
    credibility: float

    def _prior(self, stratum: int) -> Prior:
        """Return a stratum's prior, or the portfolio's if there are no strata."""
        if self.strata is None:
            return self.fit.model
        return sample.tilted(self.fit.model, self.strata.relative[stratum])

    @property
    def top_stratum_response(self) -> Floats:
        """The mean response of probability and of severity, in the stratum that responds most."""
        return self.dose_scale * self.shrinkage * sample.response_moments(self._prior(-1))[0]

    def estimate(self, panel: Panel) -> Estimates:
        """Return each driver's posterior means under their stratum's prior."""
        seen = score_history(panel, self.dosing, self.dose_scale)
        found = Estimates(*np.empty((len(Estimates._fields), 2, panel.drivers)))
        strata = self.strata.stratum_of_drivers(panel) if self.strata else np.zeros(panel.drivers)
        for stratum in np.unique(strata):
            drivers, prior = np.flatnonzero(strata == stratum), self._prior(int(stratum))
            own = sample.estimate(seen.take(drivers), prior, self.responds)
            mean = self.responds * sample.response_moments(prior)[0][:, None]
            own = own._replace(response=mean + self.credibility * (own.response - mean))
            for whole, part in zip(found, own, strict=True):
                whole[:, drivers] = part
        return scale_responses(found, self.dose_scale * self.shrinkage)


# Each one's `estimate` takes a panel in the table's own layout. A response is that of the scores
# for each unit of dose, before any habituation.
Estimator = Assumed | Unpooled | Pooled


def scale_responses(found: Estimates, factor: Floats | float) -> Estimates:
    """Return the estimates with each response, and its standard deviation, times `factor`."""
    return found._replace(response=factor * found.response, response_sd=factor * found.response_sd)


def fit_pooled(panels: Sharded[Panel], causal: CausalEstimates, dosing: Dosing) -> Pooled | None:
    """Fit the portfolio's prior on the doses that `dosing` gives, and return the pooled estimator.

    Its mean response is capped at about one standard error above the causal estimate. Return None
    if no discount is followed by a score.
    """
    effect, dose_scale, shrinkage = causal.score_effect, 1.0, 1.0
    if dosing.saturation:
        largest = causal.largest_discount
        dose_scale = largest / float(dose(np.array(largest), dosing.saturation))
    histories = panels.map_and_keep(
        lambda panel: (score_history(panel, dosing, dose_scale), panel.random_keys)
    )
    fit = empirical_bayes.fit_sample(histories)
    histories.drop()
    if fit is None:
        return None
    if effect.detected:
        share = _causal_over_fitted(panels, fit, dosing, dose_scale, causal.falls)
        shrinkage = float(np.clip(share * (1 + effect.relative_std_error), 0, 1))
    credibility = 1 / (1 + causal.noise_correlation)
    return Pooled(fit, effect.detected, dosing, dose_scale, causal.strata, shrinkage, credibility)


def _causal_over_fitted(
    panels: Sharded[Panel], fit: PooledFit, dosing: Dosing, dose_scale: float, falls: Pair
) -> float:
    """Return the mean response that the causal `falls` imply, over the pooled fit's mean response.

    Both are summed over probability and severity, and allow for the fit's doses having been
    multiplied by `dose_scale`. The fit allows no negative response, so skewed noise inflates a
    small one, and the ratio is then under 1.
    """
    persistence = fit.model.persistence_weights @ fit.model.persistences[0]
    ratios, weight = np.sum(
        panels.map(_state_ratio_sums, dosing, dose_scale, fit.mean, persistence), axis=0
    )
    return float(np.dot(falls, weight / ratios) / dose_scale / max(fit.mean.sum(), 1e-9))


def _state_ratio_sums(
    panel: Panel, dosing: Dosing, dose_scale: float, response: Floats, persistence: Floats
) -> Floats:
    """Return the sums that convert a measured fall into a response, as (2, channels).

    A fall is a share of the next state with no discount, while a response acts on this period's
    state, which earlier discounts may have lowered. The first row sums the ratio of this state to
    that next one, weighted by the squared dose, along the path of a driver with the mean `response`
    and `persistence`. The second row sums the weights. Each dose is first multiplied by
    `dose_scale`, as it was for the fit.
    """
    ones, sums = np.ones((2, panel.drivers)), np.zeros((2, 2))
    path = Channel(ones, ones, response[:, None], persistence[:, None])
    for doses in score_history(panel, dosing, dose_scale).discounts[:-1]:
        sums += np.array([path.state / path.advance(0.0).state, ones]) @ doses**2
        path = path._replace(state=path.advance(doses).state.clip(1e-3))
    return sums
