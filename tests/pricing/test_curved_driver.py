"""One driver with saturation and lapses, against the oracle."""

import numpy as np
import pytest

from tests import oracle
from tests.pricing.curved import EXPENSE_RATIO, KINDS, assembled, insured, wild
from ubi_ray.pricing import problem
from ubi_ray.pricing.decision_rule import decision_rule
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.padding import savings
from ubi_ray.pricing.portfolio import reasons
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.proof import driver_bounds


def charged(driver, plans, prices, interest=0.0):
    costs = oracle.costs(driver, plans, interest, EXPENSE_RATIO)
    return costs + oracle.rewards(driver, plans) @ prices


@pytest.mark.parametrize("kind", KINDS)
def test_the_ledger_and_the_caps_are_the_oracles(kind):
    table = wild(200, kind, 0)
    drivers, terms = assembled(table, 5, 0.04, cap=0.6)
    assert drivers[problem.CAP] == pytest.approx(oracle.limits(table, 0.6)[1], rel=1e-6)
    plan = np.random.default_rng(0).random((5, 200)) * drivers[problem.CAP]
    ledger = problem.ledger(drivers, plan, terms)
    costs, without = (oracle.costs(table, each.T, 0.04, EXPENSE_RATIO) for each in (plan, 0 * plan))
    assert ledger.costs(terms.weights) == pytest.approx(costs)
    assert savings(drivers, plan, terms) == pytest.approx(without - costs, abs=1e-8)
    assert pytest.approx(oracle.in_force(table, plan.T)[:, :-1]) == ledger.in_force.T
    assert problem.spend(drivers, plan, 1)[0] == pytest.approx(oracle.rewards(table, plan.T).sum(0))
    premium = table.premium.to_numpy() @ oracle.in_force(table, 0 * plan.T)[:, :-1]
    assert problem.baseline_premium(drivers, 5, 1)[0] == pytest.approx(premium)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(12))
def test_bounds_and_plans_bracket_brute_force(seed, kind):
    table, interest = wild(48, kind, seed), 0.05 * (seed % 2)
    tiers, horizon = ((0.0, 0.02, 0.03, 0.15), 6) if seed % 4 == 3 else ((), 1 + seed % 4)
    drivers, terms = assembled(table, horizon, interest, tiers)
    prices = np.random.default_rng(seed).uniform(0, 3, (1, horizon)) * (seed % 3 > 0)
    rules = {"tiers": tiers or ("points" if terms.curved else None), "steps": 21}
    menus = ((row, oracle.menu(row, horizon, **rules)) for _, row in table.iterrows())
    best = np.array([charged(row, plans, prices[0], interest).min() for row, plans in menus])
    size = np.abs(best).sum()

    plans, costs = kernels.best(drivers, np.arange(6), terms, prices, 16)
    assert costs == pytest.approx(oracle.costs(table, plans.T, interest, EXPENSE_RATIO), abs=1e-8)
    assert charged(table, plans.T, prices[0], interest).sum() <= best.sum() + 1e-4 * size
    for cells in (1, 2, 4, 8, 32):
        bounds = driver_bounds(drivers, terms, prices, np.full(len(table), cells))
        assert (bounds <= best + 1e-10 * np.abs(best) + 1e-8).all()
    assert bounds.sum() >= best.sum() - 5e-4 * size


@pytest.mark.parametrize("kind", KINDS)
def test_returns_are_the_slope_of_the_cost(kind):
    table = insured(21, kind)
    drivers, terms = assembled(table, 4, 0.03)
    plan = np.random.default_rng(0).uniform(0, 0.15, (21, 4))
    for period, returns in enumerate(reasons.marginal_returns(drivers, plan.T, terms)):
        ends = [plan + nudge * np.eye(4)[period] for nudge in (-1e-6, 1e-6)]
        more = np.subtract(*(oracle.costs(table, end, 0.03, EXPENSE_RATIO) for end in ends))
        paid = np.subtract(*(oracle.rewards(table, end)[:, period] for end in ends))
        assert returns == pytest.approx(terms.weights[period] - more / paid, abs=1e-6)


def test_a_discount_pays_for_itself_only_if_one_on_the_menu_does():
    table = insured(400, "all").assign(saturation=150.0)
    drivers, terms = assembled(table, 3)
    none = np.zeros((400, 3))
    trials = [np.add(none, [k / 100, 0, 0]) for k in range(21)]
    pays = np.argmin([oracle.costs(table, each, 0, EXPENSE_RATIO) for each in trials], axis=0) > 0
    found = reasons.reasons(drivers, none.T, terms, *np.zeros((2, 400), bool), None)
    assert 0 < pays.sum() < 400
    assert (
        np.array(list(reasons.REASONS))[found] == np.where(pays, "budget", "not_worth_it")
    ).all()


def test_a_drivers_policy_is_their_best_first_discount_from_there():
    table, prices = insured(6, "all"), np.array([[9.0, 0.2, 0.6]])
    drivers, terms = assembled(table, 3)
    for i, row in table.assign(probability=0.3, severity=7000.0).iterrows():
        plans = oracle.menu(row, 2, tiers="points")
        wanted = plans[charged(row, plans, prices[0, 1:]).argmin(), 0]
        assert decision_rule(drivers[:, [i]], terms, prices)(1, 0.3, 7000.0) == wanted


def test_a_curve_is_never_given_the_straight_lines_proof():
    drivers, terms = assembled(insured(8, "saturation"), 3)
    straight = terms._replace(curved=False)
    with pytest.raises(ValueError, match="curved terms"):
        Book(drivers, straight)
    with pytest.raises(ValueError, match="curved terms"):
        driver_bounds(drivers, straight, np.zeros((1, 3)), np.ones(8, int))


@pytest.mark.parametrize("kind", ["lapse", "all"])
def test_a_state_driven_to_zero_still_has_a_true_bound(kind):
    table = insured(200, kind).assign(severity_response=np.linspace(12, 40, 200), saturation=0.0)
    drivers, terms = assembled(table, 2)
    drivers[problem.FIRST_FLOOR] = drivers[problem.FIRST_CAP]  # as a pilot may fix it
    _, costs = kernels.best(drivers, np.arange(25), terms, np.zeros((1, 2)), 16)
    bounds = driver_bounds(drivers, terms, np.zeros((1, 2)), np.ones(200, int))
    assert (bounds <= costs + 1e-8).all() and (bounds >= costs - 0.1).all()
