"""Why each driver's first discount is what it is."""

import numpy as np

from ubi_ray.dynamics import Array
from ubi_ray.pricing import problem
from ubi_ray.pricing.book import padded
from ubi_ray.pricing.planner import break_even_prices
from ubi_ray.pricing.problem import CAP, FIRST_CAP, FIRST_FLOOR, FLOOR, TOLERANCE, Terms

# The first that applies is the driver's reason.
REASONS = {
    "pilot": "It was drawn at random for the pilot.",
    "ineligible": "Their largest allowed discount is 0.",
    "max_change": "It is as far from their current discount as --max-change allows.",
    "segment_rate": "It is their segment's rate, held within their own limits.",
    "floor": "It is the least that they may be given, and more would not earn its place.",
    "cap": "It is the most that they may be given, and all of it earns its place.",
    "balanced": "It stops where a little more would no longer earn its place.",
    "no_response": "A discount does not change their risk.",
    "later": "A discount earns its place for them only in a later period.",
    "budget": "A discount would pay for itself, but the budget does more good elsewhere.",
    "not_worth_it": "A discount would cost more than it saves.",
}


def returns(drivers: Array, plan: Array, terms: Terms) -> Array:
    """The claims saved by one more unit of reward, at present value: periods by drivers."""
    block = padded(drivers)
    plans = np.zeros((len(plan), block.shape[1]))
    plans[:, : plan.shape[1]] = plan
    return (
        break_even_prices(block, plans, terms.weights)[0][:, : plan.shape[1]]
        + terms.weights[:, None]
    )


def reasons(drivers: Array, plan: Array, terms: Terms, drawn: Array, by_segment: bool) -> Array:
    """Each driver's place in REASONS."""
    first, (probability, severity) = plan[0], problem.channels(drivers)
    at_floor = first <= drivers[FIRST_FLOOR] + TOLERANCE
    at_cap = first >= drivers[FIRST_CAP] - TOLERANCE
    applies = {
        "pilot": drawn,
        "ineligible": drivers[CAP] == 0,
        "max_change": (at_floor & (first > drivers[FLOOR] + TOLERANCE))
        | (at_cap & (first < drivers[CAP] - TOLERANCE)),
        "segment_rate": np.full(len(first), by_segment),
        "floor": at_floor & (first > 0),
        "cap": at_cap,
        "balanced": first > 0,
        "no_response": probability.response + severity.response == 0,
        "later": plan.any(axis=0),
        "budget": returns(drivers, plan, terms)[0] > 1,
        "not_worth_it": np.ones(len(first), bool),
    }
    return np.argmax([applies[name] for name in REASONS], axis=0)
