"""The timing of the response: whether a discount acts in its own period, or only in the next.

Estimand: the effect of a random discount on risk in its own period, and in the period after.

Method: the first lag of `lags`, under each timing in turn, on whichever of scores, harsh events and
claims shows it most surely. A sure effect in the discount's own period makes the timing "same",
since that period's records were then not known before the draw.

Assumptions: random assignment. A discount that was set from its own period's scores would look the
same, so the arms must also have been alike in the periods before. Without a trial, or without an
earlier period, nothing tells an effect from selection, and the user must state the timing.
"""

from ubi_ray.causal.lags import BEFORE, FIRST_LAG, LagStudy
from ubi_ray.causal.significance import Z_NOT_RANDOM
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.panel import Panel, Timing

# A fall of this many standard errors shows a timing. It is a judgement, and is strict because a
# false finding would move every offer by a period. Chance gives it to one measure in about 740.
_LEAST_Z = 3.0
# Beside a surer fall in the next period, one in the discount's own needs this many. Chance gives it
# to one in 300,000, and a smaller one is too slight to unbalance the trial.
_SURE_Z = 4.5


def timing_shown(panels: Sharded[Panel]) -> Timing | None:
    """Return the timing that the trials show, or None if they show no effect, or there are none."""
    own = _fall_in_std_errors(panels, "same")
    if own > _SURE_Z:
        return "same"
    later = _fall_in_std_errors(panels, "next")
    if max(own, later) <= _LEAST_Z:
        return None
    return "same" if own > later else "next"


def _fall_in_std_errors(panels: Sharded[Panel], timing: Timing) -> float:
    """Return how surely risk fell where a discount acts, or 0 if the arms differed before that."""
    study = LagStudy.of(panels, timing)
    z_scores = study.clearest("scores", "events", "claims")[1].z_scores
    study.draws.drop()
    return float(z_scores[FIRST_LAG]) if abs(z_scores[BEFORE]) < Z_NOT_RANDOM else 0.0
