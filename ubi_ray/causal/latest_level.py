"""The level of claims in the latest period, whose claims may not all be in yet.

Estimand: the true expected claims of the latest period, over those that a plan assumes.

Method: each period has a log level of frequency and of severity, which is

    log(actual / scored) + the drift of the same drivers' scores since the first period

The drift puts back any period effect that the scores hold, so the level is the same whether they
follow each period's claims or not. The last period with claims is compared with the trend of the
earlier ones. Its distance from that trend is chance, or a real change, or claims that are still to
come. Each of the three gives a normal posterior for the true level, and Bayesian model averaging
mixes them. Without report dates nothing tells the last two apart, so a plain fall gives them equal
weight, and the saving's range holds both.

A plan is made at the level on record. On a simulated book whose latest claims were 40% short, that
cost about 1% of the gain if they were only late. Planning at the earlier level stated 2.4 times
the true saving if the fall was real.

Assumptions: earlier periods are complete, and claims that are still to come are like the rest. The
result is relative to how well the scores fit earlier claims, since the pass-through and the claim
level already measure that.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, softmax

from ubi_ray.causal.score_drift import estimate_score_drift
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.model.panel import Panel, Timing
from ubi_ray.risk import trend
from ubi_ray.risk.trend import CHANGE_SD, Levels

# The prior probabilities that the last period differs from the trend only by chance, by a real
# change either way, or by claims that are still to come. They are judgements. The second is twice
# the third so that, given a fall, the two are equally likely.
_PRIOR = np.array([0.7, 0.2, 0.1])
_QUANTILES = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True)
class LatestLevel:
    """What the latest claims say of their level. The defaults are those of a history with none.

    Attributes:
        levels: Equally likely values of the true claims over the planned ones, in ascending order.
        first_low: The index of the first of the latest periods that are low, if any are.
        shortfall: The share by which the last of those is under the trend of the earlier ones.
        on_record: (2, periods from `first_low`). Claimants and mean amounts over what their scores
            imply, by the fit of earlier periods. It is near 1 if the scores follow the low claims.
        planned: The factors by which a plan multiplies scored probability and severity. They bring
            scores that do not follow the low claims down to them.
        unknown: Whether the latest period has no claims on record, though an earlier one has.
    """

    levels: list[float] = field(default_factory=lambda: [1.0])
    first_low: int | None = None
    shortfall: float = 0.0
    on_record: Floats = field(default_factory=lambda: np.ones((2, 0)))
    planned: tuple[float, float] = 1.0, 1.0
    unknown: bool = False

    def restated(self, panel: Panel) -> Panel:
        """Return the panel with its low periods' claims put in line with their scores.

        Exposure is multiplied by the share of claimants on record, and amounts are divided by
        theirs. Otherwise missing claims would lower the pass-through and the claim level.
        """
        if self.first_low is None:
            return panel
        exposure, amounts = np.nan_to_num(panel.exposure, nan=1.0), panel.amounts.copy()
        exposure[self.first_low :] *= self.on_record[0][:, None]
        amounts[self.first_low :] /= self.on_record[1][:, None]
        return replace(panel, exposure=exposure, amounts=amounts)

    def cautions(self, labels: list[int | str], with_range: bool) -> list[str]:
        """Return what to say beside the saving, given the labels of the panel's periods."""
        if self.first_low is None:
            unknown = (
                f"Claims for {labels[-1]} are not on record, so the saving takes it that they "
                "follow the earlier periods. It does not allow for a sudden fall."
            )
            return [unknown] if self.unknown else []
        several = self.first_low < len(labels) - 1
        when = f"{'since' if several else 'in'} {labels[self.first_low]}"
        lowered = 1 - self.planned[0] * self.planned[1]
        how = f", which is {lowered:.0%} under the scores" if lowered > 0.02 else ""
        return [
            f"Claims {when} are {'as much as ' * several}{self.shortfall:.0%} below the trend of "
            "earlier periods. Either they are not all reported and settled yet, or they really "
            f"fell. The plan and its saving take the lower level{how}. If claims are still to "
            f"come, the saving is larger{', and its range allows for both' * with_range}."
        ]


class _Comparison(NamedTuple):
    """The last period with claims against the earlier ones, in logs. Channels add up to cost.

    Attributes:
        forecast: The earlier trend in the latest period, less the scores there and their usual fit.
        distance: The last period's measured level less the trend, or 0 if it was not measured.
        sampling_variance: That of its measured level.
        covariance: (2, 2). That of the true distances from the trend, then and in the latest.
    """

    forecast: float
    distance: float
    sampling_variance: float
    covariance: Floats


