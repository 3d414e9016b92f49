"""The ways of turning a history of scores into each driver's states and responses."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.panel import Panel
from ubi_ray.model.dynamics import Channel, dose
from ubi_ray.programme.strata import Strata
from ubi_ray.response import history
from ubi_ray.response.history import Estimates, History
from ubi_ray.response.paper import absolute
from ubi_ray.response.pooled import empirical_bayes, sample
from ubi_ray.response.pooled.posterior import Prior

Pair = tuple[float, float]  # by channel


class Fitter(Protocol):
    def __call__(self, panel: Panel) -> Estimates:
        """The responses are those of the scores, for each unit of dose."""


@dataclass(frozen=True)
class Assumed:
    response: Pair
    persistence: Pair

    def __call__(self, panel: Panel) -> Estimates:
        return history.assume(panel.history, self.response, self.persistence)


@dataclass(frozen=True)
class EachAlone:
    """The paper's fit: compiled, or by SCIP with so many seconds for each driver."""

    seconds: float | None = None

    def __call__(self, panel: Panel) -> Estimates:
        seen = panel.history
        if self.seconds is None:
            return absolute.to_estimates(seen, absolute.fit(seen))
        from ubi_ray.response.paper import qcqp

        return absolute.to_estimates(seen, qcqp.fit(seen, self.seconds))


@dataclass(frozen=True)
class Pooled:
    """The pooled fit, on doses. A stratum's prior is the portfolio's, tilted to its own mean."""

    fit: empirical_bayes.PooledFit
    responds: bool
    saturation: float
    stretch: float  # of the doses, so that the fit's grid of responses suits any curve
    strata: Strata | None
    trim: float  # of the responses, to what comparing like with like bears out
    # Of a driver's own history. The fit takes the two scores' noise as independent, and so counts
    # it twice where both come from the same events.
    credibility: float

    @property
    def priors(self) -> list[Prior]:
        if self.strata is None:
            return [self.fit.model]
        return [sample.tilted(self.fit.model, relative) for relative in self.strata.relative]

    @property
    def keenest(self) -> Floats:
        """By channel, the mean response of the stratum that responds most."""
        return self.stretch * self.trim * sample.response_moments(self.priors[-1])[0]

    def __call__(self, panel: Panel) -> Estimates:
        seen, _ = _dosed(panel, self.saturation, self.stretch)
        found = Estimates(*np.empty((len(Estimates._fields), 2, len(panel.draws))))
        places = self.strata.of_drivers(panel) if self.strata else np.zeros(len(panel.draws))
        for place, prior in enumerate(self.priors):
            drivers = np.flatnonzero(places == place)
            own = sample.estimate(seen.take(drivers), prior, self.responds)
            mean = self.responds * sample.response_moments(prior)[0][:, None]
            own = own._replace(response=mean + self.credibility * (own.response - mean))
            for whole, part in zip(found, own, strict=True):
                whole[:, drivers] = part
        return scaled(found, self.stretch * self.trim)


def scaled(found: Estimates, factor: float) -> Estimates:
    return found._replace(response=factor * found.response, response_sd=factor * found.response_sd)


def fit_scores(
    panels: Sharded[Panel], saturation: float, stretch: float, error: float
) -> empirical_bayes.PooledFit | None:
    records = panels.map_and_keep(_dosed, saturation, stretch)
    found = empirical_bayes.fit_sample(records, error)
    records.drop()
    return found


def borne_out(
    panels: Sharded[Panel],
    fit: empirical_bayes.PooledFit,
    saturation: float,
    stretch: float,
    falls: Pair,
) -> float:
    """The summed mean response that the measured `falls` imply, over the fitted one.

    The fit allows no negative response, so skewed noise inflates a small one. A fall is a share of
    the next score, while a response acts on this one, which earlier discounts may have lowered.
    """
    persistence = fit.model.persistence_weights @ fit.model.persistences[0]
    lowered, weight = np.sum(
        panels.map(_lowered, saturation, stretch, fit.mean, persistence), axis=0
    )
    return float(np.dot(falls, weight / lowered) / stretch / max(fit.mean.sum(), 1e-9))


def _lowered(
    panel: Panel, saturation: float, stretch: float, response: Floats, persistence: Floats
) -> Floats:
    """The discounted rows' state over the next without a discount, summed; and their weight."""
    ones, sums = np.ones((2, len(panel.draws))), np.zeros((2, 2))
    path = Channel(ones, ones, response[:, None], persistence[:, None])
    for doses in stretch * dose(panel.discounts[:-1], saturation):
        sums += np.array([path.state / path.advance(0.0).state, ones]) @ doses**2
        path = path._replace(state=path.advance(doses).state.clip(1e-3))
    return sums


def _dosed(panel: Panel, saturation: float, stretch: float) -> tuple[History, Floats]:
    return History(panel.scores, stretch * dose(panel.discounts, saturation)), panel.draws
