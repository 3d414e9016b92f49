"""The share of a stake that each driver will earn, calibrated to what past offers earned.

Estimand: `earned_base` and `earned_slope` in

    expected earned share = min(1, earned_base + earned_slope * dose)

Method: `effort` gives a driver's events with no stake and at the reference stake, and
`expected_share` turns those into the share that is earned by *chance*, and the *gain* from effort.
The true share is S-shaped in the stake, so the line is placed where it fits past offers best:

    chance + gain * exp(gradient * z) * (intercept + slope * x + tilt * z * (1 - x))

Here z is steadiness, and x the dose over the reference dose. The tilt turns the line about the
reference, since a small stake hardly moves a driver whose events are noisy. The four parameters are
fitted to what past offers earn when they are replayed under the present terms, as `past_offers`
describes. The whole line is then multiplied by the share of that which was really paid.

Assumptions: new offers are earned as past ones were. The line is best near the reference stake. It
counts what lingers from past offers, but not what the plan's own first offers will leave.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback.effort import LEAST_EVENTS, Effort, Traits
from ubi_ray.earnback.expected_share import expected_share
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.past_offers import Parameter, PastOffers, fit_moments
from ubi_ray.earnback.usual_rate import Credibility, UsualRates
from ubi_ray.model.dynamics import Earning, dose, response_left

# The priors are judgements, and a few hundred offers outweigh them.
_INTERCEPT, _SLOPE = Parameter(0.0, 0.2), Parameter(1.0, 0.3, 0.0)
_GRADIENT, _TILT = Parameter(0.0, 0.2, -2.0, 2.0), Parameter(0.0, 0.3)
_SHARE_SD = 0.4  # of one earned share about its forecast, which it cannot much exceed


class Prospects(NamedTuple):
    """What some offers earn by `chance`, and their `gain` at the reference stake."""

    chance: Floats
    gain: Floats
    steadiness: Floats
    saturation: Floats


@dataclass(frozen=True)
class EarnedShares:
    """The forecast of earned shares. `paid_share` is what past offers paid, over their replay."""

    credibility: Credibility
    effort: Effort
    paid_share: float = 1.0
    intercept: float = 0.0
    slope: float = 1.0
    gradient: float = 0.0
    tilt: float = 0.0

    def share(self, usual: UsualRates, volume: Floats, events: Floats) -> Floats:
        """Return the mean earned share over a `volume`, if `events` of the usual are expected."""
        credibility, events = self.credibility, events.clip(LEAST_EVENTS)
        count = usual.rates * volume if credibility.whole_numbers else None
        variance = credibility.relative_variance(usual, volume, events)
        return expected_share(credibility.terms.cut, count, events, variance)

    def prospects(
        self, usual: UsualRates, volume: Floats, idle: Floats, left: Floats, drivers: Traits
    ) -> Prospects:
        """Return the prospects of one offer to each of some drivers.

        `idle` is their events over the usual with no new effort, and `left` is the share of their
        response that habituation has left.
        """
        curves = self.effort.curves(drivers)
        fall = left * curves.response * self.effort.reference_dose(curves.saturation)
        chance, tried = (self.share(usual, volume, each) for each in (idle, idle * (1 - fall)))
        steadiness = self.effort.steadiness(drivers)
        return Prospects(chance, (tried - chance).clip(0), steadiness, curves.saturation)

    def line(self, offers: Prospects) -> Earning:
        """Return each offer's base and slope."""
        gain = self.paid_share * offers.gain * np.exp(self.gradient * offers.steadiness)
        tilt = self.tilt * offers.steadiness
        base = (self.paid_share * offers.chance + (self.intercept + tilt) * gain).clip(0, 1)
        return Earning(
            base, (self.slope - tilt).clip(0) * gain / self.effort.reference_dose(offers.saturation)
        )


def calibrate(
    prior: EarnedShares, history: OfferHistory, drivers: Traits, past: PastOffers
) -> EarnedShares:
    """Return the forecast whose line best fits the replay of some drivers' past offers."""
    idle = past.own(prior.effort.events(history.stakes, drivers)[0])
    left = past.own(response_left(history.stakes, prior.effort.habituation))
    traits = Traits(*(each[past.driver] for each in drivers))
    offers = prior.prospects(past.usual, past.volume, idle, left, traits)
    doses, replayed = dose(past.stakes, offers.saturation), past.replayed(prior.effort.cut)

    def model(guess: Floats | list[float]) -> EarnedShares:
        """Return the forecast with these parameters."""
        return replace(prior, intercept=guess[0], slope=guess[1], gradient=guess[2], tilt=guess[3])

    steadiness, sizes = offers.steadiness, past.sizes
    found, _ = fit_moments(
        past,
        np.array([np.ones(len(sizes)), steadiness, sizes, steadiness * sizes]),
        lambda guess: replayed - model(guess).line(offers).share(doses),
        _SHARE_SD,
        [_INTERCEPT, _SLOPE, _GRADIENT, _TILT],
        start=[0.0, 1.0, 0.0, 0.0],
    )
    return model(found)
