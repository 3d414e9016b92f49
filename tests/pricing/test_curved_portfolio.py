"""Whole books with saturation and lapses, by every method."""

import numpy as np
import pytest

from tests import oracle
from tests.pricing import curved
from tests.pricing.curved import EXPENSE_RATIO, KINDS, assembled, budgets_for, plan_of, shelved
from ubi_ray.options.groups import SubgradientOptions
from ubi_ray.pricing import problem
from ubi_ray.pricing.decision_rule import decision_rule
from ubi_ray.pricing.portfolio import bundle, rate_table, rationing
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.proof import Proof, driver_bounds
from ubi_ray.pricing.portfolio.solution import Task, dual_bound, repair_to_budget
from ubi_ray.pricing.reference import exact, subgradient


def small_case(kind, seed):
    """Three drivers on a short menu, with the least cost that keeps the budgets."""
    table, horizon = curved.wild(3, kind, seed), 2 + seed % 2
    if seed % 3 == 0:  # safe drivers, whom it pays to keep
        table[["severity", "baseline_severity"]] *= 0.02
    cap, budgets = (
        (0.06 if horizon == 2 else 0.03),
        budgets_for(table, horizon, 0.004 * (1 + seed % 5)),
    )
    drivers, terms = assembled(table, horizon, 0.05, cap=cap)
    rules = {"tiers": "points" if terms.curved else None, "max_discount": cap, "steps": 4}
    best = oracle.brute_force(table, budgets, horizon, 0.05, expense_ratio=EXPENSE_RATIO, **rules)
    return table, drivers, Task(terms, budgets[None]), cap, best


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_is_never_above_brute_force(kind):
    optima, regrets = [], []
    for seed in range(40):
        table, drivers, task, cap, best = small_case(kind, seed)
        books = shelved(drivers, task.terms)
        found = bundle.solve(books, task, lambda _: None)
        curved.check(table, plan_of(books), found, task.budgets[0], task.terms, cap)
        assert found.lower_bound <= best + 1e-9 * abs(best) + 1e-9
        assert found.gap * abs(found.cost) == pytest.approx(found.cost - found.lower_bound)
        optima.append(best)
        regrets.append((found.cost - best) / table.premium.sum())
    assert np.mean(regrets) < 1e-4
    assert (min(optima) < 0) == ("lapse_response" in KINDS[kind])


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_book_meets_the_gap_with_a_proof_that_can_be_replayed(kind):
    table = curved.insured(6000, kind).assign(segment=["north", "south"] * 3000)
    table["min_discount"] = np.where(np.arange(6000) % 50, 0, 0.025)
    budgets = np.array([budgets_for(table, 8, 0.006), budgets_for(table[::2], 8, 0.004)])
    drivers, terms = assembled(table, 8, 0.02)
    books = shelved(drivers, terms, limits=2)
    found = bundle.solve(books, Task(terms, budgets), lambda _: None)
    plan = plan_of(books)
    curved.check(table, plan, found, budgets[0], terms)
    assert (oracle.rewards(table, plan)[::2].sum(axis=0) <= budgets[1] * (1 + 1e-10)).all()
    assert found.gap <= 1e-4 and found.shadow_prices.any(axis=1).all()
    bounds = driver_bounds(drivers, terms, found.shadow_prices, found.proofs.map(Proof.cells)[0])
    replayed = dual_bound(bounds.sum(), found.shadow_prices, budgets, terms)
    assert found.lower_bound * (1 - 1e-9) <= replayed <= found.cost


