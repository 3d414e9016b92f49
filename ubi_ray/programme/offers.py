"""Learning from a history what earn-back offers need: usual rates, and the shares to be earned."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.sharded import Sharded, gather_sample
from ubi_ray.earnback import bill
from ubi_ray.earnback.bill import BillUncertainty
from ubi_ray.earnback.calibration import EarnedShares, calibrate
from ubi_ray.earnback.effort import LEAST_RESPONSE_SD, Effort, Traits, fit_effort, overall_scale
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.past_offers import PastOffers
from ubi_ray.earnback.payouts import PayoutFindings, compare_payouts
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.earnback.usual_rate import Credibility, UsualRates, fit_credibility
from ubi_ray.model.panel import Panel
from ubi_ray.pricing.saving_interval import Uncertainty
from ubi_ray.response.estimators import Assumed, Pooled, scale_responses
from ubi_ray.response.fit import ResponseFit, ResponseModel
from ubi_ray.response.history import Estimates

# A sample has at most about this many drivers, and driver-periods. It measures a mean earned share
# to well under 1%.
_SAMPLE_DRIVERS, _SAMPLE_ROWS = 60_000, 600_000
_LATEST_PERIODS = 4  # with offers, to which shares are calibrated; a judgement, a year of quarters
_PERSISTENCE = 0.3  # where no response was fitted; it is the default of --assume-persistence
# Where no response was fitted or stated, rewards are costed on this response of events until past
# offers show theirs. With none, a first pilot would cost far more than its budget. It is the middle
# of the paper's.
_UNKNOWN_RESPONSE = 1.25
# A driver's response follows their own effort, and not the mean, with half the weight after this
# many offers, and by at most this factor. That adds a relative standard error to the response. All
# three are judgements, whose only check is in simulated worlds (see docs/benchmarks.md).
_HALF_WEIGHT_AT, _MOST_FACTOR, _SHAPE_ERROR = 1000, 2.0, 0.1
_OTHER_OFFER_ERROR = 0.3  # likewise, if the evidence is for an offer on other terms


@dataclass(frozen=True)
class OfferModel:
    """All that is needed, beside a model of the response, to give any driver their offer.

    Attributes:
        offers_seen: The number of past offers, in a sample, that the shares are calibrated to.
        overall_scale: The fall in events over the fall in scores, for all of those offers.
    """

    shares: EarnedShares
    offers_seen: int
    overall_scale: float

    def shapes(self, response: ResponseModel) -> bool:
        """Return whether each driver's response of claims follows the curve of their events."""
        return _is_pooled(response) and self.overall_scale > 0

    def for_drivers(
        self, response: ResponseModel, panel: Panel, history: OfferHistory, estimates: Estimates
    ) -> tuple[Estimates, dict[str, Floats]]:
        """Return the estimates to plan on, and a drivers table's columns for the next offers.

        A fitted response is a mean over stakes and drivers. Claims follow events, so it is reshaped
        to each driver's curve of effort. The usual rate is NaN for a driver who can have no offer.
        """
        shares, credibility, effort = self.shares, self.shares.credibility, self.shares.effort
        drivers = _traits(history, panel, response, credibility)
        idle, tried = effort.events(history.stakes, drivers)
        usual = credibility.next_rates(history, tried[:-1])
        left = (1 - effort.habituation) ** (history.stakes > 0).sum(axis=0)
        volume, known = history.usual_volume(credibility.terms), ~np.isnan(usual.rates)
        offers = shares.prospects(usual, volume, idle[-1], left, drivers)
        columns = {"usual_events": usual.rates}
        if credibility.terms.per_distance:
            columns["usual_distance"] = np.where(known, history.usual_distance.round(), np.nan)
        columns |= zip(
            ("earned_base", "earned_slope"), np.nan_to_num(shares.line(offers)), strict=True
        )
        if effort.levels_off:
            columns["saturation"] = offers.saturation
        factors = effort.reference_dose(effort.saturation) / effort.reference_dose(
            offers.saturation
        )
        if self.shapes(response):
            own = effort.scale * np.exp(effort.gradient * offers.steadiness) / self.overall_scale
            weight = self.offers_seen / (self.offers_seen + _HALF_WEIGHT_AT)
            factors = factors * own.clip(1 / _MOST_FACTOR, _MOST_FACTOR) ** weight
        return scale_responses(estimates, factors), columns


