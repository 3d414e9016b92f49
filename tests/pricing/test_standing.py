"""One discount for each driver for the whole horizon."""

import numpy as np
import pytest

from tests import oracle
from tests.pricing import curved
from tests.pricing.curved import EXPENSE_RATIO, KINDS, assembled, budgets_for, plan_of, shelved
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.portfolio import bundle
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.proof import Proof, driver_bounds
from ubi_ray.pricing.portfolio.solution import Task, dual_bound, repair_to_budget


def with_first_limits(drivers, seed):
    """Narrow the first period's limits for half of the drivers, as --max-change or a pilot does."""
    floor, cap = drivers[problem.FLOOR], drivers[problem.CAP]
    shares = np.sort(np.random.default_rng(seed).random((2, len(floor))), axis=0)
    shares[:, ::2] = [[0], [1]]
    drivers[[problem.FIRST_FLOOR, problem.FIRST_CAP]] = floor + shares * (cap - floor)
    return drivers[[problem.FIRST_FLOOR, problem.FIRST_CAP]]


def assert_standing(plan, first_limits):
    assert (plan[:, 1:] == plan[:, -1:]).all()
    assert (plan[:, 0] == plan[:, -1].clip(*first_limits)).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_bounds_and_plans_bracket_every_rate(seed, kind):
    table, horizon = curved.wild(96, kind, seed), 2 + 2 * seed
    drivers, terms = assembled(table, horizon, 0.03)
    terms, first = terms._replace(standing=True), with_first_limits(drivers, seed)
    prices, best = np.random.default_rng(seed).uniform(0, 3, (1, horizon)), np.empty(96)
    for i, row in table.iterrows():
        rates = oracle.whole_points(row) if terms.curved else np.linspace(*oracle.limits(row), 4001)
        plans = np.repeat(np.array(rates)[:, None], horizon, axis=1)
        plans[:, 0] = plans[:, 0].clip(*first[:, i])
        charges = oracle.rewards(row, plans) @ prices[0]
        best[i] = (oracle.costs(row, plans, 0.03, EXPENSE_RATIO) + charges).min()
    plans, costs = kernels.best(drivers, np.arange(12), terms, prices, 1)
    assert_standing(plans.T, first)
    assert costs == pytest.approx(oracle.costs(table, plans.T, 0.03, EXPENSE_RATIO), abs=1e-8)
    slack = 1e-4 * np.abs(best).sum()
    assert (costs + oracle.rewards(table, plans.T) @ prices[0]).sum() <= best.sum() + slack
    for cells in (1, 4):
        bounds = driver_bounds(drivers, terms, prices, np.full(96, cells))
        assert (bounds <= best + 1e-10 * np.abs(best) + 1e-8).all()
    assert bounds.sum() >= best.sum() - slack


@pytest.mark.parametrize("kind", KINDS)
def test_a_standing_plan_is_proven_and_costs_more_than_a_free_one(kind):
    table = curved.insured(4000, kind)
    (drivers, free), budgets = assembled(table, 8), budgets_for(table, 8, 0.01)[None]
    drivers[problem.FIRST_CAP, ::7] = 0.02
    terms = free._replace(standing=True)
    books = shelved(drivers, terms)
    found = bundle.solve(books, Task(terms, budgets), lambda _: None)
    curved.check(table, plan_of(books), found, budgets[0], terms)
    assert_standing(plan_of(books), drivers[[problem.FIRST_FLOOR, problem.FIRST_CAP]])
    assert found.gap <= 1e-4
    bounds = driver_bounds(drivers, terms, found.shadow_prices, found.proofs.map(Proof.cells)[0])
    assert dual_bound(bounds.sum(), found.shadow_prices, budgets, terms) >= found.lower_bound - 1e-4
    varying = bundle.solve(shelved(drivers, free), Task(free, budgets), lambda _: None)
    assert varying.cost < found.lower_bound


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_that_is_cut_back_still_stands(kind):
    table = curved.wild(200, kind, 2)
    (drivers, terms), budgets = assembled(table, 4), budgets_for(table, 4, 0.2)
    drivers[problem.FIRST_CAP, ::3] = 0.02
    budgets[2] = budgets_for(table, 4, 0.02)[2]
    task = Task(terms._replace(standing=True), budgets[None])
    books = shelved(drivers, task.terms, all_open=True)
    (aggregates,) = books.update(Book.screen)
    books.update(lambda book: book.adopt(slice(None), problem.caps(book.open, 4)))
    totals = repair_to_budget(books, task, aggregates, books.map(Book.totals)[0])
    curved.check(table, plan_of(books), totals, budgets, task.terms)
    assert_standing(plan_of(books), drivers[[problem.FIRST_FLOOR, problem.FIRST_CAP]])
    assert totals.spend[0, 2] > 0.5 * budgets[2]
