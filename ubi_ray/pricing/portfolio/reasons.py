"""Reason codes for each driver's first discount, from binding limits and marginal returns."""

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.padding import padded, padded_plan
from ubi_ray.pricing.problem import (
    CAP,
    FIRST_CAP,
    FIRST_FLOOR,
    FLOOR,
    LAPSE,
    LAPSE_RESPONSE,
    TOLERANCE,
    Terms,
)

# The first that applies is the driver's reason.
REASONS = {
    "no_usual_rate": "They have too little driving for a usual rate, so they can have no offer.",
    "holdout": "They were drawn at random for the control group, which stays at its floor.",
    "pilot": "It was drawn at random for the pilot.",
    "ineligible": "Their largest allowed discount is 0.",
    "max_change": "It is as far from their current discount as --max-change allows.",
    "segment_rate": "It is their segment's rate, held within their own limits.",
    "card_rate": "It is the rate of their row of the card, held within their own limits.",
    "floor": "It is the least that they may be given, and more would not earn its place.",
    "cap": "It is the most that they may be given, and all of it earns its place.",
    "balanced": "It stops where a little more would no longer earn its place.",
    "no_response": "A discount does not change their risk.",
    "later": "A discount earns its place for them only in a later period.",
    "budget": "A discount would pay for itself, but the budget does more good elsewhere.",
    "not_worth_it": "A discount would cost more than it saves.",
}


def marginal_returns(drivers: Floats, plan: Floats, terms: Terms) -> Floats:
    """Return the saving from one more unit of expected reward, with shape (periods, drivers).

    The saving is at present value, and before the cost of that unit. It comes from claims and,
    where discounts keep drivers, from their premium less their later rewards.
    """
    problem.check_terms(drivers, terms)
    prices = kernels.break_even(padded(drivers), padded_plan(plan), terms)
    return prices[:, : plan.shape[1]] + terms.weights[:, None]


def reasons(
    drivers: Floats,
    plan: Floats,
    terms: Terms,
    held: Bools,
    drawn: Bools,
    filed_as: str | None,
    without_usual_rate: Bools | bool = False,
) -> Ints:
    """Return the index in REASONS of the reason for each driver's first discount.

    `held` marks the holdout and `drawn` the pilot. If the plan follows filed rates, `filed_as` is
    the reason that says so. `without_usual_rate` marks the drivers who can have no offer.
    """
    first, (probability, severity) = plan[0], problem.channels(drivers)
    at_floor = first <= drivers[FIRST_FLOOR] + TOLERANCE
    at_cap = first >= drivers[FIRST_CAP] - TOLERANCE
    would_pay = np.zeros(len(first), bool)
    if filed_as is None:  # a filed rate needs no knowledge of the driver's risk
        steps, _ = kernels.step_prices(padded(drivers), padded_plan(plan), terms)
        would_pay = steps[0, : len(first)] > 0
    keeps_them = drivers[LAPSE] * drivers[LAPSE_RESPONSE] != 0
    applies = {
        "no_usual_rate": np.broadcast_to(without_usual_rate, len(first)),
        "holdout": held,
        "pilot": drawn,
        "ineligible": drivers[CAP] == 0,
        "max_change": (at_floor & (first > drivers[FLOOR] + TOLERANCE))
        | (at_cap & (first < drivers[CAP] - TOLERANCE)),
        **{name: np.full(len(first), name == filed_as) for name in ("segment_rate", "card_rate")},
        "floor": at_floor & (first > 0),
        "cap": at_cap,
        "balanced": first > 0,
        "no_response": (probability.response + severity.response == 0) & ~keeps_them,
        "later": plan.any(axis=0),
        "budget": would_pay,
        "not_worth_it": np.ones(len(first), bool),
    }
    return np.argmax([applies[name] for name in REASONS], axis=0)
