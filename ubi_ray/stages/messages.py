"""The notices and assumptions that more than one stage gives."""

from collections.abc import Sequence

from ubi_ray.model.dynamics import standing_cut
from ubi_ray.model.panel import Timing

NO_CONDITION = (
    "A discount is taken to work with no condition: it is paid whatever the driver does. We know "
    "of no trial that shows that. To make drivers earn it, give --earn-back CUT."
)
NO_HABITUATION_KNOWN = (
    "No trial shows whether the response wears with repeated payment, so it is taken not to. Any "
    "range allows that it may, and so widens with the horizon. Two periods of --pilot would "
    "measure it."
)


def stated_habituation(share: float) -> str:
    """Return the assumption of a habituation that the user gave."""
    return (
        f"Each period of payment wears {share:.0%} off the response (--habituation). What a "
        "standing discount does is stated before that wear."
    )


def single_arm_trial(period: int | str) -> str:
    """Return the notice that a trial gave everyone the same discount."""
    return f"A trial in {period} gave everyone the same discount, so it was passed over."


def own_period_hint(timing: Timing) -> str:
    """Return the sentence, after a space, that points to `--timing same`, unless that is in use."""
    return " If discounts act in their own period, give --timing same." if timing == "next" else ""


def assumed_response(response: Sequence[float], persistence: Sequence[float]) -> str:
    """Return the assumption of a stated response. Each argument is for probability and severity."""
    return (
        "The response to discounts is assumed, not measured: a standing 10% discount cuts "
        f"expected claims by {standing_cut(response, persistence):.0%} (response {response[0]:.3g} "
        f"for probability and {response[1]:.3g} for severity, persistence {persistence[0]:.3g} and "
        f"{persistence[1]:.3g})."
    )
