"""Sentences that more than one stage has to say."""

from collections.abc import Sequence

from ubi_ray.model.dynamics import standing_cut

RESTRICTED = (
    "This plan prices on each driver's chance of leaving. That is restricted in many places, as "
    "price optimisation, so check that you may."
)


def uniform_trial(period: int | str) -> str:
    return f"A trial in {period} gave everyone the same discount, so it was passed over."


def assumed_response(response: Sequence[float], persistence: Sequence[float]) -> str:
    return (
        "The response to discounts is assumed, not measured: a standing 10% discount cuts "
        f"expected claims by {standing_cut(response, persistence):.0%} (response {response[0]:.3g} "
        f"for probability and {response[1]:.3g} for severity, persistence {persistence[0]:.3g} and "
        f"{persistence[1]:.3g})."
    )
