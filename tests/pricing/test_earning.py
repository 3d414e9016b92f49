"""What only rewards that must be earned ask of the solver. The tests of curves cover them too."""

import numpy as np
import pytest

from tests import oracle
from tests.pricing import curved
from tests.pricing.curved import EXPENSE_RATIO, assembled, budgets_for, plan_of, shelved
from ubi_ray.pricing import problem
from ubi_ray.pricing.decision_rule import decision_rule
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.portfolio.proof import Proof, driver_bounds
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.reference.subgradient import Grid

TIERS, EVERYTHING = (0.0, 0.03, 0.15), "all, earning"


def charged(driver, plans, prices):
    return oracle.costs(driver, plans, 0.0, EXPENSE_RATIO) + oracle.rewards(driver, plans) @ prices


def least_charged(table, prices, tiers):
    menus = ((row, oracle.menu(row, len(prices), tiers=tiers)) for _, row in table.iterrows())
    return np.array([charged(row, plans, prices).min() for row, plans in menus])


def test_the_planner_looks_past_the_dear_stakes_below_one_that_is_earned_in_full():
    # The reward's slope nears 2 as the share earned nears 1, and is 1 from there on.
    table = curved.insured(64, "lapse").assign(lapse=0.0, earned_base=0.0, earned_slope=25.0)
    table["premium"] = np.linspace(0.9, 1.3, 64) * table.probability * table.severity
    table["premium"] *= table.probability_response
    (drivers, terms), prices = assembled(table, 1), np.zeros((1, 1))
    plans, costs = kernels.best(drivers, np.arange(8), terms, prices, 1)
    assert costs == pytest.approx(least_charged(table, prices[0], "points"), rel=1e-12)
    assert plans.min() < 0.04 and plans.max() == 0.2


def test_a_small_stake_may_be_worth_its_wear_which_makes_a_later_one_cheaper():
    table = curved.insured(32, "retention").assign(habituation=1.0, lapse_response=5.0)
    table = table.assign(earned_base=0.0, earned_slope=40.0, severity=10.0, baseline_severity=10.0)
    (drivers, terms), prices = assembled(table, 3, tiers=TIERS), np.full((1, 3), 3.0)
    plans, _ = kernels.best(drivers, np.arange(4), terms, prices, 4)
    best = least_charged(table, prices[0], TIERS)
    assert charged(table, plans.T, prices[0]) == pytest.approx(best)
    assert driver_bounds(drivers, terms, prices, np.full(32, 4)) == pytest.approx(best)
    assert (plans.T == [0.03, 0.15, 0.15]).all(axis=1).any()


def test_a_driver_for_whom_no_lone_stake_pays_is_not_always_best_unpaid():
    # A worn stake is a smaller dose and earns less, like a tier between 0 and the only other.
    table = curved.insured(64, "habituation").assign(habituation=0.6, earned_base=0.0)
    table = table.assign(earned_slope=5.0, probability_persistence=0.0, severity_persistence=0.0)
    tiers, lone, none = (0.0, 0.2), np.tile([0.2, 0, 0, 0], (64, 1)), np.zeros((64, 4))
    saved = oracle.costs(table, none) - oracle.costs(table, lone) + 0.2 * table.premium
    table["premium"] = 1.005 * saved / 0.2
    (drivers, terms), prices = assembled(table, 4, tiers=tiers), np.zeros((1, 4))
    best, unpaid = least_charged(table, prices[0], tiers), oracle.costs(table, none)
    assert (oracle.costs(table, lone) > unpaid).all() and (best < unpaid - 0.1).all()
    assert (driver_bounds(drivers, terms, prices, np.ones(64, int)) <= best + 1e-8).all()


def test_a_drivers_bound_does_not_depend_on_their_neighbours():
    table, prices = curved.insured(800, EVERYTHING), np.full((1, 8), 2.0)
    table = table.assign(habituation=0.0, lapse=0.0, saturation=0.0)
    (drivers, terms), cells = assembled(table, 8), np.ones(800, int)
    order = np.random.default_rng(0).permutation(800)
    shuffled = driver_bounds(drivers[:, order], terms, prices, cells)
    assert shuffled == pytest.approx(driver_bounds(drivers, terms, prices, cells)[order], rel=1e-11)


