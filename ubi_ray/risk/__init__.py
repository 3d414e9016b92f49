"""The risk models, which turn features into calibrated claim probability and severity.

Start at `fit`, which runs the training. `terms`, `losses` and `linear` make a penalised GLM,
`boosting` continues from it with trees, and `trained` holds the result and scores rows.
`event_counts` puts harsh events on a whole period's footing before any of that, and `trend`
follows the level of claims from period to period.

Throughout, a *target* is the claim rate or the severity, and a *margin* is XGBoost's word for a
linear predictor: what the features add to a target's log mean, before calibration.
"""

import os

# XGBoost's threads spin as they wait for each other, which on a busy machine keeps the one that
# they wait for off the cores. OpenMP reads this once, when XGBoost is first imported.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