@dataclass(frozen=True)
class OfferFit(OfferModel):
    """A model of offers, with the `response` that it was fitted beside and how sure it is.

    Attributes:
        payouts: What past payouts show.
        uncertainty: How far the earned shares may be out.
    """

    response: ResponseFit
    payouts: PayoutFindings
    uncertainty: BillUncertainty


def for_offers(uncertainty: Uncertainty, fit: OfferFit | None, other_kind: bool) -> Uncertainty:
    """Return the response's uncertainty for a `fit`'s offers, or with None for plain discounts.

    `other_kind` says that the history's discounts were, or may have been, given on other terms.
    Earned rewards say nothing of discounts with no condition, so those do nothing at even odds.
    Where each driver has a curve of their own, the range cannot try one curve or one cap for all,
    so a wider error stands in.
    """
    if fit is None:
        nothing = [0.0] * len(uncertainty.responses) * other_kind
        return replace(uncertainty, responses=[*uncertainty.responses, *nothing])
    error = float(np.hypot(uncertainty.response_error, _OTHER_OFFER_ERROR * other_kind))
    if not fit.shares.effort.levels_off:
        return replace(uncertainty, response_error=error)
    error = float(np.hypot(error, _SHAPE_ERROR))
    return replace(uncertainty, response_error=error, curves=[], keenest=[])


def _is_pooled(fit: ResponseModel) -> bool:
    """Return whether a fit's responses were pooled from a fall that scores showed."""
    return isinstance(fit.estimator, Pooled) and fit.estimator.responds


def _has_responses(fit: ResponseModel) -> bool:
    """Return whether a fit's responses say anything of effort: they were pooled, or stated."""
    return _is_pooled(fit) or (isinstance(fit.estimator, Assumed) and any(fit.estimator.response))


def _traits(history: OfferHistory, panel: Panel, fit: ResponseModel, known: Credibility) -> Traits:
    """Return some drivers' traits. Every response is 1 if the fit has none to go by.

    A response is taken before the pass-through, since a reward is owed even for a gamed fall.
    """
    if not (_has_responses(fit) and panel.drivers):
        ones = np.ones(panel.drivers)
        return Traits(ones, _PERSISTENCE * ones, known.noise(history))
    found = fit.estimator.estimate(panel)
    response, persistence = np.nan_to_num([found.response.sum(axis=0), found.persistence[0]])
    return Traits(response, persistence.clip(0, 1), known.noise(history))


def _has_data(history: OfferHistory) -> Bools:
    """Return a mask of the drivers whose driving was ever recorded."""
    return history.driving.exposure.sum(axis=0) > 0


def _most_drivers(history: OfferHistory) -> float:
    """Return the number of drivers that a sample of such histories may hold."""
    return min(_SAMPLE_DRIVERS, _SAMPLE_ROWS / len(history.stakes))


def _sample_everyone(histories: Sharded[OfferHistory], panels: Sharded[Panel]) -> OfferHistory:
    """Return a bounded random sample of the drivers with data, in an order that no shard sets."""

    def sample(history: OfferHistory, panel: Panel, count: int) -> tuple[Floats, OfferHistory]:
        """Return a shard's part of the sample, with its random keys."""
        kept = _has_data(history) & (panel.random_keys * count < _most_drivers(history))
        return panel.random_keys[kept], history.take(kept)

    count = sum(histories.map(lambda history: int(_has_data(history).sum())))
    keys, parts = zip(*gather_sample(histories, sample, panels.reference, count), strict=True)
    return OfferHistory.joined(parts).take(np.argsort(np.concatenate(keys)))


class _OfferSample(NamedTuple):
    """Some past offers, each with its driver's history, and their traits as known before it."""

    periods: Ints
    history: OfferHistory
    traits: Traits


