"""What past payouts show: whether they were for the present offer, and how much of it was paid.

Estimand: the cut that past offers asked for, and their payouts over a replay's.

Method: a table's `earned` does not come with its terms. So its shares are fitted, by weighted least
squares, as a multiple of what each cut on a grid would have paid for the recorded driving. Payouts
are then compared with the replay by a ratio estimator. Rows weigh as their stake times their usual
rate, since that is where a plan's money goes.

Assumptions: past offers started from usual rates much like ours. Noise in theirs passes for a
larger cut, so another cut is reported only if the mean share is off too, in the same direction.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.past_offers import PastOffers
from ubi_ray.earnback.terms import Driving
from ubi_ray.earnback.usual_rate import Credibility

_CUTS = np.arange(2, 101) / 100
# Another cut is reported if the best one is this factor away, and the mean share is off by the
# second. Both are judgements, set above what a noisier usual rate does to them.
_OTHER_CUT, _OTHER_MEAN = 1.15, 1.05
# A cut is judged on at least so many offers, to drivers whose rate has no more noise than a count
# of about twenty. With fewer events, the noise in their usual rate hides the cut.
_LEAST_ROWS, _NOISIEST = 200, 0.3
# The ratio is drawn towards 1 with the weight of this many offers. It is a judgement.
_PRIOR_ROWS = 20


class PayoutFindings(NamedTuple):
    """The findings on past payouts.

    Attributes:
        paid_share: What was paid, over what the replay pays drivers who sent data.
        other_cut: The cut that the table's `earned` fits, if that is plainly not the present one.
        exposure: The mean share of a period for which drivers with an offer and data were on cover.
    """

    paid_share: float = 1.0
    other_cut: float | None = None
    exposure: float = 1.0


def compare_payouts(
    history: OfferHistory, past: PastOffers, credibility: Credibility
) -> PayoutFindings:
    """Return what the payouts show, in a sample of drivers who had offers.

    Where no payout for the present cut is on record, the present terms say what it would have been.
    """
    terms = credibility.terms
    has_data, replayed = past.volume > 0, np.nan_to_num(past.replayed(terms.cut))
    if not has_data.any():
        return PayoutFindings()
    driving = Driving(*map(past.own, history.driving))
    kept = has_data & ~terms.too_little_distance(driving, history.usual_distance[past.driver])
    weights = past.stakes * past.importance
    earned, terms_known = past.own(history.earned), ~np.isnan(past.own(history.stated))
    recorded = ~np.isnan(earned)
    telling = kept & recorded & ~terms_known & (credibility.noise(history) < _NOISIEST)[past.driver]
    other_cut = _other_cut(past, earned, terms.cut, weights * telling)
    paid = np.where(recorded & (terms_known | (other_cut is None)), earned, kept * replayed)
    mean = np.average(replayed, weights=weights * has_data)
    ratio = np.average(paid, weights=weights) / mean if mean else 1.0
    share = (len(paid) * ratio + _PRIOR_ROWS) / (len(paid) + _PRIOR_ROWS)
    exposure = driving.exposure[has_data].clip(max=1).mean()
    return PayoutFindings(float(share), other_cut, float(exposure))


def _other_cut(past: PastOffers, earned: Floats, cut: float, weights: Floats) -> float | None:
    """Return the cut that best fits the offers with some weight, unless the present `cut` does."""
    if (rows := weights > 0).sum() < _LEAST_ROWS:
        return None
    weights, earned, explained = weights[rows], earned[rows], []
    for shares in (past.replayed(each)[rows] for each in _CUTS):
        explained.append((weights @ (shares * earned)) ** 2 / (weights @ shares**2 + 1e-300))
    best = float(_CUTS[np.argmax(explained)])
    paid, replayed = weights @ earned, weights @ past.replayed(cut)[rows]
    harder = best > _OTHER_CUT * cut and _OTHER_MEAN * paid < replayed
    easier = _OTHER_CUT * best < cut and paid > _OTHER_MEAN * replayed
    return best if harder or easier else None
