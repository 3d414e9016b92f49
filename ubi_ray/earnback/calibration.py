"""The share of a stake that each driver will earn, calibrated to what past offers earned.

Estimand: `earned_base` and `earned_slope` in

    expected earned share = min(1, earned_base + earned_slope * dose)

Method: a stake moves a driver's events by the state equation of `model.dynamics`, with the response

    scale * (their scores' response) * (typical noise / their noise)^gradient

Events respond more than scores, which is the scale. Effort pays more surely where events are less
noisy, which is the gradient. `expected_share` turns the events that follow into a share. The base
is that share with no effort, and the line passes through it at the *reference stake*, which is the
median of the latest offers.

Scale and gradient are fitted by the generalised method of moments, with normal priors. Past offers
near the reference stake are *replayed* under the present terms, and the forecasts must match them
on average and along the noise. Every share is then multiplied by what was really paid over what the
replay pays, which takes in drivers who sent no data.

Assumptions: new offers are earned as past ones were. The true share is curved in the stake, so the
line is best near the reference stake. It counts what lingers from past offers, but not what the
plan's own first offers will leave.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.earnback.expected_share import expected_share
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import earned_share
from ubi_ray.earnback.usual_rate import Credibility, UsualRates
from ubi_ray.model.dynamics import Earning, dose, habituated_doses, response_left, step

# Past offers are weighted by a normal kernel of this width in the log of their stake. It is a
# judgement of how widely one plan's stakes are spread: most lie from half to twice the middle one.
_BANDWIDTH = 0.5
# The priors' standard deviations are judgements, and a few hundred offers outweigh them. That of
# the events' response is half of its mean, and never under `LEAST_PRIOR_SD`.
LEAST_PRIOR_SD, _GRADIENT_SD = 0.75, 0.5
_SHARE_SD = 0.4  # of one earned share about its forecast, which it cannot much exceed
_LEAST_EVENTS = 0.01  # as a share of the usual, which keeps any forecast above 0
_DIGITS = 3  # significant digits of a usual rate, as a driver is told it


class Responses(NamedTuple):
    """Each driver's response, summed over their two scores and before wear, and its persistence."""

    response: Floats
    persistence: Floats


