"""The pass-through: how much of the fall in scores is a real fall in claims.

Estimand: the effect of discounts on the number of claimants, over their effect on the scored
probability of a claim. It is 1 if scores tell the truth, and 0 if drivers only game them.

Method: the Wald ratio, which is instrumental variables with the dose residual z as the instrument:

    sum(z * residual of claiming) / sum(z * residual of the scored probability)

Its standard error is by the delta method, clustered by driver. Claims are rare and the ratio is
imprecise, so a plan uses its posterior mean, under a normal likelihood and a prior that trusts
scores until claims say otherwise. The interval takes no such trust: it comes from a flat prior.
Where part of a discount's effect is delayed, both sums take in the period after as well.

Assumptions: random assignment or unconfoundedness, and a strong first stage, which is tested. Both
effects come from the same rows and the same scores, so the ratio stays right when the risk model
has itself been trained on rows that were gamed. A plan applies it to severity too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ubi_ray.causal.significance import Z_95, Z_99
from ubi_ray.causal.study import Cohort, Study
from ubi_ray.causal.variables import CLAIMANTS, LATER_CLAIMANTS, LATER_SCORED_CHANCE, SCORED_CHANCE
from ubi_ray.compute.arrays import Floats

# The prior is a mixture of three beliefs: that the fall in scores is real, that it is gamed, and
# that it is anything from 0 to a little more than the scores show. These weights and spreads are
# our own judgement, and were not estimated: we know of no public data that has both discounts and
# claims. They lean to trust so that a programme can start before claims accumulate, and the price
# is that a partly real fall is overstated (see docs/benchmarks.md).
_REAL, _UNREAL, _BETWEEN = 0.6, 0.2, 0.2
_REAL_SD, _UNREAL_SD, _MOST = 0.12, 0.05, 1.3
# Once claims are seen, a prior that the user stated gives this weight to ours, so that claims can
# overturn it. It is a judgement.
_OPEN_MIND = 0.02
# Above this standard error, claims are too few to say anything, and the prior stands. It is a
# judgement, and was not fitted: at 0.75 the 95% interval reaches about 1.5 each way, so wherever in
# the prior's range the ratio falls, the interval covers all of that range.
_ROUGHEST = 0.75
# A pass-through under this is not worth paying for. It is a judgement: at the paper's middle
# response, a discount then breaks even only for a driver whose claims are 1.6 times their premium.
_LEAST_WORTHWHILE = 0.25
# Claims cast doubt on scores if they have brought the mean below this share of the prior's. It is a
# judgement. Under our prior it is a pass-through of about a half.
_DOUBTED_BELOW = 2 / 3
_GRID = np.linspace(0, 1.6, 321)  # The posterior is computed at these pass-throughs.
_QUANTILES = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True)
class PassThroughPrior:
    """The belief about the pass-through before claims: ours, or uniform over a `stated` range."""

    stated: Sequence[float] | None = None

    @property
    def weights(self) -> Floats:
        """The prior probability of each pass-through on the grid."""
        if self.stated:
            low, high = (np.abs(_GRID - end).argmin() for end in self.stated)
            return np.isin(np.arange(len(_GRID)), np.arange(low, high + 1)) / (high + 1 - low)
        parts = (
            _REAL * softmax(-0.5 * ((_GRID - 1) / _REAL_SD) ** 2),
            _UNREAL * softmax(-0.5 * (_GRID / _UNREAL_SD) ** 2),
            _BETWEEN * (_GRID <= _MOST) / (_GRID <= _MOST).sum(),
        )
        return np.sum(parts, axis=0)

    @property
    def mean(self) -> float:
        """The pass-through that is expected before claims are seen."""
        return float(self.weights @ _GRID)

    @property
    def text(self) -> str:
        """The prior, as a sentence for the run's assumptions."""
        said = "Before seeing claims, the share of a fall in scores that is real is taken to be"
        if self.stated:
            low, high = self.stated
            return f"{said} anywhere from {low:.0%} to {high:.0%} (--pass-through-prior)."
        return (
            f"{said} near 1 with chance {_REAL:.0%}, near 0 with chance {_UNREAL:.0%}, and "
            f"anywhere from 0 to {_MOST} with chance {_BETWEEN:.0%}. State your own with "
            "--pass-through-prior LOW,HIGH."
        )

    def posterior_mean(self, wald_ratio: float, std_error: float) -> float:
        """Return the pass-through that is expected once claims have given this Wald ratio."""
        weights = (1 - _OPEN_MIND) * self.weights + _OPEN_MIND * PassThroughPrior().weights
        return float(softmax(_log_likelihood(wald_ratio, std_error) + np.log(weights)) @ _GRID)


