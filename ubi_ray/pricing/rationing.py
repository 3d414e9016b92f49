"""Spending a budget by a rule of thumb: evenly, or on drivers in some order until it runs out.

Each rule works in two halves, so that the coordinator sees only sums. Shards report their demand
by bin, and the coordinator answers with a level or with the share of each bin that it can fund.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.dynamics import Array
from ubi_ray.pricing import problem
from ubi_ray.pricing.problem import PREMIUM, PROBABILITY, SEVERITY, Terms

RISK_BINS = 8192
_LEVELS = np.linspace(0, 1, 2001)
RULES = ("uniform", "safest", "riskiest")


class Demand(NamedTuple):
    """For the first period, and then for any later one."""

    at_floors: Array
    by_risk: Array  # what raising each bin from floor to cap would cost
    by_level: Array  # what one discount for all would cost, within each driver's limits


class Rations(NamedTuple):
    """By period."""

    levels: Array
    safest: Array  # the funded share of each bin
    riskiest: Array


def risk_bins(drivers: Array) -> Array:
    """Bins of expected claims, each 0.5% wide."""
    logs = np.log((drivers[PROBABILITY] * drivers[SEVERITY]).clip(1e-30))
    return ((logs + 20) / 0.005).clip(0, RISK_BINS - 1).astype(np.intp)


def demand(drivers: Array) -> Demand:
    bins, premium = risk_bins(drivers), drivers[PREMIUM]
    floors, caps = problem.floors(drivers, 2), problem.caps(drivers, 2)
    by_risk = [np.bincount(bins, premium * room, RISK_BINS) for room in caps - floors]
    by_level = [
        _ramp(low, premium) - _ramp(high, premium) for low, high in zip(floors, caps, strict=True)
    ]
    return Demand(floors @ premium, np.array(by_risk), np.array(by_level))


def _ramp(starts: Array, premium: Array) -> Array:
    """The sum of premium * max(0, level - start), at each level."""
    bins = np.ceil(starts * (len(_LEVELS) - 1)).astype(np.intp)
    paying, owed = (
        np.bincount(bins, each, len(_LEVELS)).cumsum() for each in (premium, premium * starts)
    )
    return paying * _LEVELS - owed


def funded(by_bin: Array, amount: float) -> Array:
    """The share of each bin that an amount pays for, taking the bins in order."""
    left = max(amount, 0.0) - (np.cumsum(by_bin) - by_bin)
    return np.divide(left, by_bin, out=np.ones_like(by_bin), where=by_bin > 0).clip(0, 1)


def ration(total: Demand, budgets: Array) -> Rations:
    levels, safest, riskiest = [], [], []
    for period, budget in enumerate(budgets):
        at_floors, by_risk, by_level = (field[min(period, 1)] for field in total)
        room = budget * (1 - 1e-12) - at_floors
        levels.append(np.interp(room, np.maximum.accumulate(by_level), _LEVELS))
        safest.append(funded(by_risk, room))
        riskiest.append(funded(by_risk[::-1], room)[::-1])
    return Rations(np.array(levels), np.array(safest), np.array(riskiest))


def plan(drivers: Array, terms: Terms, rations: Rations, rule: str) -> Array:
    floors, caps = problem.floors(drivers, terms.horizon), problem.caps(drivers, terms.horizon)
    if rule == "uniform":
        wanted = rations.levels[:, None].clip(floors, caps)
    else:
        wanted = floors + getattr(rations, rule)[:, risk_bins(drivers)] * (caps - floors)
    return terms.round_down(wanted)