@dataclass(frozen=True)
class EarnedShares:
    """All that a shard needs to give its drivers their usual rates and earned shares.

    Attributes:
        reference_stake: The stake at which the line is exact.
        typical_noise: The median standard deviation of a rate over the usual one.
        paid_share: What past offers really paid, over what their replay pays.
    """

    credibility: Credibility
    saturation: float
    habituation: float
    reference_stake: float
    scale: float
    gradient: float = 0.0
    typical_noise: float = 1.0
    paid_share: float = 1.0
    mean_scale: float = 0.0

    def columns(self, history: OfferHistory, drivers: Responses) -> dict[str, Floats]:
        """Return a drivers table's columns for the next period's offers.

        The usual rate is NaN for a driver with too little driving, or none in the latest period.
        """
        credibility, per_distance = self.credibility, self.credibility.terms.per_distance
        _, expected = self.expected_events(history, drivers, self.scale * drivers.response)
        usual = UsualRates(*(each[-1] for each in credibility.usual_rates(history, expected[:-1])))
        kept, distance = credibility.kept_rates(history), history.usual_distance
        rates = np.where(np.isnan(kept), usual.rates, kept)
        known = ~np.isnan(usual.rates) & (history.driving.exposure[credibility.latest] > 0)
        usual = usual._replace(rates=_rounded(np.where(known, rates, np.nan)))
        volume = history.usual_volume(credibility.terms)
        response = self.response_of_events(drivers.response, self.noise(usual, volume))
        idle = self.expected_events(history, drivers, response)[0][-1]
        left = (1 - self.habituation) ** (history.stakes > 0).sum(axis=0)
        base, slope = self.line(usual, volume, idle, left * response)
        return {
            "usual_events": usual.rates,
            **(
                {"usual_distance": np.where(known, distance.round(), np.nan)}
                if per_distance
                else {}
            ),
            "earned_base": np.where(known, (self.paid_share * base).clip(max=1), 0.0),
            "earned_slope": np.where(known, self.paid_share * slope, 0.0),
        }

    def relative_effort(self, history: OfferHistory) -> Floats:
        """Return each driver's effort near the reference stake, over the mean of all offers."""
        usual = UsualRates(*(each[-1] for each in self.credibility.usual_rates(history, 1.0)))
        noise = self.noise(usual, history.usual_volume(self.credibility.terms))
        return self.response_of_events(np.ones(len(noise)), noise) / self.mean_scale

    def line(self, usual: UsualRates, volume: Floats, idle: Floats, response: Floats) -> Earning:
        """Return the line through the shares that are earned with no stake, and at the reference.

        `idle` is the events over the usual with no stake, and `response` is that of events.
        """
        reference = dose(np.array(self.reference_stake), self.saturation)
        base = self.share(usual, volume, idle)
        tried = self.share(usual, volume, idle * (1 - response * reference))
        return Earning(base, (tried - base).clip(0) / reference)

    def noise(self, usual: UsualRates, volume: Floats) -> Floats:
        """Return the standard deviation of each rate over the usual one, with no effort."""
        return np.sqrt(self.credibility.relative_variance(usual, volume, 1.0))

    def steadiness(self, noise: Floats) -> Floats:
        """Return the log of the typical noise over each driver's, from -1 to 1, or 0 if unknown."""
        return np.nan_to_num(np.log(self.typical_noise / noise)).clip(-1, 1)

    def response_of_events(self, of_scores: Floats, noise: Floats) -> Floats:
        """Return the share of their events that a unit of dose removes, for each driver."""
        return self.scale * of_scores * np.exp(self.gradient * self.steadiness(noise))

    def expected_events(
        self, history: OfferHistory, drivers: Responses, response: Floats
    ) -> tuple[Floats, Floats]:
        """Return events over the usual, with no effort and under the stakes that were offered.

        Each is (periods + 1, drivers), and the last period has no offer. Nobody gains by cutting
        more than the offer asks, so no more than that is expected.
        """
        doses = habituated_doses(history.stakes, self.saturation, self.habituation)
        least = max(1 - self.credibility.terms.cut, _LEAST_EVENTS)
        idle, tried = np.ones((2, len(doses) + 2, len(response)))
        for period, each in enumerate((*doses, 0.0)):
            state = tried[period], 1.0, response, drivers.persistence
            idle[period + 1], tried[period + 1] = step(*state, 0.0), step(*state, each).clip(least)
        return idle[1:], tried[1:]

    def share(self, usual: UsualRates, volume: Floats, events: Floats) -> Floats:
        """Return the mean earned share over a `volume`, if `events` of the usual are expected."""
        credibility, events = self.credibility, events.clip(_LEAST_EVENTS)
        count = usual.rates * volume if credibility.whole_numbers else None
        variance = credibility.relative_variance(usual, volume, events)
        return expected_share(credibility.terms.cut, count, events, variance)


def _rounded(rates: Floats) -> Floats:
    """Return positive rates to a few significant digits, or whole if they have more than that."""
    unit = 10 ** (_DIGITS - 1 - np.floor(np.log10(rates))).clip(0)
    return (rates * unit).round() / unit


