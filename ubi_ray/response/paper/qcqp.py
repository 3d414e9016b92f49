"""The paper's least-absolute-deviations fit, as a quadratically constrained program (QCQP).

Estimand and assumptions: those of `absolute`, except that every state is held below the ceiling.

Method: each driver and channel is one Pyomo model. The states are variables, the state equations
are bilinear constraints, and each absolute error is a variable bounded below by both its signs.
SCIP solves it globally by spatial branch and bound, unless its time runs out first.
"""

import numpy as np
import pyomo.environ as pyo

from ubi_ray.compute import scip
from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import step
from ubi_ray.response.history import History
from ubi_ray.response.paper.absolute import MOST_RESPONSE, ceilings


def fit(history: History, seconds: float) -> Floats:
    """Return each driver's fit by SCIP, with shape (channels, 5, drivers), like `absolute.fit`.

    `seconds` is the time limit for one driver. The two channels share no variable, so each is
    solved alone in half of that.
    """
    tops = ceilings(history)
    fitted = np.zeros((2, 5, tops.shape[1]))
    for (channel, i), top in np.ndenumerate(tops):
        scores = history.scores[channel, :, i]
        first = np.argmax(np.isfinite(scores))
        fitted[channel, :, i] = _fit_one(
            scores[first:], history.discounts[first:, i], float(top), seconds / 2
        )
    return fitted


def _fit_one(scores: Floats, discounts: Floats, top: float, seconds: float) -> list[float]:
    """Return the loss, starting state, baseline, response and persistence of one channel's fit.

    `scores` and `discounts` are one driver's, from their first score on. `top` bounds the states
    and the baseline, and `seconds` is SCIP's time limit. With fewer than two scores, or no solution
    in time, the path is flat at the median score.
    """
    seen = np.flatnonzero(np.isfinite(scores)).tolist()
    unit = scores[seen].mean() if scores[seen].any() else 1.0  # SCIP's tolerances are absolute
    model = pyo.ConcreteModel()
    # If SCIP finds nothing in time, these starting values stand: a flat path at the median.
    flat = np.median(scores[seen]) / unit if seen else 0.0
    model.state = pyo.Var(range(len(scores)), bounds=(0, top / unit), initialize=flat)
    model.baseline = pyo.Var(bounds=(0, top / unit), initialize=flat)
    model.response = pyo.Var(bounds=(0, MOST_RESPONSE), initialize=0.0)
    model.persistence = pyo.Var(bounds=(0, 1), initialize=0.0)
    model.error = pyo.Var(seen, bounds=(0, None))
    model.rules = pyo.ConstraintList()
    unknowns = model.baseline, model.response, model.persistence
    for t, discount in enumerate(discounts[:-1]):
        model.rules.add(model.state[t + 1] == step(model.state[t], *unknowns, discount))
    for t in seen:
        model.rules.add(model.error[t] >= model.state[t] - scores[t] / unit)
        model.rules.add(model.error[t] >= scores[t] / unit - model.state[t])
    model.loss = pyo.Objective(expr=sum(model.error.values()))
    if len(seen) > 1:
        # The gap is a judgement: 0.01% of the mean score, for each score.
        scip.minimise(model, seconds, absolute_gap=1e-4 * len(seen))
    loss = sum(abs(model.state[t].value * unit - scores[t]) for t in seen)
    start, baseline = model.state[0].value * unit, model.baseline.value * unit
    return [loss, start, baseline, max(model.response.value, 0.0), model.persistence.value]
