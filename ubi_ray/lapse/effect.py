"""The effect of discounts on lapses.

Estimand: the lapse response b in the multiplicative model

    probability of leaving after a discount c = lapse * (1 - b * c)

Method: the method of moments, by intention to treat. With z the residual of the discount and r that
of leaving, b solves sum(z * (r + b * lapse * z)) = 0. A row's `lapse` is the nuisance model's
prediction with its expected discount taken out, which needs b, so the two are iterated. The
standard error is clustered by driver.

Assumptions: random assignment. Price and lapse are confounded in any ordinary history, so this is
estimated from trials alone.
"""

from dataclasses import dataclass

import numpy as np

from ubi_ray.causal.significance import Z_95, Z_99
from ubi_ray.causal.study import LINEAR, Cohort, Study
from ubi_ray.causal.variables import LAPSES
from ubi_ray.compute.arrays import Floats

_LEAST_LEAVERS = 20  # With fewer, a normal interval would not hold.
# Estimation takes at least this share of a lapse rate to remain, however large the discount. It
# only guards against dividing by zero.
LEAST_SHARE_LEFT = 0.05


@dataclass(frozen=True)
class LapseEffect:
    """The lapse response and its standard error. At 2, a 10% discount prevents 20% of lapses."""

    response: float
    std_error: float

    @property
    def detected(self) -> bool:
        """Whether the response differs from 0, in either direction, by the 99% test."""
        return abs(self.response) > Z_99 * self.std_error

    @property
    def interval(self) -> tuple[float, float]:
        """The ends of the response's 95% confidence interval."""
        return self.response - Z_95 * self.std_error, self.response + Z_95 * self.std_error


def estimate_lapse_effect(trials: Study) -> LapseEffect | None:
    """Return the lapse response in a randomised study, or None if too few drivers left to tell."""
    response = 0.0
    for _ in range(4):
        (kept, information, leavers), products = trials.clustered_sums(_moment_terms, response)
        if leavers < _LEAST_LEAVERS or information <= 0:
            return None
        response = float(kept / information)
    equation = np.array([1, -response, 0])
    return LapseEffect(response, float(np.sqrt(equation @ products @ equation) / information))


def _moment_terms(cohort: Cohort, response: float) -> Floats:
    """Return each freshly drawn row's -z * r, lapse * z² and whether it left, as (3, rows).

    z is the residual of the discount and r that of leaving. `lapse` is the row's probability of
    leaving with no discount, if the lapse response is `response`.
    """
    r = np.where(cohort.freshly_drawn, cohort.outcome_residual(LAPSES), np.nan)
    z, known = cohort.treatment_residual(LINEAR), ~np.isnan(r)
    share_left = (1 - response * cohort.expected_treatment[LINEAR]).clip(LEAST_SHARE_LEFT)
    lapse = cohort.fitted[LAPSES] / share_left
    return np.array([-z * r, lapse * z**2, cohort.outcomes[LAPSES]]) * known
