"""Slow, obvious answers to check the product against. Nothing here imports it."""

import itertools

import numpy as np
import pytest
from scipy.special import exprel

from tests.portfolios import CHANNELS


def optional(driver, name, default=0.0):
    return np.nan_to_num(np.asarray(driver.get(name, default), float), nan=default)


def in_force(driver, plans):
    """The chance of being insured in each period of `plans`, and in the one after."""
    lapse, response = optional(driver, "lapse"), optional(driver, "lapse_response")
    chances = [np.ones(plans.shape[:-1])]
    for period in range(plans.shape[-1]):
        leaves = np.clip(lapse - lapse * response * plans[..., period], 0, 1)
        chances.append(chances[-1] * (1 - leaves))
    return np.stack(chances, axis=-1)


def dose_in(driver, plans, period):
    """What is left of one period's discount after saturation and habituation."""
    discount, times_paid = plans[..., period], np.count_nonzero(plans[..., :period], axis=-1)
    dose = discount * exprel(-optional(driver, "saturation") * discount)
    return dose * (1 - optional(driver, "habituation")) ** times_paid


def rewards(driver, plans):
    """Expected rewards, in the shape of `plans`."""
    paid = in_force(driver, plans)[..., :-1] * plans * np.asarray(driver["premium"])[..., None]
    if "earned_base" in driver:
        base, slope = optional(driver, "earned_base", 1.0), optional(driver, "earned_slope")
        for period in range(plans.shape[-1]):
            paid[..., period] *= np.minimum(1, base + slope * dose_in(driver, plans, period))
    return paid


def costs(driver, plans, interest=0.0, expense_ratio=0.0):
    """Costs under `plans`, whose last axis is the period: of one driver's row, or a whole table."""
    own = {name: np.asarray(value) for name, value in driver.items()}
    states, total = [own[name] for name in CHANNELS], 0.0
    paid, stays = rewards(driver, plans), in_force(driver, plans)[..., 1:]
    extra = stays - in_force(driver, 0 * plans)[..., 1:]
    for period in range(plans.shape[-1]):
        dose = dose_in(driver, plans, period)
        for k, name in enumerate(CHANNELS):
            kept = own[f"{name}_persistence"]
            states[k] = (kept - own[f"{name}_response"] * dose) * states[k] + (1 - kept) * own[
                f"baseline_{name}"
            ]
        claims = stays[..., period] * states[0] * states[1]
        income = extra[..., period] * own["premium"] * (1 - expense_ratio)
        total = total + (paid[..., period] + claims - income) / (1 + interest) ** period
    return total


def limits(driver, max_discount=0.2):
    """The least and the most discount, of one driver's row or a whole table."""
    cap = np.fmin(max_discount, driver.get("max_discount", 1.0))
    for name in CHANNELS:
        base, kept = driver[f"baseline_{name}"], driver[f"{name}_persistence"]
        with np.errstate(divide="ignore", invalid="ignore"):
            room = kept + (1 - kept) * np.divide(base, np.maximum(driver[name], base))
            dose, bend = np.divide(room, driver[f"{name}_response"]), optional(driver, "saturation")
            stretch = np.where(bend > 0, np.log1p(-dose * bend) / (-dose * bend), 1.0)
            cap = np.fmin(cap, dose * stretch)
    floor = np.nan_to_num(driver.get("min_discount", 0.0)) + 0 * cap
    has_offer = np.nan_to_num(driver.get("usual_events", 1.0)) > 0
    return floor * has_offer, cap * has_offer


def whole_points(driver, max_discount=0.2):
    """What a curved problem offers one driver where there are no tiers."""
    floor, cap = map(float, limits(driver, max_discount))
    return sorted({floor, cap, *(k / 100 for k in range(101) if floor < k / 100 < cap)})


def menu(driver, horizon, steps=5, tiers=None, max_discount=0.2, max_change=None):
    """Every plan on a grid of discounts. `tiers` may be "points", for `whole_points`."""
    floor, cap = limits(driver, max_discount)
    tiers = whole_points(driver, max_discount) if tiers == "points" else tiers
    levels = (
        np.linspace(floor, cap, steps) if tiers is None else [t for t in tiers if floor <= t <= cap]
    )
    plans = np.array(list(itertools.product(levels, repeat=horizon)))
    if max_change is not None:
        plans = plans[np.abs(plans[:, 0] - driver["current_discount"]) <= max_change + 1e-12]
    return plans


def brute_force(
    table, budget, horizon, interest=0.0, segment_budget=None, expense_ratio=0.0, **rules
):
    """The least cost over every combination of the drivers' menus."""
    cost, spend = np.zeros(1), np.zeros((1, 2, horizon))
    name, own_budget = next(iter((segment_budget or {None: np.inf}).items()))
    for _, driver in table.iterrows():
        plans = menu(driver, horizon, **rules)
        own = rewards(driver, plans)
        paid = np.stack([own, own * (driver.get("segment", "") == name)], axis=1)
        cost = np.add.outer(cost, costs(driver, plans, interest, expense_ratio)).ravel()
        spend = (spend[:, None] + paid).reshape(-1, 2, horizon)
        fits = (spend[:, 0] <= np.add(budget, 1e-9)).all(axis=1) & (
            spend[:, 1] <= own_budget + 1e-9
        ).all(axis=1)
        cost, spend = cost[fits], spend[fits]
    return cost.min()


def discounts(plan, table):
    """A plan's discounts, in the order of a drivers table."""
    assert sorted(plan.driver_id) == sorted(table.driver_id)
    return plan.set_index("driver_id").loc[table.driver_id].filter(regex=r"^discount_\d").to_numpy()


def check(
    result, table, budget, interest=0.0, max_discount=0.2, tiers=None, expense_ratio=0.0, **_
):
    """Assert that a finished run keeps its rules and tells the truth. Returns its discounts."""
    plan = result.table("plan")
    given, (floor, cap) = discounts(plan, table), limits(table, max_discount)
    assert (np.asarray(floor) - 1e-11 <= given.T).all()
    assert (np.asarray(cap) + 1e-11 >= given.T).all()
    assert tiers is None or np.isin(given[np.asarray(cap) > 0], tiers).all()
    spend = rewards(table, given).sum(axis=0)
    assert (spend <= np.multiply(budget, 1 + 1e-10)).all()
    assert result.spend == pytest.approx(spend, rel=1e-9, abs=1e-9 * table.premium.max())
    cost, without = costs(table, given, interest, expense_ratio), costs(table, 0 * given, interest)
    assert result.cost == pytest.approx(cost.sum(), rel=1e-10)
    assert result.baseline_cost == pytest.approx(without.sum(), rel=1e-10)
    saving = plan.set_index("driver_id").expected_saving[table.driver_id].to_numpy()
    assert saving == pytest.approx(without - cost, abs=1e-9 * without.max())
    assert result.gap * abs(result.cost) == pytest.approx(
        result.cost - result.lower_bound, abs=1e-9 * abs(result.cost)
    )
    return given