@pytest.mark.parametrize("kind", KINDS)
def test_any_plan_is_cut_back_to_the_budget(kind):
    table = curved.wild(300, kind, 1).assign(min_discount=0.013)
    drivers, terms = assembled(table, 5)
    books, task = (
        shelved(drivers, terms, all_open=True),
        Task(terms, budgets_for(table, 5, 0.02)[None]),
    )
    task.budgets[0, 3] = budgets_for(table, 5, 1e-4)[3]
    (aggregates,) = books.update(Book.screen)
    books.update(lambda book: book.adopt(slice(None), problem.caps(book.open, 5)))
    totals = repair_to_budget(books, task, aggregates, books.map(Book.totals)[0])
    curved.check(table, plan_of(books), totals, task.budgets[0], terms)
    assert totals.spend[0, 0] > aggregates.floor_spend[0, 0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_scip_finds_the_optimum(kind, seed):
    table, drivers, task, _, best = small_case(kind, seed)
    found = exact.solve(drivers, task.terms, task.budgets, 1e-6, 60)
    slack = 1e-5 * table.premium.sum()
    cost = oracle.costs(table, found.plan.T, 0.05, EXPENSE_RATIO).sum()
    assert cost - slack <= found.lower_bound <= cost + slack <= best + 2 * slack
    assert (oracle.rewards(table, found.plan.T).sum(axis=0) <= task.budgets[0] + slack).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_subgradient_method_nears_the_optimum_and_follows_its_stored_policy(kind):
    table = curved.insured(40, kind)
    (drivers, terms), budgets = assembled(table, 3), budgets_for(table, 3, 0.2)
    books, task = shelved(drivers, terms, all_open=True), Task(terms, budgets[None] * 3)
    schedule = SubgradientOptions(grid_points=201)  # a coarser grid blurs an all-or-nothing policy
    found, grid = subgradient.solve(books, task, schedule, lambda _: None)
    plan, without = plan_of(books), oracle.costs(table, np.zeros((40, 3))).sum()
    curved.check(table, plan, found, task.budgets[0], terms)
    assert without - found.cost > 0.98 * (without - found.lower_bound)
    for i, row in table.iterrows():
        policy = decision_rule(drivers[:, [i]], terms, found.shadow_prices, grid)
        assert policy(0, row.probability, row.severity) == pytest.approx(plan[i, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_a_rate_table_is_priced_truly_and_keeps_the_budget(kind):
    table = curved.insured(300, kind).assign(max_discount=[0.2, 0.055, 0.2] * 100)
    classes = (table.probability * table.severity).rank().to_numpy(int) // 101
    (drivers, terms), budgets = assembled(table, 4, 0.03), budgets_for(table, 4, 0.01)
    rated = shelved(drivers, terms).map_and_keep(rate_table.RatedBook, classes)
    task, listed = Task(terms, budgets[None]), rate_table.listed_rates(terms, 0.2)
    rows = np.arange(3), np.zeros(3, int)
    rates = rate_table.RateSearch(rate_table.summed_over(rated), task, *rows, listed, 0.2).best()
    books = rated.map_and_keep(rate_table.RatedBook.adopt, rates)
    plan = plan_of(books)
    curved.check(table, plan, books.map(Book.totals)[0], budgets, terms)
    assert plan.any()

    (sums,) = rated.map(rate_table.RatedBook.price_menu, rates, 1, np.full((3, 1), 0.07))
    moved = plan.copy()
    moved[:, 1] = np.minimum(0.07, table.max_discount)
    change = np.subtract(
        *(oracle.costs(table, each, 0.03, EXPENSE_RATIO) for each in (moved, plan))
    )
    assert sums[0, :, 0] == pytest.approx(np.bincount(classes, change))
    spend = oracle.rewards(table, moved).sum(axis=0)
    assert sums[1:].sum(axis=(1, 2)) == pytest.approx(spend[1 : len(sums)])


@pytest.mark.parametrize("kind", KINDS)
def test_rules_of_thumb_spend_the_budget_on_those_who_are_still_there(kind):
    table = curved.insured(500, kind)
    (drivers, terms), budgets = assembled(table, 5), budgets_for(table, 5, 0.03)
    rations = rationing.solve_rations(shelved(drivers, terms), budgets)
    for rule in rationing.RULES:
        plan = rationing.plan(drivers, terms, rations, rule).T
        assert oracle.rewards(table, plan).sum(axis=0) == pytest.approx(budgets)
