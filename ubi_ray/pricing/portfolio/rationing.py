"""Baseline heuristics that spend a budget: one discount for all, or greedily in order of risk.

The greedy rules raise drivers from floor to cap, safest or riskiest first, until the budget runs
out. Each rule has two steps, so that the coordinator sees only sums. Shards report histograms of
their demand, and the coordinator answers with a level or with the share of each bin that it funds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.problem import LAPSE, LAPSE_RESPONSE, PREMIUM, PROBABILITY, SEVERITY, Terms

RISK_BINS, _CHUNK = 8192, 1 << 16  # bins of expected claims, and drivers handled at once
_LEVELS = np.linspace(0, 1, 2001)  # the uniform discounts between which spend is interpolated
RULES = ("uniform", "safest", "riskiest")


class Demand(NamedTuple):
    """What the rules could spend, in money, with a row for each period.

    The last row also stands for any later period.
    """

    at_floors: Floats  # the spend with everyone at their floor
    by_risk: Floats  # what raising each risk bin from floor to cap would add
    by_level: Floats  # what each of _LEVELS would add, clipped to each driver's limits


class Rations(NamedTuple):
    """What each rule gives, with a row for each period. The fields are in the order of RULES."""

    levels: Floats  # the uniform discount
    safest: Floats  # for each risk bin, the funded share of the way from floor to cap
    riskiest: Floats  # likewise


def risk_bins(drivers: Floats) -> Ints:
    """Return each driver's bin of current expected claims, on a log scale in steps of 0.5%."""
    logs = np.log((drivers[PROBABILITY] * drivers[SEVERITY]).clip(1e-30))
    return ((logs + 20) / 0.005).clip(0, RISK_BINS - 1).astype(np.intp)


def demand(drivers: Floats, horizon: int = 2) -> Demand:
    """Return the demand in each period, of the drivers who would be in force with no discounts."""
    if not drivers[LAPSE].any():
        both = _demand(drivers, [0, 1], np.broadcast_to(1.0, (2, drivers.shape[1])))
        return Demand(*(field[np.arange(horizon).clip(max=1)] for field in both))
    present = problem.retention(drivers).presence(np.zeros((horizon - 1, drivers.shape[1])))
    return _demand(drivers, range(horizon), present)


def _demand(drivers: Floats, periods: Sequence[int], present: Floats) -> Demand:
    """Return the demand in `periods`. `present` has a row of chances of being in force for each."""
    bins, rows = risk_bins(drivers), []
    floors, caps = problem.floors(drivers, 2), problem.caps(drivers, 2)
    for period, chance in zip(periods, present, strict=True):
        low, high, premium = floors[min(period, 1)], caps[min(period, 1)], chance * drivers[PREMIUM]
        by_risk = np.bincount(bins, premium * (high - low), RISK_BINS)
        rows.append((low @ premium, by_risk, _ramp(low, premium) - _ramp(high, premium)))
    return Demand(*map(np.array, zip(*rows, strict=True)))


def _ramp(starts: Floats, premium: Floats) -> Floats:
    """Return the sum over drivers of `premium * max(0, level - start)`, at each of _LEVELS."""
    bins = np.ceil(starts * (len(_LEVELS) - 1)).astype(np.intp)
    paying, owed = (
        np.bincount(bins, each, len(_LEVELS)).cumsum() for each in (premium, premium * starts)
    )
    return paying * _LEVELS - owed


def funded(by_bin: Floats, amount: float) -> Floats:
    """Return the share of each bin's demand that `amount` pays for, taking the bins in order."""
    left = max(amount, 0.0) - (np.cumsum(by_bin) - by_bin)
    return np.divide(left, by_bin, out=np.ones_like(by_bin), where=by_bin > 0).clip(0, 1)


def ration(total: Demand, budgets: Floats) -> Rations:
    """Return the rations at which each rule meets each period's total budget, given the demand."""
    levels, safest, riskiest = [], [], []
    for period, budget in enumerate(budgets):
        at_floors, by_risk, by_level = (field[min(period, len(field) - 1)] for field in total)
        room = budget * (1 - 1e-12) - at_floors
        levels.append(np.interp(room, np.maximum.accumulate(by_level), _LEVELS))
        safest.append(funded(by_risk, room))
        riskiest.append(funded(by_risk[::-1], room)[::-1])
    return Rations(np.array(levels), np.array(safest), np.array(riskiest))


def solve_rations(books: Sharded[Book], budgets: Floats) -> Rations:
    """Return the rations at which each rule is expected to spend each period's total budget.

    Unlike `ration`, this allows for the effect of the rule's own discounts on who renews.
    """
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
    """Return whether discounts affect any driver's renewal."""
    return bool(book.drivers[LAPSE_RESPONSE].any())


def _fixed_demand(book: Book) -> Demand:
    """Return the book's `demand`, computed in chunks to limit memory."""
    starts = range(0, max(book.drivers.shape[1], 1), _CHUNK)
    return add_up([demand(book.drivers[:, k : k + _CHUNK], book.terms.horizon) for k in starts])


def _demand_under(book: Book, rations: Rations, rule: str, period: int) -> Demand:
    """Return the demand in one period, if the earlier periods follow `rule`."""
    earlier = plan(book.drivers, book.terms, rations, rule)[:period]
    return _demand(book.drivers, [period], problem.retention(book.drivers).presence(earlier)[-1:])


def plan(drivers: Floats, terms: Terms, rations: Rations, rule: str) -> Floats:
    """Return the plan that one of RULES gives under these rations, rounded down to any tiers."""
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
