"""The claim level: what claims really cost, against what their scores said.

Estimand: actual over expected claim cost, among the drivers whom a plan is likely to pay.

Method: a ratio estimator over the study's claimants, sum(w * amount) / sum(w * scored severity).
The weight w is the driver's predicted scored claims, since plans favour risky drivers. The standard
error is by the delta method, clustered by driver. It shifts the saving's range, and not the plan.

Assumptions: the recorded amounts are final, and future claims will cost as past ones did.
"""

import numpy as np

from ubi_ray.causal.study import Cohort, Study
from ubi_ray.causal.variables import CLAIMS, SCORED_COST, SCORES
from ubi_ray.compute.arrays import Floats


def estimate_claim_level(study: Study) -> tuple[float, float]:
    """Return actual over expected claim cost and its standard error, or (1, 0) with no amounts."""
    (paid, scored), products = study.clustered_sums(_ratio_terms)
    if paid <= 0 or scored <= 0:
        return 1.0, 0.0
    equation = np.array([1, -paid / scored])
    return float(paid / scored), float(np.sqrt(max(equation @ products @ equation, 0)) / scored)


def _ratio_terms(cohort: Cohort) -> Floats:
    """Return each claimant's amount and scored severity, as (2, rows), with 0 for other rows.

    Both are multiplied by the row's predicted scored claims, so that risky drivers count for more.
    """
    terms = cohort.outcomes[[CLAIMS, SCORED_COST]].astype(float)
    return terms * cohort.fitted[SCORES].clip(0) * ~np.isnan(terms.sum(axis=0))
