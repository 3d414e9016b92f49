"""Primal recovery for a curved problem or standing discounts, by local search over whole plans.

This takes the place of `primal_recovery.search`. Here one period's discount affects what later
periods spend, so each driver of the core chooses among whole plans, whose cost and spend are known
exactly: their best at perturbed prices, and the neighbours of their current plan. The drivers take
turns to minimise an augmented Lagrangian with a growing penalty, and then do so under the hard
budget. Last comes iterated local search: a *kick* forces one driver to change, the others adjust,
and the result stays if it is cheaper.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Buffer, Floats, Ints
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver.padding import best_at
from ubi_ray.pricing.portfolio.core import Core
from ubi_ray.pricing.problem import PREMIUM, SEGMENT, TOLERANCE, Terms

# The standard deviations of the noise in shadow prices, as shares of the effective price (weight
# plus shadow price). Each gives every driver one candidate plan.
_PERTURBATIONS = np.geomspace(0.01, 0.5, 12)
# The initial penalty strength of each search in turn. At 0 it skips the augmented Lagrangian.
_FIRST_STRENGTHS = (0.01, 0.0, 0.1, 0.0)
_KICK_WORK = 500  # kicks times drivers, so that the smallest cores have every option tried
# The neighbours of a standing rate, in steps along the menu.
_RATE_STEPS = (-16, -8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8, 16)
_EXCHANGES = 12  # the random pairs of periods whose discounts a habituating driver tries exchanging
# With habituation, the most reduced cost that an option may have in each search, in menu steps.
_MOST_REDUCED_COSTS = (0.5, 1.0, 3.0, 10.0)
_BIG_M = 1e6  # the penalty on each unit of overspend, which makes the budget a hard limit


class _Options(NamedTuple):
    """Each driver's candidate plans, of which the first is their current one."""

    costs: Floats  # at present value, with shape (drivers, options)
    paid: Floats  # expected rewards, with shape (drivers, options, periods)
    segments: Ints


