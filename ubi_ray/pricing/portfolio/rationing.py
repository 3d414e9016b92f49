"""Baseline heuristics that spend a budget: one discount for all, or greedily in order of risk.

The greedy rules raise drivers from floor to cap, safest or riskiest first, until the budget runs
out. Each rule has two steps, so that the coordinator sees only sums. Shards report histograms of
their demand, and the coordinator answers with a level or with the share of each bin that it funds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.model.dynamics import response_kept, response_left
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.problem import (
    HABITUATION,
    LAPSE,
    LAPSE_RESPONSE,
    PREMIUM,
    PROBABILITY,
    SEVERITY,
    Terms,
)

RISK_BINS, _CHUNK = 8192, 1 << 16  # bins of expected claims, and drivers handled at once
_LEVELS = np.linspace(0, 1, 2001)  # the uniform discounts between which spend is interpolated
_KNOTS = np.linspace(0, 1, 101)  # those at which it is worked out, if discounts must be earned
_CORRECTIONS = 2  # the second allows for what the first does to who renews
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
    safest: Floats  # for each risk bin, the funded share of the spend from floor to cap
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


def _demand(
    drivers: Floats,
    periods: Sequence[int],
    present: Floats,
    left: Floats | float = 1.0,
    levels: bool = True,
) -> Demand:
    """Return the demand in `periods`. `present` has a row of chances of being in force for each.

    `left` is the share of each driver's response that habituation has left. Without `levels`, the
    demand by level, which only the uniform rule needs, is left at 0.
    """
    bins, rows = risk_bins(drivers), []
    floors, caps = problem.floors(drivers, 2), problem.caps(drivers, 2)
    for period, chance in zip(periods, present, strict=True):
        low, high, premium = floors[min(period, 1)], caps[min(period, 1)], chance * drivers[PREMIUM]
        least, most = (problem.earned_discounts(drivers, each, left) for each in (low, high))
        by_risk = np.bincount(bins, premium * (most - least), RISK_BINS)
        by_level = _by_level(drivers, low, high, premium, left) if levels else 0 * _LEVELS
        rows.append((least @ premium, by_risk, by_level))
    return Demand(*map(np.array, zip(*rows, strict=True)))


def _by_level(
    drivers: Floats, low: Floats, high: Floats, premium: Floats, left: Floats | float
) -> Floats:
    """Return the spend that each of _LEVELS adds to the floors `low`, held to the caps `high`.

    For plain discounts it is exact. For earned ones it is exact at whole percentage points, and a
    monotone cubic between them.
    """
    if not problem.earns(drivers):
        return _ramp(low, premium) - _ramp(high, premium)
    levels = _KNOTS[: np.searchsorted(_KNOTS, high.max()) + 1]
    spend = [problem.earned_discounts(drivers, low.clip(c, high), left) @ premium for c in levels]
    added = np.pad(np.subtract(spend, spend[0]), (0, len(_KNOTS) - len(levels)), "edge")
    return PchipInterpolator(_KNOTS, added)(_LEVELS)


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

    Unlike `ration`, this allows for the effect of the rule's own discounts on who renews, and on
    the response that they have left to earn with.
    """
    demands = add_up(books.map(_fixed_demand))
    rations = ration(demands, budgets)
    if any(books.map(_moves_later_demand)):
        # The demand depends on what the rule has paid so far, so the periods go in turn.
        for period in range(1, len(budgets)):
            for field, rule in enumerate(RULES):
                total = add_up(books.map(_demand_under, rations, rule, period))
                rations[field][period] = ration(total, budgets[[period]])[field][0]
                if rule == "uniform":
                    demands.at_floors[period], demands.by_level[period] = (
                        total.at_floors[0],
                        total.by_level[0],
                    )
    if any(books.map(_has_earners)):
        # The spend at each level was interpolated, so the aim is moved by what it misses.
        aims = budgets
        for _ in range(_CORRECTIONS):
            aims = aims + budgets - np.sum(books.map(_uniform_spend, rations), axis=0)
            rations = rations._replace(levels=ration(demands, aims).levels)
    return rations


def _has_earners(book: Book) -> bool:
    """Return whether any driver must earn their discount."""
    return problem.earns(book.drivers)


def _uniform_spend(book: Book, rations: Rations) -> Floats:
    """Return each period's spend on the uniform discount, before it is rounded to any tiers."""
    untiered, spent = Terms.of(book.terms.horizon), np.zeros(book.terms.horizon)
    for start in range(0, book.drivers.shape[1], _CHUNK):
        drivers = book.drivers[:, start : start + _CHUNK]
        spent += problem.spend(drivers, plan(drivers, untiered, rations, "uniform"), 1)[0]
    return spent


def _moves_later_demand(book: Book) -> bool:
    """Return whether discounts affect any driver's renewal, or the share that they later earn."""
    wears = problem.habituates(book.drivers) and problem.earns(book.drivers)
    return wears or bool(book.drivers[LAPSE_RESPONSE].any())


def _fixed_demand(book: Book) -> Demand:
    """Return the book's `demand`, computed in chunks to limit memory."""
    starts = range(0, max(book.drivers.shape[1], 1), _CHUNK)
    return add_up([demand(book.drivers[:, k : k + _CHUNK], book.terms.horizon) for k in starts])


def _demand_under(book: Book, rations: Rations, rule: str, period: int) -> Demand:
    """Return the demand in one period, if the earlier periods follow `rule`."""
    drivers = book.drivers
    so_far = plan(drivers, book.terms, Rations(*(each[: period + 1] for each in rations)), rule)
    present = problem.retention(drivers).presence(so_far[:-1])[-1:]
    left = response_left(so_far, drivers[HABITUATION])[-1]
    return _demand(drivers, [period], present, left, levels=rule == "uniform")


def plan(drivers: Floats, terms: Terms, rations: Rations, rule: str) -> Floats:
    """Return the plan that one of RULES gives under these rations, rounded down to any tiers."""
    floors, caps = problem.floors(drivers, 2), problem.caps(drivers, 2)
    if rule == "uniform":
        wanted = np.repeat(rations.levels[:, None], drivers.shape[1], axis=1)
    else:
        wanted = getattr(rations, rule).take(risk_bins(drivers), axis=1)
        if problem.earns(drivers):
            return _funded_stakes(drivers, terms, wanted)
    for rows, low, high in zip((wanted[:1], wanted[1:]), floors, caps, strict=True):
        if rule == "uniform":
            rows.clip(low, high, out=rows)
        else:
            rows *= high - low
            rows += low
    return _on_tiers(wanted, terms)


def _funded_stakes(drivers: Floats, terms: Terms, funding: Floats) -> Floats:
    """Return the plan whose rewards are the shares `funding` of the way from floors to caps."""
    stakes, left = np.empty_like(funding), np.ones(drivers.shape[1])
    limits = problem.floors(drivers, len(funding)), problem.caps(drivers, len(funding))
    for period, (share, low, high) in enumerate(zip(funding, *limits, strict=True)):
        least, most = problem.earned_discounts(drivers, np.array([low, high]), left)
        allowance = least + share * (most - least)
        wanted = problem.affordable_discounts(drivers, allowance, low, high, left)
        stakes[period] = _on_tiers(np.where(share > 0, wanted, low), terms)
        left *= response_kept(stakes[period], drivers[HABITUATION])
    return stakes


def _on_tiers(discounts: Floats, terms: Terms) -> Floats:
    """Return discounts rounded down to any tiers. A driver who can have no offer stays at 0."""
    return terms.round_down(discounts).clip(0) if len(terms.tiers) else discounts