def _sample_offers(
    histories: Sharded[OfferHistory], panels: Sharded[Panel], fit: ResponseFit, known: Credibility
) -> _OfferSample:
    """Return a bounded random sample of the latest offers, in an order that no shard sets.

    A driver who had several is in it several times. Their response is fitted without the offer's
    own outcome, as it is when a plan is made. With that outcome, forecasts would look too good.
    """
    counts = np.sum(histories.map(lambda own: (own.stakes > 0) @ (1 * _has_data(own))), axis=0)
    periods = np.flatnonzero(counts[: known.latest + 1])[-_LATEST_PERIODS:].tolist() or [0]

    def sample(history: OfferHistory, panel: Panel) -> tuple[tuple[Any, ...], ...]:
        """Return a shard's offers in each period, as periods, random keys, histories and traits."""
        drawn = panel.random_keys * counts[periods].sum() < _most_drivers(history)
        drawn, found = drawn & _has_data(history), []
        for period in periods:
            kept = drawn & (history.stakes[period] > 0) & (period <= known.latest)
            own, seen = history.take(kept), panel.take(kept)
            traits = _traits(own, seen.before(period), fit, known)
            found.append((np.full(seen.drivers, period), seen.random_keys, own, traits))
        return tuple(found)

    parts = [part for own in gather_sample(histories, sample, panels.reference) for part in own]
    offered_in, keys, pieces, traits = zip(*parts, strict=True)
    order = np.lexsort((np.concatenate(keys), np.concatenate(offered_in)))
    history = OfferHistory.joined(pieces).take(order)
    return _OfferSample(
        np.concatenate(offered_in)[order], history, Traits(*np.hstack(traits)[:, order])
    )


def learn_offers(
    panels: Sharded[Panel],
    histories: Sharded[OfferHistory],
    response: ResponseFit,
    terms: OfferTerms,
    same_offer: bool = True,
) -> OfferFit | None:
    """Return the usual rates and earned shares that a history gives, or None if it has no events.

    `panels` are in the table's own layout, with the same drivers as `histories`. `same_offer` says
    whether the history's discounts are known to have been earned on these terms.
    """
    everyone = _sample_everyone(histories, panels)
    if (credibility := fit_credibility(everyone, terms)) is None:
        return None
    periods, history, drivers = _sample_offers(histories, panels, response, credibility)
    every_offer, noise = PastOffers.of(history, periods, credibility), credibility.noise(everyone)
    past = every_offer.with_data()
    prior = Effort(
        terms.cut,
        response.saturation,
        response.habituation,
        past.reference_stake,
        typical_noise=float(np.nanmedian(noise)) if np.isfinite(noise).any() else 1.0,
        levels_off=_is_pooled(response),
        scale=1.0 if _has_responses(response) else _UNKNOWN_RESPONSE,
    )
    mean_response = _mean_response(response, drivers)
    effort, response_sd = fit_effort(prior, history.stakes, drivers, past, mean_response)
    payouts = compare_payouts(history, every_offer, credibility)
    shares = calibrate(EarnedShares(credibility, effort), history, drivers, past)
    shares = replace(shares, paid_share=payouts.paid_share)
    if payouts.other_cut or not same_offer:
        response_sd = max(response_sd, LEAST_RESPONSE_SD)
    uncertainty = BillUncertainty(
        _sensitivity(shares, everyone),
        float(np.sqrt(np.mean(np.square([bill.PRIOR_LEVEL_SD, *credibility.changes])))),
        response_sd,
        bill.model_error(credibility.measured, payouts.paid_share),
        effort.reference_stake,
        payouts.exposure,
    )
    scale = overall_scale(effort, history.stakes, drivers, past)
    return OfferFit(shares, len(past.stakes), scale, response, payouts, uncertainty)


def _mean_response(fit: ResponseFit, offered: Traits) -> float:
    """Return the scores' mean response: as stated, or among those who had offers, or else 1."""
    if isinstance(fit.estimator, Assumed):
        return sum(fit.estimator.response) or 1.0
    return float(offered.response.mean()) if offered.response.any() else 1.0


def _sensitivity(shares: EarnedShares, history: OfferHistory) -> float:
    """Return the share that is gained for each unit by which events fall, over a first tenth.

    Drivers weigh as their usual rate, as a plan's stakes do.
    """
    terms, usual = shares.credibility.terms, shares.credibility.next_rates(history, 1.0)
    if not (known := ~np.isnan(usual.rates)).any():
        return 0.0
    usual, volume = UsualRates(*(each[known] for each in usual)), history.usual_volume(terms)[known]
    fall = min(0.1, terms.cut)
    idle, tried = (shares.share(usual, volume, np.full(len(volume), x)) for x in (1.0, 1 - fall))
    return float(np.average(tried - idle, weights=usual.rates)) / fall
