"""The judge behind the published figures, against plain simulation and brute force."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest

from benchmarks.insurer.allocation import MENU, best_choices
from benchmarks.insurer.books import BOOKS
from benchmarks.insurer.discounts import EXPENSE_RATIO, HARSH, Kind, World
from benchmarks.insurer.stakes import StakeWorld


class SeparateStreams:
    """A generator for each distribution, so that copies of a world share most of their luck."""

    def __init__(self):
        for seed, name in enumerate(("random", "gamma", "poisson", "uniform")):
            setattr(self, name, getattr(np.random.default_rng(seed), name))


def twin(world):
    world = copy.deepcopy(world)
    world.rng = SeparateStreams()
    return world


def lived_profits(world, plan):
    """Each driver's profit, from the table that is left by living through a plan."""
    world, ids, profits = twin(world), pd.Index(world.drivers.driver_id), 0
    for offers in plan:
        paid = offers[ids.get_indexer(world.drivers.driver_id)]
        rewards = (paid * world.drivers.premium).set_axis(world.drivers.driver_id)
        world.live(paid)
        rows = world.latest.set_index("driver_id")
        margins = (1 - EXPENSE_RATIO) * rows.premium - rows.claim_amount
        profits += margins.sub(rewards, fill_value=0).reindex(ids, fill_value=0).to_numpy()
    return profits


def assert_is_the_mean(total, draws):
    """The total is within four standard errors, and zero is so far outside that this says much."""
    error = draws.std() * len(draws) ** 0.5
    assert abs(draws.sum() - total) < 4 * error < 0.3 * abs(total)


@pytest.mark.parametrize(
    "kind",
    [
        Kind(saturation=16.0, habituation=0.5, at_once=1.0),
        Kind(real=0.5, segments=True),
        Kind(lapse=0.5, lapse_response=5.0),
    ],
)
def test_the_gain_of_discounts_is_that_of_living_through_them(kind):
    world = World(kind, 10_000, frequency=1.0)
    plan = np.outer([0.2, 0.05, 0.1], np.ones(10_000))
    draws = lived_profits(world, plan) - lived_profits(world, 0 * plan)
    assert_is_the_mean(world.gain(plan), draws)


@pytest.mark.parametrize(
    "options", [{}, {"events": 3, "real": 0.25}, {"by_distance": True, "all_or_nothing": True}]
)
def test_the_claims_and_the_bill_of_stakes_are_those_of_living_through_them(options):
    world = StakeWorld(20_000, **options)
    plan, usual = np.outer([0.15, 0.1], np.ones(20_000)), 1.1 * world.usual
    usual[::10] = np.nan
    offered, idle, gains = twin(world), twin(world), 0
    for stakes, bill in zip(plan, world.expected(plan, usual)[1], strict=True):
        assert_is_the_mean(bill, owed := offered.live(stakes, usual))
        idle.live()
        gains += idle.periods[-1].claim_amount - offered.periods[-1].claim_amount - owed
    assert_is_the_mean(world.gain(plan, usual), gains)


@pytest.mark.parametrize("seed", range(5))
def test_no_choice_of_offers_gains_more_for_the_same_cost(seed):
    gains, costs = np.random.default_rng(seed).random((2, 4, 5)) * np.arange(4)[:, None]
    drivers, every = np.arange(5), np.array(list(itertools.product(range(4), repeat=5)))
    chosen = best_choices(gains, costs, 2.5)
    spent = costs[chosen, drivers].sum()
    assert 2.5 - costs.max() < spent <= 2.5
    affordable = every[costs[every, drivers].sum(axis=1) <= spent + 1e-12]
    assert gains[chosen, drivers].sum() == pytest.approx(gains[affordable, drivers].sum(1).max())


def test_the_best_gain_of_discounts_is_that_of_brute_force():
    world = World("saturating", 2, seed=1)
    # Both are risky, and nothing about them is hidden from the best plan.
    world.drivers = world.drivers.assign(hard_stops=[90, 150], speeding=[50, 70], proneness=1.0)
    premium = world.drivers.premium.to_numpy()
    plans = [np.array([first, second]) for first in MENU for second in MENU]
    # The budget is what the best of the plans spends, when money has a price.
    gains = np.array([world.gain(np.tile(plan, (2, 1))) for plan in plans])
    best = (gains - 0.5 * np.dot(plans, premium)).argmax()
    assert 0 < plans[best].min() < MENU[-1] and gains[best] < gains.max()
    assert world.best_gain(2, plans[best] @ premium + 1e-6) == pytest.approx(gains[best])


@pytest.mark.parametrize("all_or_nothing", [False, True])
def test_the_best_stakes_beat_every_flat_stake_with_the_same_bill(all_or_nothing):
    world = StakeWorld(1500, all_or_nothing=all_or_nothing)
    for stake in (0.02, 0.1, 0.2):
        plan = np.full((2, 1500), stake)
        bill = world.expected(plan, world.usual)[1].max()
        assert world.best_gain(2, bill) > world.gain(plan, world.usual) > 0


def table_of(name):
    return BOOKS[name].extract(BOOKS[name].world(10_000, 0))


def test_the_spoilt_tables_differ_from_the_plain_one_as_their_titles_say():
    def ratios(name):
        sums = [each.groupby("period").sum(numeric_only=True) for each in (table_of(name), plain)]
        return sums[0] / sums[1]

    plain = table_of("plain")
    late, ragged, inflated = map(ratios, ("late claims", "ragged year", "inflation"))
    assert list(late.claim_count) == pytest.approx([1, 1, 0.65], abs=0.05)
    assert list(late.claim_amount) == pytest.approx([1, 1, 0.65 * 0.8], abs=0.05)
    for name in (*HARSH, "claim_count"):
        assert list(ragged[name]) == pytest.approx([1, 1, 0.55], abs=0.05)
    for name in ("premium", "claim_amount"):
        assert list(inflated[name]) == pytest.approx([1.06**-2, 1 / 1.06, 1], abs=0.001)
    quarters, columns = table_of("quarterly"), [*HARSH, "premium", "claim_count"]
    assert list(quarters.period.unique()[3:5]) == ["2020Q4", "2021Q1"]
    assert list(quarters[columns].mean() / plain[columns].mean()) == pytest.approx([0.25] * 4, 0.1)


def test_new_drivers_take_the_places_of_those_who_leave():
    periods = [set(rows.driver_id) for _, rows in table_of("new business").groupby("period")]
    assert [len(ids) for ids in periods] == [10_000] * 3
    assert len(periods[2] - periods[1]) == pytest.approx(1500, rel=0.1)
    assert not (periods[2] - periods[1]) & periods[0]