def search(
    core: Core,
    terms: Terms,
    room: Floats,
    shadow_prices: Floats,
    passes: int,
    seed: tuple[int, ...],
) -> tuple[float, Floats]:
    """Return the cost of the best plan found for the core, and that plan.

    The arguments are those of `primal_recovery.search`. The cost is infinite if the plan overspends
    `room`.
    """
    drivers, plan = core.drivers, core.plan
    rng, count = np.random.default_rng(seed), drivers.shape[1]
    standby, everyone = _perturbed_plans(drivers, terms, shadow_prices, rng), np.arange(count)
    if habituating := problem.habituates(drivers):
        standby.append(plan)  # so that a driver who is moved can always move back
    room = room + TOLERANCE * np.abs(room)

    def overspend_and_cost(plan: Floats) -> tuple[float, float]:
        over = problem.spend(drivers, plan, len(room)) - room
        return float(over.clip(0).sum()), float(problem.costs(drivers, plan, terms).sum())

    for strength, steps in zip(_FIRST_STRENGTHS, _MOST_REDUCED_COSTS, strict=True):
        plans = np.stack([plan, *standby, *_neighbours(drivers, plan, terms, rng)], axis=2)
        options = _priced(drivers, plans, terms)
        # Once a plan fits, the last search can only improve on it, so it may try every option.
        if habituating and (steps < _MOST_REDUCED_COSTS[-1] or overspend_and_cost(plan)[0]):
            step = np.diff(terms.menu, prepend=0.0).max() * drivers[PREMIUM].mean()
            _rule_out(
                options, shadow_prices, steps * step * (terms.weights + shadow_prices[0]).mean()
            )
        # At a strength of 1, overspending by one typical move doubles the effective price.
        moves = np.abs(options.paid - options.paid[:, :1])
        typical = moves.sum(axis=(0, 1)) / np.maximum((moves > 0).sum(axis=(0, 1)), 1)
        unit = (terms.weights + shadow_prices[0]) / typical.clip(1e-9 * drivers[PREMIUM].mean())
        penalties = np.outer(np.geomspace(strength, 2.0, passes) if strength else [], unit)
        orders = rng.permuted(np.tile(everyone, (passes, 1)), axis=1)
        kicks = rng.permutation(options.costs.size)[: _KICK_WORK // count]
        chosen = _local_search(options, room, shadow_prices.copy(), penalties, orders, kicks)
        plan = min(plan, plans[:, everyone, chosen], key=overspend_and_cost)
    overspend, cost = overspend_and_cost(plan)
    return np.inf if overspend else cost, plan


def _perturbed_plans(
    drivers: Floats, terms: Terms, shadow_prices: Floats, rng: np.random.Generator
) -> list[Floats]:
    """Return the plan at the floors, and the best plans at randomly perturbed shadow prices."""
    plans, worth = [problem.floors(drivers, terms.horizon)], terms.weights + shadow_prices[0]
    for size in _PERTURBATIONS:
        perturbed = shadow_prices + size * worth * rng.standard_normal(shadow_prices.shape)
        plans.append(best_at(drivers, terms, perturbed.clip(0), 2))
    return plans


def _priced(drivers: Floats, plans: Floats, terms: Terms) -> _Options:
    """Return the cost and spend of candidate `plans`, of shape (periods, drivers, options)."""
    horizon, count, options = plans.shape
    ledger = problem.ledger(drivers.repeat(options, axis=1), plans.reshape(horizon, -1), terms)
    return _Options(
        ledger.costs(terms.weights).reshape(count, options),
        np.ascontiguousarray(ledger.rewards.T).reshape(count, options, horizon),
        drivers[SEGMENT].astype(np.intp),
    )


def _rule_out(options: _Options, shadow_prices: Floats, most: float) -> None:
    """Give an infinite cost to each new plan whose reduced cost is above `most`.

    That is its Lagrangian cost above the driver's best option. Such a plan can end a small
    overspend in one move, but others then take the budget that it frees, and the loss stays.
    """
    faced = problem.segment_prices(shadow_prices)[options.segments]
    charged = options.costs + (options.paid * faced[:, None]).sum(axis=2)
    reduced = charged - charged.min(axis=1, keepdims=True)
    options.costs[:, 1:][reduced[:, 1:] > most] = np.inf


def _neighbours(
    drivers: Floats, plan: Floats, terms: Terms, rng: np.random.Generator
) -> list[Floats]:
    """Return plans a step down or up the menu: in each period alone, and in several at random.

    For standing discounts, the rate moves by each of _RATE_STEPS instead. Drivers who habituate
    often care little in which periods they are paid, so they also get `_retimed` plans. In a core
    of only a few, they get plans with some discounts drawn at random too.
    """
    floors, caps = problem.floors(drivers, terms.horizon), problem.caps(drivers, terms.horizon)
    menu, nearby = terms.menu, []
    if terms.standing:
        places = np.searchsorted(menu, plan[-1]) + np.array(_RATE_STEPS)[:, None]
        rates = menu.take(places, mode="clip")
        return [problem.within_limits(drivers, rate, terms.horizon) for rate in rates]
    below = menu.take(np.searchsorted(menu, plan - TOLERANCE) - 1, mode="clip")
    above = menu.take(np.searchsorted(menu, plan + TOLERANCE), mode="clip")
    below, above = below.clip(floors, caps), above.clip(floors, caps)
    for moved in (below, above):
        nearby += [np.where(one[:, None], moved, plan) for one in np.eye(len(plan), dtype=bool)]
    steps = rng.integers(3, size=(8, *plan.shape))
    nearby += list(np.choose(steps, [below, plan, above]))
    if problem.habituates(drivers):
        nearby += [each.clip(floors, caps) for each in _retimed(plan, rng)]
        shape = (_KICK_WORK // plan.shape[1] ** 2, *plan.shape)  # as many as kicks can try
        drawn = problem.menu_below(1.2 * caps * rng.random(shape), floors, caps, terms)
        nearby += list(np.where(rng.random(shape) < 0.5, drawn, plan))
    return nearby


def _retimed(plan: Floats, rng: np.random.Generator) -> list[Floats]:
    """Return plans with two periods' discounts exchanged: each adjacent pair, and random ones."""
    periods, plans = np.arange(len(plan)), []
    adjacent = np.column_stack([periods[:-1], periods[1:]])
    for pair in np.vstack([adjacent, rng.integers(len(plan), size=(_EXCHANGES, 2))]):
        plans.append(plan.copy())
        plans[-1][pair] = plan[pair[::-1]]
    return plans


@inlined
def _pay(options: _Options, i: int, k: int, sign: float, over: Buffer) -> None:
    """Add `sign` times the spend of driver i's option k to `over`, the spend less the budgets."""
    for limit in range(0, options.segments[i] + 1, max(options.segments[i], 1)):
        for t in range(over.shape[1]):
            over[limit, t] += sign * options.paid[i, k, t]


@inlined
def _switch(options: _Options, i: int, k: int, chosen: Buffer, over: Buffer) -> None:
    """Give driver i option k, updating `chosen` and `over`."""
    _pay(options, i, chosen[i], -1.0, over)
    _pay(options, i, k, 1.0, over)
    chosen[i] = k


@inlined
def _choose_option(
    options: _Options, i: int, prices: Buffer, penalty: Buffer | None, chosen: Buffer, over: Buffer
) -> None:
    """Give driver i the option that minimises the augmented Lagrangian, with the others fixed.

    `penalty` is each period's penalty parameter. If it is None, overspend costs _BIG_M instead.
    """
    held, best, least = chosen[i], 0, np.inf
    for k in range(options.costs.shape[1]):
        value = options.costs[i, k]
        for limit in range(0, options.segments[i] + 1, max(options.segments[i], 1)):
            for t in range(over.shape[1]):
                excess = over[limit, t] + (options.paid[i, k, t] - options.paid[i, held, t])
                if penalty is None:
                    value += _BIG_M * max(excess, 0.0)
                else:
                    price = max(prices[limit, t] + penalty[t] * excess, 0.0)
                    value += 0.5 * price * price / penalty[t]
        if value < least:
            best, least = k, value
    _switch(options, i, best, chosen, over)


@kernel
def _local_search(
    options: _Options,
    room: Buffer,
    prices: Buffer,
    penalties: Buffer,
    orders: Buffer,
    kicks: Buffer,
) -> Ints:
    """Return the index of the option chosen for each driver.

    Each pass takes a row of `penalties`, by period, and a row of `orders`, a permutation of the
    drivers, and then updates `prices` in place. Each kick is a flat index into (drivers, options).
    """
    count, choices = options.costs.shape
    chosen, best, over = np.zeros(count, np.intp), np.zeros(count, np.intp), np.empty_like(room)
    for limit in range(len(room)):
        for t in range(room.shape[1]):
            over[limit, t] = -room[limit, t]
    for i in range(count):
        _pay(options, i, 0, 1.0, over)
    for sweep in range(len(penalties)):
        for i in orders[sweep]:
            _choose_option(options, i, prices, penalties[sweep], chosen, over)
        for limit in range(len(room)):
            for t in range(room.shape[1]):
                rise = 0.5 * penalties[sweep, t] * over[limit, t]
                prices[limit, t] = max(prices[limit, t] + rise, 0.0)

    least = np.inf
    # The first iteration has no kick, and only enforces the hard budget.
    for kick in range(-1, len(kicks)):
        kicked = -1 if kick < 0 else kicks[kick] // choices
        if kick >= 0:
            _switch(options, kicked, kicks[kick] % choices, chosen, over)
        for sweep in range(2):
            for i in orders[(kick + sweep) % len(orders)]:
                if sweep or i != kicked:
                    _choose_option(options, i, prices, None, chosen, over)
        value = 0.0
        for excess in over.flat:
            value += _BIG_M * max(excess, 0.0)
        for i in range(count):
            value += options.costs[i, chosen[i]]
        for i in range(count):
            if value < least:
                best[i] = chosen[i]
            _switch(options, i, best[i], chosen, over)
        least = min(value, least)
    return best
