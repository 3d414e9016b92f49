"""Spending a budget by a rule of thumb: evenly, or on drivers in some order until it runs out.

Each rule works in two halves, so that the coordinator sees only sums. Shards report their demand
by bin, and the coordinator answers with a level or with the share of each bin that it can fund.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.problem import LAPSE, LAPSE_RESPONSE, PREMIUM, PROBABILITY, SEVERITY, Terms

RISK_BINS, _CHUNK = 8192, 1 << 16
_LEVELS = np.linspace(0, 1, 2001)
RULES = ("uniform", "safest", "riskiest")


class Demand(NamedTuple):
    """By period. The last row stands for any later period too."""

    at_floors: Floats
    by_risk: Floats  # what raising each bin from floor to cap would cost
    by_level: Floats  # what one discount for all would cost, within each driver's limits


class Rations(NamedTuple):
    """By period, in the order of RULES."""

    levels: Floats
    safest: Floats  # the funded share of each bin
    riskiest: Floats


def risk_bins(drivers: Floats) -> Ints:
    """Bins of expected claims, each 0.5% wide."""
    logs = np.log((drivers[PROBABILITY] * drivers[SEVERITY]).clip(1e-30))
    return ((logs + 20) / 0.005).clip(0, RISK_BINS - 1).astype(np.intp)


def demand(drivers: Floats, horizon: int = 2) -> Demand:
    """In each period, of the drivers who would be in force with no discounts."""
    if not drivers[LAPSE].any():
        both = _demand(drivers, [0, 1], np.broadcast_to(1.0, (2, drivers.shape[1])))
        return Demand(*(field[np.arange(horizon).clip(max=1)] for field in both))
    present = problem.retention(drivers).presence(np.zeros((horizon - 1, drivers.shape[1])))
    return _demand(drivers, range(horizon), present)


def _demand(drivers: Floats, periods: Sequence[int], present: Floats) -> Demand:
    bins, rows = risk_bins(drivers), []
    floors, caps = problem.floors(drivers, 2), problem.caps(drivers, 2)
    for period, chance in zip(periods, present, strict=True):
        low, high, premium = floors[min(period, 1)], caps[min(period, 1)], chance * drivers[PREMIUM]
        by_risk = np.bincount(bins, premium * (high - low), RISK_BINS)
        rows.append((low @ premium, by_risk, _ramp(low, premium) - _ramp(high, premium)))
    return Demand(*map(np.array, zip(*rows, strict=True)))


def _ramp(starts: Floats, premium: Floats) -> Floats:
    """The sum of premium * max(0, level - start), at each level."""
    bins = np.ceil(starts * (len(_LEVELS) - 1)).astype(np.intp)
    paying, owed = (
        np.bincount(bins, each, len(_LEVELS)).cumsum() for each in (premium, premium * starts)
    )
    return paying * _LEVELS - owed


def funded(by_bin: Floats, amount: float) -> Floats:
    """The share of each bin that an amount pays for, taking the bins in order."""
    left = max(amount, 0.0) - (np.cumsum(by_bin) - by_bin)
    return np.divide(left, by_bin, out=np.ones_like(by_bin), where=by_bin > 0).clip(0, 1)


def ration(total: Demand, budgets: Floats) -> Rations:
    levels, safest, riskiest = [], [], []
    for period, budget in enumerate(budgets):
        at_floors, by_risk, by_level = (field[min(period, len(field) - 1)] for field in total)
        room = budget * (1 - 1e-12) - at_floors
        levels.append(np.interp(room, np.maximum.accumulate(by_level), _LEVELS))
        safest.append(funded(by_risk, room))
        riskiest.append(funded(by_risk[::-1], room)[::-1])
    return Rations(np.array(levels), np.array(safest), np.array(riskiest))


def settle(books: Sharded[Book], budgets: Floats) -> Rations:
    """The rations under which each rule is expected to spend each period's budget."""
    rations = ration(add_up(books.map(_fixed_demand)), budgets)
    if not any(books.map(_keeps_drivers)):
        return rations
    # Who is there to be paid depends on what the rule has paid so far, so the periods go in turn.
    for period in range(1, len(budgets)):
        for field, rule in enumerate(RULES):
            total = add_up(books.map(_demand_under, rations, rule, period))
            rations[field][period] = ration(total, budgets[[period]])[field][0]
    return rations


def _keeps_drivers(book: Book) -> bool:
    return bool(book.drivers[LAPSE_RESPONSE].any())


def _fixed_demand(book: Book) -> Demand:
    starts = range(0, max(book.drivers.shape[1], 1), _CHUNK)
    return add_up([demand(book.drivers[:, k : k + _CHUNK], book.terms.horizon) for k in starts])


def _demand_under(book: Book, rations: Rations, rule: str, period: int) -> Demand:
    earlier = plan(book.drivers, book.terms, rations, rule)[:period]
    return _demand(book.drivers, [period], problem.retention(book.drivers).presence(earlier)[-1:])


def plan(drivers: Floats, terms: Terms, rations: Rations, rule: str) -> Floats:
    floors, caps = problem.floors(drivers, 2), problem.caps(drivers, 2)
    if rule == "uniform":
        wanted = np.repeat(rations.levels[:, None], drivers.shape[1], axis=1)
    else:
        wanted = getattr(rations, rule).take(risk_bins(drivers), axis=1)
    for rows, low, high in zip((wanted[:1], wanted[1:]), floors, caps, strict=True):
        if rule == "uniform":
            rows.clip(low, high, out=rows)
        else:
            rows *= high - low
            rows += low
    return terms.round_down(wanted)