def estimate_latest_level(panels: Sharded[Panel], timing: Timing = "next") -> LatestLevel:
    """Return the latest period's level. It takes two periods that have both claims and scores."""
    sums = np.sum(panels.map(_claim_sums), axis=0)
    claimants = np.where(sums[0] > 0, sums[0], np.nan)
    # A fit is the log of actual over scored, for frequency and then for severity.
    fits = Levels(np.log(claimants / sums[1]), 1 / claimants), trend.severity_levels(sums[2:])
    known = fits[0].known.tolist()
    found = LatestLevel(unknown=bool(known) and known[-1] < len(claimants) - 1)
    if len(known) < 2:
        return found
    drifts = estimate_score_drift(panels, timing)
    channels = [Levels(f.values + d, f.variances) for f, d in zip(fits, drifts, strict=True)]
    first_low, last = trend.first_low_period(channels), known[-1]
    cost = add_up([_compare(*each, first_low, last) for each in zip(fits, drifts, strict=True)])
    if first_low is not None:
        on_record = np.array([_on_record(fit, first_low) for fit in fits])
        probability, severity = on_record[:, last - first_low].tolist()
        planned = (probability, severity) if probability * severity < 1 else (1.0, 1.0)
        shortfall = float(-np.expm1(cost.distance))
        found = replace(
            found, first_low=first_low, shortfall=shortfall, on_record=on_record, planned=planned
        )
    weights, shifts, variances = _explanations(cost)
    levels = np.exp(_mixture_quantiles(weights, cost.forecast + shifts, np.sqrt(variances)))
    return replace(found, levels=(levels / np.prod(found.planned)).round(4).tolist())


def _compare(fit: Levels, drift: Floats, first_low: int | None, last: int) -> _Comparison:
    """Return one channel's comparison of the period `last` with the earlier ones that are not low.

    It is all zeros if none of those was measured.
    """
    levels = Levels(fit.values + drift, fit.variances)
    earlier = levels.before(last if first_low is None else first_low)
    if not len(earlier.known):
        return _Comparison(0.0, 0.0, 0.0, np.zeros((2, 2)))
    usual = _usual_fit(fit if first_low is None else fit.before(first_low))
    line, covariance, _ = trend.fit_trend(earlier)
    forecast, covariance = line[-1] - drift[-1] - usual, covariance[np.ix_([last, -1], [last, -1])]
    if last not in levels.known:
        return _Comparison(forecast, 0.0, 0.0, np.diag([0, covariance[1, 1]]))
    distance = levels.values[last] - line[last]
    return _Comparison(forecast, distance, levels.variances[last], covariance)


def _on_record(fit: Levels, first_low: int) -> Floats:
    """Return each low period's credibility-weighted fit over the earlier ones', or 1 if unknown."""
    if not len((earlier := fit.before(first_low)).known):
        return np.ones(len(fit.values) - first_low)
    logs = fit.credibility_of_a_change * (fit.values - _usual_fit(earlier))
    return np.exp(np.nan_to_num(logs[first_low:]))


def _usual_fit(fit: Levels) -> float:
    """Return the precision-weighted mean of periods' log actual over scored.

    The first period follows no discount, so the causal estimates do not see its claims. It is left
    out here too, unless it is the only one.
    """
    known = fit.known[fit.known > 0] if fit.known[-1] else fit.known
    return float(np.average(fit.values[known], weights=1 / fit.variances[known]))


def _explanations(cost: _Comparison) -> tuple[Floats, Floats, Floats]:
    """Return the posteriors under chance, a real change, and claims that are still to come.

    They are three arrays: each explanation's probability, and under it the mean and variance of the
    latest period's true distance from the trend.
    """
    distance, covariance = cost.distance, cost.covariance
    in_record, in_truth = CHANGE_SD**2 * np.array([[0, 1, 1], [0, 1, 0]])
    by_chance = covariance[0, 0] + cost.sampling_variance
    variance = by_chance + in_record
    log_weights = np.log(_PRIOR) - (np.log(variance) + distance**2 / variance) / 2
    # Claims that are still to come can only lower the record, so their prior is half-normal.
    log_weights[2] += np.log(2) + log_ndtr(-distance * CHANGE_SD / np.sqrt(by_chance * variance[2]))
    gain = (covariance[0, 1] + in_truth) / variance
    return softmax(log_weights), gain * distance, covariance[1, 1] + in_truth - gain**2 * variance


def _mixture_quantiles(weights: Floats, means: Floats, sds: Floats) -> Floats:
    """Return 200 equally likely values of a mixture of normal distributions."""
    grid = np.sort((means + sds * np.linspace(-4, 4, 161)[:, None]).ravel())
    return np.interp(_QUANTILES, ndtr((grid[:, None] - means) / sds) @ weights, grid)


def _claim_sums(panel: Panel) -> Floats:
    """Return each period's actual and scored claimants and `trend.amount_sums`, as (5, periods)."""
    sums = np.zeros((5, len(panel.present)))
    for t, (claimed, amounts) in enumerate(zip(panel.claimed, panel.amounts, strict=True)):
        probability, severity = panel.scores[:, t]
        known = ~np.isnan(claimed) & (probability > 0)
        exposure = np.nan_to_num(panel.exposure[t, known], nan=1.0)
        sums[:2, t] = (
            claimed[known].sum(),
            (1 - (1 - probability[known].clip(0, 1)) ** exposure).sum(),
        )
        costed = known & (claimed > 0) & (severity > 0) & ~np.isnan(amounts)
        relative = amounts[costed] / severity[costed]
        sums[2:, t] = trend.amount_sums(relative, np.zeros(len(relative), np.intp), 1)[:, 0]
    return sums
