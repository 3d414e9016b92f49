"""The effort that a stake buys: how far each driver's harsh events fall.

Estimand: each driver's response and saturation, in the state equation of `model.dynamics` for their
events over the usual rate.

Method: at the reference stake, a driver's response is

    scale * (their scores' response) * exp(gradient * steadiness)
    steadiness = log(typical noise / their noise)

Events and scores respond by different amounts, which is the *scale*. Effort pays more surely where
events are less noisy, which is the *gradient*. The two are fitted as `past_offers` describes, so
that the error in the fall for each unit of stake has a mean of 0, and no trend with steadiness.

Assumptions: nobody gains by cutting more than the offer asks, so a measured fall levels off near
the cut. A driver's saturation is therefore `response / cut`, if that is above the portfolio's. A
usual rate is what the driver would have had with no offer. That holds for offers that were made at
random, or chosen by the counts from which the usual rate is set.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback.past_offers import Parameter, PastOffers, fit_moments
from ubi_ray.model.dynamics import dose, habituated_doses, step

# The priors are judgements, and a few hundred offers outweigh them. The standard deviation of the
# events' response is half of its mean, and never under this.
LEAST_RESPONSE_SD = 0.75
_GRADIENT = Parameter(0.0, 0.5, -3.0, 3.0)
_SPREAD_OF_FALLS = 0.15  # between drivers who look alike. It only weights the offers in the fit.
LEAST_EVENTS = 0.01  # as a share of the usual, which keeps any forecast above 0


class Traits(NamedTuple):
    """What sets each driver's effort.

    Attributes:
        response: That of their two scores together, before any wear and before the pass-through.
        noise: The standard deviation of their rate over the usual one, or NaN with no usual rate.
    """

    response: Floats
    persistence: Floats
    noise: Floats


class Curves(NamedTuple):
    """Each driver's response of events for each unit of dose, and the saturation of that dose."""

    response: Floats
    saturation: Floats


@dataclass(frozen=True)
class Effort:
    """The model of effort. `saturation` and `habituation` are those of the scores' response.

    Without `levels_off` every driver has that saturation, as where the user stated the response.
    """

    cut: float
    saturation: float
    habituation: float
    reference_stake: float
    typical_noise: float
    levels_off: bool
    scale: float
    gradient: float = 0.0

    def steadiness(self, drivers: Traits) -> Floats:
        """Return the log of the typical noise over each driver's, from -1 to 1, or 0 if unknown."""
        return np.nan_to_num(np.log(self.typical_noise / drivers.noise)).clip(-1, 1)

    def reference_dose(self, saturation: Floats | float) -> Floats:
        """Return the dose of the reference stake."""
        return dose(np.full(np.shape(saturation), self.reference_stake), saturation)

    def curves(self, drivers: Traits) -> Curves:
        """Return each driver's dose-response curve of events."""
        response = self.scale * drivers.response * np.exp(self.gradient * self.steadiness(drivers))
        saturation = np.maximum(self.saturation, self.levels_off * response / self.cut)
        fall = response * self.reference_dose(self.saturation)
        return Curves(fall / self.reference_dose(saturation), saturation)

    def events(self, stakes: Floats, drivers: Traits) -> tuple[Floats, Floats]:
        """Return expected events over the usual, with no new effort and under a history's `stakes`.

        Each is (periods + 1, drivers), and the last period has no stake. Both include what lingers
        from earlier periods.
        """
        curves = self.curves(drivers)
        doses = habituated_doses(stakes, curves.saturation, self.habituation)
        idle, tried = np.ones((2, len(doses) + 2, len(curves.response)))
        for period, each in enumerate((*doses, 0.0)):
            state = tried[period], 1.0, curves.response, drivers.persistence
            idle[period + 1] = step(*state, 0.0)
            tried[period + 1] = step(*state, each).clip(LEAST_EVENTS)
        return idle[1:], tried[1:]


def fit_effort(
    prior: Effort, stakes: Floats, drivers: Traits, past: PastOffers, mean_response: float
) -> tuple[Effort, float]:
    """Return the model fitted to some drivers' offers, and the standard error of their response.

    The scale of `prior` is the one expected beforehand, and `mean_response` is that of the scores.
    """
    scale = Parameter(prior.scale, max(prior.scale / 2, LEAST_RESPONSE_SD / mean_response), 0.0)

    def model(guess: Floats | list[float]) -> Effort:
        """Return the model with these parameters."""
        return replace(prior, scale=guess[0], gradient=guess[1])

    steadiness = prior.steadiness(drivers)[past.driver]
    found, std_errors = fit_moments(
        past,
        np.array([np.ones(len(steadiness)), steadiness]) / np.exp(past.sizes),
        lambda guess: past.ratios - past.own(model(guess).events(stakes, drivers)[1]),
        np.hypot(np.nan_to_num(drivers.noise[past.driver]), _SPREAD_OF_FALLS),
        [scale, _GRADIENT],
        start=[1 / mean_response, 0.0],
    )
    return model(found), std_errors[0] * mean_response


def overall_scale(effort: Effort, stakes: Floats, drivers: Traits, past: PastOffers) -> float:
    """Return the fall in events over the fall in scores, for all past offers, or 0 with none.

    Offers weigh as their dose, as they do when the scores' response is fitted.
    """
    idle = past.own(effort.events(stakes, drivers)[0])
    doses = past.own(habituated_doses(stakes, effort.saturation, effort.habituation))
    of_scores = doses @ (idle * doses * drivers.response[past.driver])
    return float(doses @ (idle - past.ratios) / of_scores) if of_scores else 0.0
