"""Books with saturation, habituation, lapses and earning, and a way to solve them in process."""

import numpy as np

from tests import oracle, portfolios
from ubi_ray.cluster.pool import Pool
from ubi_ray.model.dynamics import CHANNELS, Channel, channel_columns
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio.book import Book

EXPENSE_RATIO = 0.25
EARNING = ["earned_base", "earned_slope"]
KINDS = {
    "saturation": ["saturation"],
    "lapse": ["lapse"],
    "retention": ["lapse", "lapse_response"],
    "all": ["saturation", "lapse", "lapse_response"],
    "habituation": ["habituation"],
    "all, habituating": ["saturation", "habituation", "lapse", "lapse_response"],
    "all, earning": ["saturation", "habituation", "lapse", "lapse_response", *EARNING],
}


def wild(count, kind, seed):
    """Drivers at every extreme. Some claim far less than their premium, so keeping them pays."""
    rng, table = np.random.default_rng(seed), portfolios.drivers(count, seed=seed, risky=True)
    for name in CHANNELS:
        table[f"baseline_{name}"] *= rng.choice([0.05, 0.5, 1, 1], count)
        table[name] = table[f"baseline_{name}"] * rng.choice([0, 0.1, 1, 1, 2.5], count)
        table[f"{name}_response"] = rng.choice([0, 1, 1, 1], count) * rng.uniform(0, 9, count)
        table[f"{name}_persistence"] = rng.uniform(-0.15, 1.15, count).clip(0, 1)
    drawn = {
        "saturation": rng.choice([0, 1e-9, 3, 20, 80], count),
        "lapse": rng.uniform(-0.1, 1.1, count).clip(0, 1),
        "lapse_response": rng.choice([-3, 0, 2.5, 2.5, 8, 30], count),
    }
    table = table.assign(max_discount=rng.choice([0.037, 0.125, 1, 1], count))
    table = table.assign(min_discount=rng.choice([0, 0, 0, 0.013], count))
    drawn["habituation"] = rng.choice([0, 0.05, 0.3, 0.6, 0.9, 1], count)
    drawn["earned_base"] = rng.choice([0, 0, 0.15, 0.35, 0.9, 1], count)
    drawn["earned_slope"] = rng.choice([0, 0.3, 4, 12, 40], count)
    return table.assign(**{name: drawn[name] for name in KINDS[kind]})


def insured(count, kind, seed=0):
    """An ordinary book, in which premiums cover most drivers' claims but not all."""
    rng, table = np.random.default_rng(seed), portfolios.drivers(count, "placebo", seed)
    pull = rng.uniform(0.7, 1.3, count) * (4 if "saturation" in KINDS[kind] else 1)
    table = table.assign(probability_response=pull, severity_response=0.35 * pull)
    drawn = {"saturation": 20.0, "lapse": rng.uniform(0.1, 0.4, count), "lapse_response": 2.5}
    drawn["habituation"] = rng.uniform(-0.1, 0.7, count).clip(0)
    drawn["earned_base"], drawn["earned_slope"] = rng.uniform([0.15, 0.3], [0.35, 6], (count, 2)).T
    return table.assign(**{name: drawn[name] for name in KINDS[kind]})


def assembled(table, horizon, interest=0.0, tiers=(), cap=0.2):
    terms = problem.Terms.of(horizon, interest, tiers, EXPENSE_RATIO)
    drivers = problem.assemble(
        table.premium.to_numpy(),
        *(Channel(*table[list(channel_columns(name))].to_numpy().T) for name in CHANNELS),
        oracle.optional(table, "min_discount"),
        np.minimum(cap, np.asarray(table.get("max_discount", 1.0))),
        terms,
        **{name: oracle.optional(table, name) for name in KINDS["all, habituating"]},
        earned_base=oracle.optional(table, "earned_base", 1.0),
        earned_slope=oracle.optional(table, "earned_slope"),
    )
    drivers[problem.SEGMENT] = table.get("segment", "") == "north"
    return drivers, terms._replace(curved=problem.is_curved(drivers))


def shelved(drivers, terms, limits=1, all_open=False):
    return Pool().shard_ids.map_and_keep(lambda _: Book(drivers, terms, limits, all_open=all_open))


def plan_of(books):
    """Drivers by periods, as the oracle has it."""
    return books.map(lambda book: np.hstack([plan for _, _, plan in book.chunks()]).T)[0]


def budgets_for(table, horizon, share):
    """A share of the premium in force with no discounts, above what the floors take."""
    floors = np.repeat(np.asarray(oracle.limits(table)[0])[:, None], horizon, axis=1)
    premium = table.premium.to_numpy() @ oracle.in_force(table, 0 * floors)[:, :-1]
    return oracle.rewards(table, floors).sum(axis=0) + share * premium


def check(table, plan, found, budgets, terms, cap=0.2):
    """Assert that a plan keeps its rules, and that its cost and spend are as reported."""
    floor, most = map(np.asarray, oracle.limits(table, cap))
    assert (floor - 1e-11 <= plan.T).all() and (most + 1e-11 >= plan.T).all()
    if terms.curved:
        whole = np.abs(plan.T - plan.T.round(2))
        assert np.min([whole, np.abs(plan.T - floor), np.abs(plan.T - most)], axis=0).max() < 1e-11
    spend = oracle.rewards(table, plan).sum(axis=0)
    assert (spend <= budgets * (1 + 1e-10)).all()
    assert np.allclose(found.spend[0], spend, rtol=1e-9, atol=1e-9)
    interest = terms.weights[0] / terms.weights[1] - 1 if terms.horizon > 1 else 0.0
    assert np.isclose(found.cost, oracle.costs(table, plan, interest, EXPENSE_RATIO).sum(), 1e-9)
