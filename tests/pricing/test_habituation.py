"""What only habituation asks of the solver. The other tests of curves cover it as well."""

import numpy as np
import pytest

from tests import oracle, portfolios
from tests.pricing import curved
from tests.pricing.curved import EXPENSE_RATIO, assembled, budgets_for, plan_of, shelved
from ubi_ray.pricing import problem
from ubi_ray.pricing.decision_rule import decision_rule
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.trellis_bound import trellis_bounds
from ubi_ray.pricing.portfolio import bundle, rounds
from ubi_ray.pricing.portfolio.proof import driver_bounds
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.reference.subgradient import Grid

TIERS, EVERYTHING = (0.0, 0.03, 0.15), "all, habituating"


def charged(driver, plans, prices):
    return oracle.costs(driver, plans, 0.0, EXPENSE_RATIO) + oracle.rewards(driver, plans) @ prices


def least_charged(table, prices, allowed=lambda plans: plans):
    menus = ((row, oracle.menu(row, len(prices), tiers=TIERS)) for _, row in table.iterrows())
    return np.array([charged(row, allowed(plans), prices).min() for row, plans in menus])


@pytest.mark.parametrize("off", [-50.0, 0.0, 5.0, np.inf])
def test_the_bound_is_true_whatever_the_ceiling(off):
    table, prices = curved.wild(48, EVERYTHING, 0), np.full((1, 5), 0.1)
    (drivers, terms), best = assembled(table, 5, tiers=TIERS), least_charged(table, prices[0])
    given = terms.weights, terms.menu, EXPENSE_RATIO, prices
    bounds = trellis_bounds(drivers, *given, best + off, 16, 16)
    assert (bounds <= best + 1e-8).all()
    assert bounds == pytest.approx(best + min(off, 0), rel=2e-3, abs=0.1)


@pytest.mark.parametrize("first", [0.0, 0.03])
def test_a_fixed_first_discount_wears_the_response_only_if_it_is_paid(first):
    table, prices = curved.insured(16, "habituation"), np.zeros((1, 4))
    drivers, terms = assembled(table, 4, tiers=TIERS)
    drivers[problem.FIRST_FLOOR] = drivers[problem.FIRST_CAP] = first  # as a pilot may fix it
    best = least_charged(table, prices[0], lambda plans: plans[plans[:, 0] == first])
    plans, costs = kernels.best(drivers, np.arange(2), terms, prices, 4)
    assert (plans[0] == first).all() and costs == pytest.approx(best)
    assert driver_bounds(drivers, terms, prices, np.full(16, 4)) == pytest.approx(best)


def test_a_drivers_plan_and_bound_do_not_depend_on_their_neighbours():
    table, prices = curved.wild(96, EVERYTHING, 1), np.full((1, 6), 0.3)
    (drivers, terms), cells = assembled(table, 6), np.ones(96, int)
    order = np.argsort(table.habituation.to_numpy())
    apart = np.split(drivers[:, order], 12, axis=1)
    bounds = np.concatenate([driver_bounds(each, terms, prices, cells[:8]) for each in apart])
    assert bounds == pytest.approx(driver_bounds(drivers, terms, prices, cells)[order], rel=1e-11)
    forwards, backwards = (
        kernels.best(drivers, np.arange(12)[::step], terms, prices, 2)[1] for step in (1, -1)
    )
    assert (forwards.reshape(12, 8) == backwards.reshape(12, 8)[::-1]).all()


@pytest.mark.parametrize("period", range(4))
def test_starting_or_stopping_a_discount_counts_the_wear_on_later_ones(period):
    table = curved.insured(24, EVERYTHING).assign(habituation=[0, 0.4, 1] * 8)
    drivers, terms = assembled(table, 4, tiers=TIERS)
    plan, trials = np.random.default_rng(0).choice([0, 0, 0.03], (24, 4)), []
    for tier in TIERS:
        moved = np.where(np.arange(4) == period, tier, plan)
        trials.append(oracle.costs(table, moved, 0.0, EXPENSE_RATIO))
    changes = (trials - oracle.costs(table, plan, 0.0, EXPENSE_RATIO)) / oracle.in_force(
        table, plan
    )[:, period]
    offers, plans = np.repeat([TIERS], 24, axis=0).T, np.ascontiguousarray(plan.T)
    found = kernels.offer_costs(drivers, plans, terms, period, offers)
    assert found - found[0] == pytest.approx(changes - changes[0])
    more = (offers - plans[period]) * table.premium.to_numpy()
    returns = np.where(more > 0, -changes / more.clip(1e-9), -np.inf).max(axis=0)
    assert kernels.step_prices(drivers, plans, terms)[0][period] == pytest.approx(returns)


@pytest.mark.parametrize("grid", [None, Grid(201, 20_000.0)])
def test_the_decision_rule_counts_the_periods_paid(grid):
    table, prices = curved.insured(6, "habituation").assign(habituation=0.45), np.zeros((1, 4))
    (drivers, terms), given = assembled(table, 4, tiers=TIERS), set()
    for i, row in table.assign(probability=0.3, severity=7000.0).iterrows():
        rule, plans = (
            decision_rule(drivers[:, [i]], terms, prices, grid),
            oracle.menu(row, 2, tiers=TIERS),
        )
        for paid in range(3):
            wanted = plans[charged(row, plans, prices[0, 2:]).argmin(), 0]
            assert rule(2, 0.3, 7000.0, paid) == wanted
            row[["probability_response", "severity_response"]] *= 0.55
            given.add(wanted)
    assert len(given) > 1


def solved(table, share):
    (drivers, terms), budgets = assembled(table, 8), budgets_for(table, 8, share)
    books = shelved(drivers, terms)
    found = bundle.solve(books, Task(terms, budgets[None]), lambda _: None)
    curved.check(table, plan := plan_of(books), found, budgets, terms)
    return found, plan, budgets


@pytest.mark.parametrize("share", [0.001, 0.05])
def test_drivers_who_respond_only_once_are_spread_over_the_periods(share):
    found, plan, budgets = solved(portfolios.drivers(30_000).assign(habituation=1.0), share)
    assert found.gap <= 1e-4 and (plan > 0).sum(axis=1).max() == 1
    binds = found.shadow_prices[0] > 1e-6
    assert binds.any() == (share < 0.01) and (found.spend[0] > 0.99 * budgets)[binds].all()


def test_the_gap_is_met_even_if_the_planners_loss_is_underestimated(monkeypatch):
    monkeypatch.setattr(rounds, "planner_losses", lambda *given: np.zeros(len(given[2])))
    found, _, _ = solved(portfolios.drivers(30_000, "responsive").assign(habituation=0.1), 0.006)
    assert found.gap <= 1e-4
