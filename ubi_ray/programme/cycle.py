"""One period of a programme: learn, assign, then plan. `reprice` and `simulate` both run this."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeVar

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.attrition import Attrition, measure_attrition
from ubi_ray.experiment.panel import Panel
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.programme import assignment, learning
from ubi_ray.programme.assignment import Entrants, Experiment
from ubi_ray.programme.learning import Learnt
from ubi_ray.programme.renewals import Renewals, fit_renewals

Plan = TypeVar("Plan")


class Assigned(NamedTuple):
    held: int
    drawn: int  # for the pilot
    paid: float  # to them


class Leaving(NamedTuple):
    """The lapses to plan with."""

    rate: float | None  # one for all; none if it is unknown, or each driver has their own
    renewals: Renewals | None
    attrition: Attrition | None  # none if the rate was stated

    def columns(self, panel: Panel) -> dict[str, Floats]:
        """For a drivers table."""
        count, columns = len(panel.draws), {}
        if self.rate is not None:
            columns["lapse"] = np.full(count, self.rate)
        elif self.renewals:
            columns["lapse"] = self.renewals.lapses(panel).astype(float)
        if self.renewals:
            columns["lapse_response"] = np.full(count, self.renewals.response)
        return columns


def learn_or_assume(
    panels: Sharded[Panel],
    response: Sequence[float] | None,
    persistence: Sequence[float],
    estimator: str = "pooled",
    seconds: float = 2.0,
) -> Learnt | None:
    """The stated response serves until a discount is followed by a score. None if neither does."""
    learnt = learning.learn(panels, estimator, seconds)
    if learnt is None and response is not None:
        return learning.assume((response[0], response[1]), (persistence[0], persistence[1]))
    return learnt


def who_leaves(
    panels: Sharded[Panel], learnt: Learnt, stated: float | None, retention: bool
) -> Leaving:
    """A stated rate wins. Otherwise it is the history's, or with `retention` each driver's own."""
    attrition = measure_attrition(panels) if stated is None else None
    renewals = fit_renewals(panels, learnt.findings.lapse_effect) if retention else None
    return Leaving(attrition.rate if attrition and not renewals else stated, renewals, attrition)


def assign_and_plan(
    entrants: Sharded[Entrants],
    experiment: Experiment,
    task: Task,
    solve: Callable[[], Plan],
    drawing: Callable[[str], AbstractContextManager[object]] = nullcontext,
) -> tuple[Assigned, Plan]:
    """Each step narrows the limits that the next one sees. `drawing` wraps each draw, by name."""
    held, drawn, paid = 0, 0, 0.0
    if experiment.holdout:
        with drawing("holdout"):
            held = assignment.hold_out(entrants, experiment)
    if experiment.pilot:
        with drawing("pilot"):
            drawn, paid = assignment.draw_pilot(entrants, experiment, task)
    return Assigned(held, drawn, paid), solve()
