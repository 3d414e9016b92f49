"""The paper's fit as it states it: one program a driver, in Pyomo, solved globally by SCIP."""

import numpy as np
import pyomo.environ as pyo

from ubi_ray.compute import scip
from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import step
from ubi_ray.response.history import History
from ubi_ray.response.paper.absolute import MOST_RESPONSE, ceilings


def fit(history: History, seconds: float) -> Floats:
    """As `absolute.fit`. The two channels share no variable, so each gets half the seconds."""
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
        scip.minimise(model, seconds, absolute_gap=1e-4 * len(seen))
    loss = sum(abs(model.state[t].value * unit - scores[t]) for t in seen)
    start, baseline = model.state[0].value * unit, model.baseline.value * unit
    return [loss, start, baseline, max(model.response.value, 0.0), model.persistence.value]