class PastOffers(NamedTuple):
    """The offers whose usual rate is known, or can be worked out from before any offer.

    Attributes:
        rows: Their mask, as (periods, drivers). The other fields have an entry for each.
        usual: Their usual rates, as stated where that is on record.
        volume: The driving that was recorded, which is 0 with no data.
        replayed: The share that the recorded rate earns under the present cut, or NaN with no data.
    """

    rows: Bools
    usual: UsualRates
    volume: Floats
    replayed: Floats

    @classmethod
    def of(cls, history: OfferHistory, credibility: Credibility) -> "PastOffers":
        """Return the offers in a history."""
        terms, own = credibility.terms, credibility.usual_rates(history).rates[:-1]
        rates = np.where(np.isnan(history.stated), own, history.stated)
        _, *errors = credibility.usual_rates(history, np.ones(own.shape))
        rows = history.in_force & (history.stakes > 0) & (rates > 0)
        rows[credibility.latest + 1 :] = False  # since their driving is not in yet
        usual = UsualRates(rates[rows], *(np.nan_to_num(each[:-1][rows]) for each in errors))
        replayed = earned_share(terms.rate(history.driving)[rows], usual.rates, terms.cut)
        return cls(rows, usual, terms.volume(history.driving)[rows], replayed)


def fit_response(
    prior: EarnedShares, history: OfferHistory, drivers: Responses, past: PastOffers
) -> tuple[EarnedShares, float]:
    """Return the shares fitted to a sample of drivers who had offers, and the scale's error.

    The scale of `prior` is the one that is expected before the offers are seen.
    """
    mean_response = max(float(drivers.response.mean()), 1e-9)
    sds = np.array([max(prior.scale / 2, LEAST_PRIOR_SD / mean_response), _GRADIENT_SD])
    stakes = history.stakes[past.rows]
    weights = np.exp(-0.5 * (np.log(stakes / prior.reference_stake) / _BANDWIDTH) ** 2)
    if not (near := (weights > 0.01) & (past.volume > 0)).any():
        return prior, float(sds[0])
    period, driver = (each[near] for each in past.rows.nonzero())
    usual, volume = UsualRates(*(each[near] for each in past.usual)), past.volume[near]
    doses = dose(stakes[near], prior.saturation)
    left = response_left(history.stakes, prior.habituation)[period, driver]
    noise = np.full(len(drivers.response), np.nan)
    noise[driver] = prior.noise(usual, volume)
    instruments = weights[near] * np.array([np.ones(len(driver)), prior.steadiness(noise[driver])])
    # These combinations of the moments are independent, and each has a variance of 1.
    values, vectors = np.linalg.eigh(instruments @ instruments.T)
    instruments = (vectors / np.sqrt(values.clip(1e-6))).T @ instruments / _SHARE_SD

    def residuals(guess: Floats) -> Floats:
        """Return the standardised moments, and then the guess's distances from the priors."""
        fit = replace(prior, scale=guess[0], gradient=guess[1])
        response = fit.response_of_events(drivers.response, noise)
        idle = fit.expected_events(history, drivers, response)[0][period, driver]
        line = fit.line(usual, volume, idle, left * response[driver])
        moments = instruments @ (past.replayed[near] - line.share(doses))
        return np.append(moments, (guess - [prior.scale, 0.0]) / sds)

    start = [0.5 / mean_response, 0.0]  # where no share is yet flat at 1
    found = least_squares(residuals, start, bounds=([0, -3], [np.inf, 3]), xtol=1e-4)
    std_error = float(np.sqrt(np.linalg.inv(found.jac.T @ found.jac)[0, 0]))
    return replace(prior, scale=float(found.x[0]), gradient=float(found.x[1])), std_error


def mean_scale(
    shares: EarnedShares, history: OfferHistory, drivers: Responses, past: PastOffers
) -> float:
    """Return the fall in events over that in scores, for all past offers together, or 0 with none.

    Offers weigh as their dose, as they do in the fit of the scores' response.
    """
    response = shares.scale * drivers.response
    idle = shares.expected_events(history, drivers, response)[0][:-1][past.rows]
    doses = habituated_doses(history.stakes, shares.saturation, shares.habituation)
    ratios = shares.credibility.terms.rate(history.driving)[past.rows] / past.usual.rates
    weights = np.where(past.volume > 0, doses[past.rows], 0.0)
    of_scores = weights @ (idle * (doses * drivers.response)[past.rows])
    return float(weights @ np.nan_to_num(idle - ratios).clip(-3) / of_scores) if of_scores else 0.0
