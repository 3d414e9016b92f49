"""The pass-through: the fall in claimants that discounts caused, over the fall that scores predict.

With z a row's dose less its expected value, it is

    sum(z * unforeseen claimants) / sum(z * unforeseen change in the scored chance of a claim)

Both falls come from the same rows and the same scores, so the ratio stays right when the risk model
has itself been trained on rows that were gamed. Claims are rare and the ratio is rough, so the plan
uses its posterior mean under a prior that trusts scores until claims say otherwise. The interval
takes no such trust: it comes from a flat prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ubi_ray.compute.arrays import Floats
from ubi_ray.experiment.cohort import Cohort, Study
from ubi_ray.experiment.contrast import Z
from ubi_ray.experiment.measures import CHANCE, CLAIMANTS, CLAIMS, COST, SCORES
from ubi_ray.programme.movement import SURE

_REAL, _UNREAL, _BETWEEN, _MOST = 0.6, 0.2, 0.2, 1.3
PRIOR = (
    "Before seeing claims, the share of a fall in scores that is real is taken to be near 1 with "
    f"chance {_REAL:.0%}, near 0 with chance {_UNREAL:.0%}, and anywhere from 0 to {_MOST} with "
    f"chance {_BETWEEN:.0%}."
)
_GRID = np.linspace(0, 1.6, 321)
_ROUGHEST = 0.75  # the standard error above which claims are too few to say anything
_QUANTILES = (np.arange(200) + 0.5) / 200


def _prior() -> Floats:
    parts = (
        _REAL * softmax(-0.5 * ((_GRID - 1) / 0.12) ** 2),
        _UNREAL * softmax(-0.5 * (_GRID / 0.05) ** 2),
        _BETWEEN * (_GRID <= _MOST) / (_GRID <= _MOST).sum(),
    )
    return np.sum(parts, axis=0)


@dataclass(frozen=True)
class PassThrough:
    estimate: float  # the posterior mean
    low: float
    high: float
    ratio: float  # as measured, with no prior
    error: float

    @property
    def confirmed(self) -> bool:
        return self.ratio > SURE * self.error

    @property
    def refuted(self) -> bool:
        """Claims show no fall, and most of the scores' fall is probably not real."""
        return self.ratio < Z * self.error and self.estimate < 0.5


def quantiles(found: PassThrough | None) -> Floats:
    """Evenly likely values: under the flat prior, or with nothing measured under the stated one."""
    weights = _prior() if found is None else softmax(_log_likelihood(found.ratio, found.error))
    return np.interp(_QUANTILES, weights.cumsum() - weights / 2, _GRID)


def _log_likelihood(ratio: float, error: float) -> Floats:
    return -0.5 * ((_GRID - ratio) / error) ** 2


def measure_pass_through(study: Study, curve: int, weights: object = 1.0) -> PassThrough | None:
    """None if claims are too few. `curve` is the dose's mark, and `weights` each row's response."""
    (real, scored, variance), products = study.totals(_terms, curve, weights)
    if scored <= SURE * np.sqrt(products[1, 1]):
        return None
    ratio = real / scored
    line = np.array([1, -np.clip(ratio, 0, _MOST), 0])
    # With few claims their own spread may be next to none, so the expected spread is a floor.
    error = np.sqrt(max(line @ products @ line, variance)) / scored
    if error > _ROUGHEST and ratio + SURE * error > 1:
        return None
    estimate = float(softmax(_log_likelihood(ratio, error) + np.log(_prior())) @ _GRID)
    flat = quantiles(PassThrough(estimate, 0.0, 0.0, ratio, error))
    low, high = np.quantile(flat, [0.025, 0.975]).tolist()
    low = 0.0 if ratio < Z * error else min(low, estimate)
    return PassThrough(estimate, low, max(high, estimate), float(ratio), float(error))


def _terms(cohort: Cohort, curve: int, weights: Floats | float) -> Floats:
    real, scored = cohort.residual(CLAIMANTS), cohort.residual(CHANCE)
    centred = weights * cohort.centred(curve) * ~np.isnan(real + scored)
    chance = cohort.outcomes[CHANCE]
    return np.array([-centred * real, -centred * scored, centred**2 * chance * (1 - chance)])


def claim_level(study: Study) -> tuple[float, float]:
    """Claims paid over their scored severity, and its standard error, leaning to risky drivers."""
    (paid, scored), products = study.totals(_level_terms)
    if paid <= 0 or scored <= 0:
        return 1.0, 0.0
    line = np.array([1, -paid / scored])
    return float(paid / scored), float(np.sqrt(max(line @ products @ line, 0)) / scored)


def _level_terms(cohort: Cohort) -> Floats:
    terms = cohort.outcomes[[CLAIMS, COST]].astype(float)
    return terms * cohort.forecasts[SCORES].clip(0) * ~np.isnan(terms.sum(axis=0))
