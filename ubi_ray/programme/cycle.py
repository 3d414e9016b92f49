"""The order in which a period's holdout, pilot and plan are decided."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeVar

from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment import assignment
from ubi_ray.experiment.assignment import Experiment, Participants
from ubi_ray.pricing.portfolio.solution import Task

Plan = TypeVar("Plan")


class Assigned(NamedTuple):
    """How many drivers were `held` out and `drawn` for the pilot, and what the pilot `paid`."""

    held: int
    drawn: int
    paid: float


def assign_and_plan(
    participants: Sharded[Participants],
    experiment: Experiment,
    task: Task,
    solve: Callable[[], Plan],
    drawing: Callable[[str], AbstractContextManager[object]] = nullcontext,
) -> tuple[Assigned, Plan]:
    """Draw the holdout, then the pilot, and return who was assigned with the result of `solve`.

    Each draw narrows the limits that the next step sees. The context `drawing("holdout")` or
    `drawing("pilot")` is entered around each draw.
    """
    held, drawn, paid = 0, 0, 0.0
    if experiment.holdout:
        with drawing("holdout"):
            held = assignment.hold_out(participants, experiment)
    if experiment.pilot:
        with drawing("pilot"):
            drawn, paid = assignment.draw_pilot(participants, experiment, task)
    return Assigned(held, drawn, paid), solve()
