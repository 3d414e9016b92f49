"""Baseline heuristics that spend a budget: one discount for all, or greedily in order of risk.

The greedy rules raise drivers from floor to cap, safest or riskiest first, until the budget runs
out. Each shard keeps a curve of what a rule would spend as it goes further, and the coordinator
finds the point at which the sum of those curves meets the budget.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.interpolate import PchipInterpolator

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Crossings, Sharded, find_crossings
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
_POINTS = RISK_BINS + 1  # on each curve of demand

# How far each rule goes: a point on its curve of demand, with shape (RULES, periods). For the
# uniform rule that is a place in _LEVELS, and a share of the way to the next. A greedy rule raises
# so many risk bins from floor to cap, and funds a share of the next.
Rations: TypeAlias = Crossings


def risk_bins(drivers: Floats) -> Ints:
    """Return each driver's bin of current expected claims, on a log scale in steps of 0.5%."""
    logs = np.log((drivers[PROBABILITY] * drivers[SEVERITY]).clip(1e-30))
    return ((logs + 20) / 0.005).clip(0, RISK_BINS - 1).astype(np.intp)


def _demand(
    drivers: Floats, rules: Sequence[str], period: int, present: Floats, left: Floats | float = 1.0
) -> Floats:
    """Return what each of `rules` would spend in one period, with shape (rules, _POINTS).

    The points are _LEVELS for the uniform rule, whose curve is flat after them, and the number of
    risk bins raised for the others. `present` is each driver's chance of being in force, and `left`
    is the share of their response that habituation has left.
    """
    low, high = problem.floor_and_cap(drivers, period)
    least, most = (problem.earned_discounts(drivers, each, left) for each in (low, high))
    premium, added = present * drivers[PREMIUM], np.zeros((len(rules), _POINTS))
    by_risk = np.bincount(risk_bins(drivers), premium * (most - least), RISK_BINS)
    for curve, rule in zip(added, rules, strict=True):
        if rule == "uniform":
            by_level = np.maximum.accumulate(_by_level(drivers, low, high, premium, left))
            curve[: len(_LEVELS)], curve[len(_LEVELS) :] = by_level, by_level[-1]
        else:
            curve[1:] = np.cumsum(by_risk if rule == "safest" else by_risk[::-1])
    return least @ premium + added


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


def solve_rations(books: Sharded[Book], budgets: Floats) -> Rations:
    """Return the rations at which each rule is expected to spend each period's total budget.

    This allows for the effect of the rule's own discounts on who renews, and on the response that
    they have left to earn with.
    """
    demand = books.map_and_keep(_fixed_demand, len(budgets))
    aims = np.tile(budgets, (len(RULES), 1)).astype(float)

    def meet_aims(rows: Any) -> Rations:
        """Return the points at which some rules and periods spend just under their aims."""
        return find_crossings(demand, _POINTS, aims[rows] * (1 - 1e-12), rows)

    point, share = rations = meet_aims(...)
    if any(books.map(_moves_later_demand)):
        # The demand depends on what the rule has paid so far, so the periods go in turn.
        for period in range(1, len(budgets)):
            so_far = Rations(point[:, : period + 1].copy(), share[:, : period + 1].copy())
            demand.update(_revise_demand, books.reference, so_far)
            point[:, period], share[:, period] = meet_aims(np.s_[:, period])
    if any(books.map(_has_earners)):
        # The spend at each level was interpolated, so the aim is moved by what it misses.
        uniform = RULES.index("uniform")
        for _ in range(_CORRECTIONS):
            aims[uniform] += budgets - np.sum(books.map(_uniform_spend, rations), axis=0)
            point[uniform], share[uniform] = meet_aims(uniform)
    demand.drop()
    return rations


def _has_earners(book: Book) -> bool:
    """Return whether any driver must earn their discount."""
    return problem.earns(book.drivers)


def _uniform_spend(book: Book, rations: Rations) -> Floats:
    """Return each period's spend on the uniform discount, before it is rounded to any tiers."""
    periods = rations.share.shape[1]
    untiered, spent = Terms.of(periods), np.zeros(periods)
    for start in range(0, book.drivers.shape[1], _CHUNK):
        drivers = book.drivers[:, start : start + _CHUNK]
        spent += problem.spend(drivers, plan(drivers, untiered, rations, "uniform"), 1)[0]
    return spent


def _moves_later_demand(book: Book) -> bool:
    """Return whether discounts affect any driver's renewal, or the share that they later earn."""
    wears = problem.habituates(book.drivers) and problem.earns(book.drivers)
    return wears or bool(book.drivers[LAPSE_RESPONSE].any())


def _fixed_demand(book: Book, periods: int) -> Floats:
    """Return the demand of the drivers who would be in force with no discounts.

    The shape is (RULES, periods, _POINTS). It is computed in chunks, to limit memory.
    """
    lapses = book.drivers[LAPSE].any()
    distinct = periods if lapses else min(periods, 2)  # with no lapses, later periods are alike
    curves = np.zeros((len(RULES), distinct, _POINTS))
    for start in range(0, book.drivers.shape[1], _CHUNK):
        drivers = book.drivers[:, start : start + _CHUNK]
        present = problem.retention(drivers).presence(np.zeros((distinct - 1, drivers.shape[1])))
        for period, chance in enumerate(present):
            curves[:, period] += _demand(drivers, RULES, period, chance)
    return curves.take(np.arange(periods), axis=1, mode="clip")


def _revise_demand(curves: Floats, book: Book, rations: Rations) -> None:
    """Set each rule's demand in the last period of `rations`, if the earlier ones follow it."""
    drivers, period = book.drivers, rations.share.shape[1] - 1
    for row, rule in enumerate(RULES):
        so_far = plan(drivers, book.terms, rations, rule)
        present = problem.retention(drivers).presence(so_far[:-1])[-1]
        left = response_left(so_far, drivers[HABITUATION])[-1]
        curves[row, period] = _demand(drivers, [rule], period, present, left)[0]


def plan(drivers: Floats, terms: Terms, rations: Rations, rule: str) -> Floats:
    """Return the plan that one of RULES gives under these rations, rounded down to any tiers."""
    floors, caps = problem.floors(drivers, 2), problem.caps(drivers, 2)
    row = RULES.index(rule)
    point, share = rations.point[row, :, None], rations.share[row, :, None]
    if rule == "uniform":
        below, above = (_LEVELS.take(point + k, mode="clip") for k in (0, 1))
        wanted = np.repeat(below + share * (above - below), drivers.shape[1], axis=1)
    else:
        turns = risk_bins(drivers) if rule == "safest" else RISK_BINS - 1 - risk_bins(drivers)
        wanted = np.where(turns == point, share, turns < point)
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
