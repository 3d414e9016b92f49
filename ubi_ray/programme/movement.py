"""Whether discounts moved the scores, judged by comparing like with like.

With z a row's discount less its expected value, and r the unforeseen change in its log scores, the
slope is sum(z r) / sum(z z). The test is of sum(z r) against its spread over drivers. It needs no
model of the scores' noise, whose skew a likelihood can mistake for a response.
"""

from dataclasses import dataclass

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.experiment.cohort import Cohort, Study
from ubi_ray.experiment.measures import HARSH, PROBABILITY, SEVERITY

SURE = 2.576  # standard errors, at 99%
# Where discounts were steered, the curves that forecast them and the scores both miss a little, and
# their misses correlate by about this much however many rows there are.
_MISFIT = 0.01
_FEW_EVENTS = 3.0  # counts near or below this are mostly noise, and weigh less


@dataclass(frozen=True)
class Movement:
    """The fall in log expected claims, as scored, for each unit of discount."""

    slope: float
    error: float
    detected: bool

    @property
    def relative_error(self) -> float:
        return self.error / self.slope if self.detected else np.inf


def measure_movement(study: Study) -> Movement:
    (fall, size, squares, rows, expected, expected_squares), products = study.totals(_terms)
    if size <= 0:
        return Movement(0.0, np.inf, False)
    line = np.array([1, -fall / size, 0, 0, 0, 0])
    # A line fits a handful of discounts too well, so the noise of all rows is a floor.
    noise = (squares - fall**2 / size) / rows
    steered = 0.0 if study.randomised else max(expected_squares - expected**2 / rows, 0.0)
    misfit = _MISFIT**2 * size * squares * steered / (steered + size)
    error = np.sqrt(max(line @ products @ line, noise * size, 0) + misfit) / size
    detected = fall > SURE * np.sqrt(products[0, 0] + misfit)
    return Movement(float(fall / size), float(error), bool(detected))


def _terms(cohort: Cohort) -> Floats:
    residuals = np.array([cohort.residual(PROBABILITY), cohort.residual(SEVERITY)])
    change, known = np.nansum(residuals, axis=0), ~np.isnan(residuals).all(axis=0)
    centred, expected = cohort.centred(0) * known, cohort.expected[0].astype(float) * known
    return np.array([-centred * change, centred**2, change**2, known, expected, expected**2])


def first_falls(study: Study, curve: int) -> tuple[float, float]:
    """By channel, the share by which one unit of dose cuts the next score."""
    sums, _ = study.totals(_ratio_terms, curve)
    falls, changes, sizes, doses, rows = sums.reshape(5, 2)
    slopes = falls / sizes.clip(1e-300)
    undiscounted = 1 + (changes + slopes * doses) / rows.clip(1)
    probability, severity = (slopes / undiscounted).tolist()
    return probability, severity


def _ratio_terms(cohort: Cohort, curve: int) -> Floats:
    changes, centred = ratios(cohort), cohort.centred(curve)
    known = ~np.isnan(cohort.outcomes[[PROBABILITY, SEVERITY]] + changes)
    terms = -centred * changes, changes, centred**2, cohort.marks[curve], 1.0
    return np.vstack([term * known for term in terms])


def shared_noise(study: Study) -> float:
    """The correlation of the two scores' noise, in drivers with no discount yet. Never negative."""
    gram = np.sum(study.cohorts.map(_noise_gram), axis=0)
    # Their forecasts allow for a discount that they did not get, which is no noise.
    left = gram[2:, 2:] - gram[2:, :2] @ np.linalg.pinv(gram[:2, :2]) @ gram[:2, 2:]
    if gram[0, 0] < 100 or np.diag(left).min() < 1e-9:
        return 0.0
    return float(max(left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]), 0))


def _noise_gram(cohort: Cohort) -> Floats:
    residuals = cohort.residual(PROBABILITY), cohort.residual(SEVERITY)
    columns = np.array([np.ones(len(cohort.drawn)), cohort.expected[0], *residuals])
    columns = columns[:, cohort.undiscounted & ~np.isnan(columns.sum(axis=0))]
    return columns @ columns.T


def ratios(cohort: Cohort) -> Floats:
    """Each channel's next score over its forecast, less one: NaN unless scored and freshly drawn.

    The dynamics are linear in these, and not in their logs. Wild ones are held in.
    """
    residuals = np.array([cohort.residual(PROBABILITY), cohort.residual(SEVERITY)])
    unknown = np.isnan(residuals).all(axis=0) | ~cohort.fresh
    return np.where(unknown, np.nan, np.expm1(np.nan_to_num(residuals).clip(max=1.0)))


def signal_of(cohort: Cohort, curve: int, from_events: bool) -> Floats:
    """Each row's relative fall, and what one unit of response would make it. Both 0 if unknown."""
    change, centred = ratios(cohort).sum(axis=0), cohort.centred(curve)
    if from_events:
        counted = ~np.isnan(cohort.outcomes[HARSH:])
        usual = (cohort.forecasts[HARSH:] * counted).sum(axis=0, dtype=float).clip(0)
        change = (np.nansum(cohort.outcomes[HARSH:], axis=0) - usual) / (usual + _FEW_EVENTS)
        change, centred = change.clip(-3, 3), centred * cohort.fresh * usual / (usual + _FEW_EVENTS)
    return np.where(np.isnan(change) | (centred == 0), 0.0, [-change, centred])


def slope_terms(cohort: Cohort, curve: int, from_events: bool) -> Floats:
    signal = signal_of(cohort, curve, from_events)
    return signal * signal[1]


def events_move(study: Study) -> bool:
    """Whether there are harsh events, and discounts lowered them."""
    (fall, _), products = study.totals(slope_terms, 0, True)
    return bool(fall > SURE * np.sqrt(products[0, 0]))