@dataclass(frozen=True)
class PassThrough:
    """The estimated pass-through.

    Attributes:
        estimate: The posterior mean, which plans use.
        low: The lower end of the 95% interval under a flat prior, whose upper end is `high`. The
            interval is widened to hold the estimate, and to hold 0 if that cannot be rejected.
        wald_ratio: The ratio as it was measured, with no prior.
        std_error: The standard error of that ratio.
        prior_mean: What was expected before claims were seen.
    """

    estimate: float
    low: float
    high: float
    wald_ratio: float
    std_error: float
    prior_mean: float

    @property
    def confirmed(self) -> bool:
        """Whether the Wald ratio is above 0 by the 99% test, so that claims measurably fell."""
        return self.wald_ratio > Z_99 * self.std_error

    @property
    def doubted(self) -> bool:
        """Whether claims are too far behind scores for a plan to count on any response.

        That is so if they show no fall at 95%, rule out the whole fall that scores predict, and
        have lowered the prior's mean by over a third.
        """
        behind = self.high < 1 and self.estimate < _DOUBTED_BELOW * self.prior_mean
        return behind and self.wald_ratio < Z_95 * self.std_error

    @property
    def refuted(self) -> bool:
        """Whether it is `doubted`, and the 95% interval rules out any share worth paying for."""
        return self.doubted and self.high < _LEAST_WORTHWHILE


def quantiles(measured: PassThrough | None, prior: PassThroughPrior) -> Floats:
    """Return 200 equally likely values of the pass-through, in ascending order.

    They are quantiles of the posterior under a flat prior, or of `prior` if nothing was measured.
    """
    if measured is None:
        return _GRID[np.searchsorted(prior.weights.cumsum(), _QUANTILES)]
    return _flat_quantiles(measured.wald_ratio, measured.std_error)


def _flat_quantiles(wald_ratio: float, std_error: float) -> Floats:
    """Return 200 quantiles of the posterior under a flat prior."""
    weights = softmax(_log_likelihood(wald_ratio, std_error))
    return np.interp(_QUANTILES, weights.cumsum() - weights / 2, _GRID)


def _log_likelihood(wald_ratio: float, std_error: float) -> Floats:
    """Return the normal log likelihood, up to a constant, of each pass-through on the grid."""
    return -0.5 * ((_GRID - wald_ratio) / std_error) ** 2


def estimate_pass_through(
    study: Study,
    curve: int,
    prior: PassThroughPrior,
    weights: Floats | float = 1.0,
    delayed: float = 0.0,
) -> PassThrough | None:
    """Return the pass-through, or None if the first stage is weak or claims are too few.

    The instrument is the residual of the dose on the curve SATURATIONS[curve], times `weights`.
    That is one number, or a weight for each row. Weights that lie in the shards are passed as their
    `Sharded.reference`, which each shard replaces with its own array. `delayed` is the share of the
    effect that comes a period late, and is the weight of that later period.
    """
    (real, scored, variance), products = study.clustered_sums(_wald_terms, curve, weights, delayed)
    if scored <= Z_99 * np.sqrt(products[1, 1]):
        return None
    ratio = real / scored
    equation = np.array([1, -np.clip(ratio, 0, _MOST), 0])
    # With few claims their own spread may be next to none, so the binomial variance is a floor.
    std_error = np.sqrt(max(equation @ products @ equation, variance)) / scored
    if std_error > _ROUGHEST and ratio + Z_99 * std_error > 1:
        return None
    estimate = prior.posterior_mean(ratio, std_error)
    low, high = np.quantile(_flat_quantiles(ratio, std_error), [0.025, 0.975]).tolist()
    low = 0.0 if ratio < Z_95 * std_error else min(low, estimate)
    measured = float(ratio), float(std_error)
    return PassThrough(estimate, low, max(high, estimate), *measured, prior.mean)


def _wald_terms(cohort: Cohort, curve: int, weights: Floats | float, delayed: float) -> Floats:
    """Return each row's terms of the Wald ratio, as (3, rows).

    They sum to its numerator, its denominator, and the binomial variance of its numerator.
    """
    terms = np.zeros((3, len(cohort.assigned)))
    periods = (
        (1 - delayed, CLAIMANTS, SCORED_CHANCE),
        (delayed * cohort.freshly_drawn, LATER_CLAIMANTS, LATER_SCORED_CHANCE),
    )
    for share, claimants, scored_chance in periods:
        real, scored = cohort.outcome_residual(claimants), cohort.outcome_residual(scored_chance)
        z = share * weights * cohort.treatment_residual(curve) * ~np.isnan(real + scored)
        chance = cohort.outcomes[scored_chance]
        terms += np.nan_to_num([-z * real, -z * scored, z**2 * chance * (1 - chance)])
    return terms
