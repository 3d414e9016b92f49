"""From features to calibrated claim probability and severity."""

import os

# XGBoost's threads spin as they wait for each other, which on a busy machine keeps the one that
# they wait for off the cores. OpenMP reads this once, when XGBoost is first imported.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