@pytest.mark.parametrize("period", range(3))
def test_a_step_is_priced_by_the_reward_that_it_adds(period):
    table = curved.insured(24, EVERYTHING).assign(habituation=[0, 0.4, 0.9] * 8)
    drivers, terms = assembled(table, 3, tiers=TIERS)
    plan = np.random.default_rng(0).choice([0, 0, 0.03], (24, 3))
    trials = [plan, *(np.where(np.arange(3) == period, tier, plan) for tier in TIERS)]
    costs = np.array([oracle.costs(table, each, 0.0, EXPENSE_RATIO) for each in trials])
    paid = np.array([oracle.rewards(table, each)[:, period] for each in trials])
    changes, more = costs[1:] - costs[0], paid[1:] - paid[0]
    offers, plans = np.repeat([TIERS], 24, axis=0).T, np.ascontiguousarray(plan.T)
    found = kernels.offer_costs(drivers, plans, terms, period, offers)
    found *= oracle.in_force(table, plan)[:, period]
    assert found - found[0] == pytest.approx(changes - changes[0])
    returns = np.where(more > 0, -changes / more.clip(1e-9), -np.inf).max(axis=0)
    assert kernels.step_prices(drivers, plans, terms)[0][period] == pytest.approx(returns)


@pytest.mark.parametrize("grid", [None, Grid(101, 20_000.0)])
def test_the_decision_rule_wears_the_share_earned(grid):
    table, prices = curved.insured(4, "habituation").assign(habituation=0.6), np.full((1, 2), 2.0)
    table = table.assign(earned_base=0.05, earned_slope=8.0)
    drivers, terms = assembled(table, 2)
    for i, row in table.assign(probability=0.3, severity=7000.0).iterrows():
        row[["probability_response", "severity_response", "earned_slope"]] *= 0.4
        plans = oracle.menu(row, 1, tiers="points")
        wanted = plans[charged(row, plans, prices[0, 1:]).argmin(), 0]
        assert 0 < wanted < 0.2
        assert decision_rule(drivers[:, [i]], terms, prices, grid)(1, 0.3, 7000.0, 1) == wanted


def test_a_standing_stake_is_each_drivers_best_rate():
    table, prices = curved.wild(48, EVERYTHING, 0), np.array([[0.5, 0.0, 2.0]])
    drivers, terms = assembled(table, 3)
    terms, best = terms._replace(standing=True), []
    for _, row in table.iterrows():
        best.append(charged(row, np.outer(oracle.whole_points(row), np.ones(3)), prices[0]).min())
    plans, _ = kernels.best(drivers, np.arange(6), terms, prices, 1)
    assert charged(table, plans.T, prices[0]) == pytest.approx(best)
    assert driver_bounds(drivers, terms, prices, np.ones(48, int)) == pytest.approx(best)


@pytest.mark.parametrize("base", [0.0, 0.25])
def test_small_stakes_go_to_many_more_drivers_than_plain_discounts_do(base):
    plain = curved.insured(4000, "lapse").assign(lapse=0.0)
    table = plain.assign(earned_base=base, earned_slope=np.linspace(0, 4, 4000))
    budgets, paid = budgets_for(table, 4, 0.01), []
    for each in (plain, table):
        drivers, terms = assembled(each, 4)
        books = shelved(drivers, terms)
        found = bundle.solve(books, Task(terms, budgets[None]), lambda _: None)
        curved.check(each, plan := plan_of(books), found, budgets, terms)
        paid.append(plan[plan > 0])
    assert found.gap <= 1e-4
    assert len(paid[1]) > 2 * len(paid[0]) and paid[1].mean() < paid[0].mean()
    bounds = driver_bounds(drivers, terms, found.shadow_prices, found.proofs.map(Proof.cells)[0])
    assert bounds.sum() - found.shadow_prices[0] @ budgets == pytest.approx(found.lower_bound)


def test_the_largest_affordable_stake_earns_its_allowance():
    table = curved.insured(40, EVERYTHING).assign(lapse=0.0, earned_slope=30.0, saturation=3.0)
    (drivers, _), allowance = assembled(table, 1), np.linspace(0, 0.25, 40)
    low, high = np.full(40, 0.02), np.full(40, 0.2)
    found = problem.affordable_discounts(drivers, allowance, low, high, np.ones(40))
    least, earned, most = (
        oracle.rewards(table, each[:, None])[:, 0] / table.premium.to_numpy()
        for each in (low, found, high)
    )
    assert earned == pytest.approx(allowance.clip(least, most), abs=1e-12)
