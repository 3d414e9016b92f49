"""Learning from a history what earn-back offers need: usual rates, and the shares to be earned."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.earnback import bill
from ubi_ray.earnback.bill import BillUncertainty
from ubi_ray.earnback.calibration import (
    LEAST_PRIOR_SD,
    EarnedShares,
    PastOffers,
    Responses,
    fit_response,
    mean_scale,
)
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.payouts import Payouts, compare_payouts
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.earnback.usual_rate import UsualRates, fit_credibility
from ubi_ray.model.panel import Panel
from ubi_ray.response.estimators import scale_responses
from ubi_ray.response.fit import ResponseFit
from ubi_ray.response.history import Estimates

# A sample has at most about this many drivers, and driver-periods. It measures a mean earned share
# to well under 1%.
_SAMPLE_DRIVERS, _SAMPLE_ROWS = 60_000, 600_000
_FIRST_STAKE = 0.1  # the reference before any offer, which is the middle size of a default pilot
_PERSISTENCE = 0.3  # where no response was fitted; it is the default of --assume-persistence


@dataclass(frozen=True)
class OfferFit:
    """What is known of earn-back offers on some terms.

    Attributes:
        payouts: What past payouts show.
        offers_seen: The number of past offers in the sample that the shares were calibrated to.
    """

    shares: EarnedShares
    response: ResponseFit
    payouts: Payouts
    uncertainty: BillUncertainty
    offers_seen: int

    def columns(self, panel: Panel, history: OfferHistory) -> dict[str, Floats]:
        """Return a drivers table's usual rates and earned shares, for the next period."""
        return self.shares.columns(history, _responses(panel, self.response))

    def adjusted(self, estimates: Estimates, history: OfferHistory) -> Estimates:
        """Return the estimates with each response scaled by the driver's relative effort."""
        if self.response.method != "pooled" or self.shares.mean_scale <= 0:
            return estimates
        effort = self.shares.relative_effort(history).clip(0.5, 2)
        return scale_responses(estimates, effort ** (self.offers_seen / (self.offers_seen + 1000)))


def _has_responses(fit: ResponseFit) -> bool:
    """Return whether a fit's responses were stated, or pooled from a fall that scores showed."""
    return fit.method == "assumed" or (fit.method == "pooled" and fit.causal.score_effect.detected)


def _responses(panel: Panel, fit: ResponseFit) -> Responses:
    """Return each driver's response of scores, or 1 for all if the fit has none to go by.

    It is taken before the pass-through, since a reward is owed even for a fall that is gamed.
    """
    if not _has_responses(fit):
        return Responses(np.ones(panel.drivers), np.full(panel.drivers, _PERSISTENCE))
    found = fit.estimator.estimate(panel)
    return Responses(np.nan_to_num(found.response.sum(axis=0)), found.persistence[0].clip(0, 1))


class _Sample(NamedTuple):
    """Some drivers' random keys and history, and their responses if they had an offer."""

    keys: Floats
    history: OfferHistory
    responses: Responses


def _eligible(history: OfferHistory, offered: bool) -> Bools:
    """Return a mask of the drivers who have any data, and with `offered` have had a stake."""
    has_data = history.driving.exposure.sum(axis=0) > 0
    return has_data & (history.stakes.sum(axis=0) > 0) if offered else has_data


def _shard_sample(
    history: OfferHistory, panel: Panel, share: float, fit: ResponseFit | None
) -> _Sample:
    """Return a `share` of a shard's drivers, or with a `fit` of those who had an offer."""
    kept = _eligible(history, fit is not None) & (panel.random_keys < share)
    known = fit is not None and kept.any()
    responses = _responses(panel.take(kept), fit) if fit and known else Responses(*np.zeros((2, 0)))
    return _Sample(panel.random_keys[kept], history.take(kept), responses)


def _sample(
    histories: Sharded[OfferHistory], panels: Sharded[Panel], fit: ResponseFit | None
) -> tuple[OfferHistory, Responses]:
    """Return a bounded sample as for `_shard_sample`, in an order that no sharding changes."""
    count = sum(histories.map(lambda history: int(_eligible(history, fit is not None).sum())))
    periods = histories.map(lambda history: len(history.stakes))[0]
    share = min(_SAMPLE_DRIVERS, _SAMPLE_ROWS / periods) / max(count, 1)
    keys, parts, responses = zip(
        *histories.map(_shard_sample, panels.reference, share, fit), strict=True
    )
    order, joined = np.argsort(np.concatenate(keys)), np.hstack(responses)
    return OfferHistory.joined(parts).take(order), Responses(*(joined[:, order] if fit else joined))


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
    everyone, _ = _sample(histories, panels, None)
    if (credibility := fit_credibility(everyone, terms)) is None:
        return None
    history, drivers = _sample(histories, panels, response)
    past, scale = PastOffers.of(history, credibility), float(_has_responses(response))
    prior = EarnedShares(
        credibility,
        response.saturation,
        response.habituation,
        _reference_stake(history, past),
        scale,
    )
    usual = UsualRates(*(each[-1] for each in credibility.usual_rates(everyone, 1.0)))
    known = ~np.isnan(usual.rates)
    usual, volume = (
        UsualRates(*(each[known] for each in usual)),
        everyone.usual_volume(terms)[known],
    )
    if known.any():
        prior = replace(prior, typical_noise=float(np.median(prior.noise(usual, volume))))
    payouts = compare_payouts(history, past, terms)
    if not len(drivers.response):
        drivers = Responses(np.array([_mean_response(panels, response)]), np.zeros(1))
    shares, std_error = fit_response(prior, history, drivers, past)
    shares, response_sd = (
        replace(
            shares,
            paid_share=payouts.paid_share,
            mean_scale=mean_scale(shares, history, drivers, past) if past.rows.any() else 0.0,
        ),
        std_error * float(drivers.response.mean()),
    )
    if payouts.other_cut or not same_offer:
        response_sd = max(response_sd, LEAST_PRIOR_SD)
    fall = min(0.1, terms.cut)
    idle, tried = (shares.share(usual, volume, np.full(len(volume), x)) for x in (1.0, 1 - fall))
    squares = np.square([bill.PRIOR_LEVEL_SD, *credibility.changes])
    uncertainty = BillUncertainty(
        float(np.average(tried - idle, weights=usual.rates)) / fall if known.any() else 0.0,
        float(np.sqrt(squares.mean())),
        response_sd,
        bill.MODEL_ERROR if credibility.measured else bill.UNMEASURED_ERROR,
        shares.reference_stake,
        payouts.exposure,
    )
    return OfferFit(shares, response, payouts, uncertainty, int((past.volume > 0).sum()))


def _mean_response(panels: Sharded[Panel], fit: ResponseFit) -> float:
    """Return the response of one driver, which is everybody's where nobody has had an offer."""
    firsts = panels.map(lambda panel: _responses(panel.take(slice(1)), fit).response)
    return float(np.concatenate(firsts).mean())


def _reference_stake(history: OfferHistory, past: PastOffers) -> float:
    """Return the median stake of the latest period that had any offers."""
    if not past.rows.any():
        return _FIRST_STAKE
    latest = np.flatnonzero(past.rows.any(axis=1))[-1]
    here = past.rows.nonzero()[0] == latest
    stakes, weights = history.stakes[past.rows][here], past.usual.rates[here]
    return float(np.quantile(stakes, 0.5, method="inverted_cdf", weights=weights))
