"""Round edges, the policy tree and the knapsack behind a card, each against a slow search."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ubi_ray.pricing.card import boxes
from ubi_ray.pricing.card import tree as trees
from ubi_ray.pricing.card.bins import Bins, round_edges, roundest
from ubi_ray.pricing.card.rows import CardColumn
from ubi_ray.pricing.portfolio.knapsack import Knapsack


@pytest.mark.parametrize(
    ("low", "high", "edge"),
    [(47, 53, 50), (3, 4, 4), (0.25, 0.31, 0.3), (-3, 7, 0), (-27, -24, -25), (2016, 2017, 2017)],
)
def test_the_roundest_number_in_a_range(low, high, edge):
    assert roundest(low, high) == edge


@given(st.lists(st.floats(-1e15, 1e15), min_size=2, max_size=40))
def test_every_edge_parts_the_values(values):
    edges = round_edges(np.array([*values, np.nan]))
    assert (np.diff(np.searchsorted(np.sort(values), [*edges, np.inf]), prepend=0) > 0).all()
    assert len(edges) >= (min(values) < max(values))


def subtrees(tree):
    yield None
    if tree:
        for left, right in itertools.product(subtrees(tree.left), list(subtrees(tree.right))):
            yield tree._replace(left=left, right=right)


def worth(tree, binned, gains):
    leaves = trees.leaves_of(tree, binned)
    return sum(gains[leaves == leaf].sum(axis=0).max() for leaf in set(leaves))


@pytest.mark.parametrize("seed", range(4))
def test_pruning_finds_the_best_subtree_and_moving_edges_loses_nothing(seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((2, 400)) < 0.1, np.nan, rng.normal(size=(2, 400)))
    columns = [Bins(CardColumn("x", "x", None), round_edges(own), []) for own in values]
    binned = np.array(list(map(Bins.of, columns, values)))
    gains = np.sin(2 * np.nan_to_num(values.T) @ rng.normal(size=(2, 3))) + rng.normal(
        size=(400, 3)
    )
    search = trees.TreeSearch(columns, 35)
    whole = search.grown(binned, gains)
    sums = trees.sums_by(trees.leaves_of(whole, binned), trees.leaf_count(whole), gains)
    for most in (1, 3, 5):
        small = [each for each in subtrees(whole) if trees.leaf_count(each) <= most]
        best, found = (
            max(worth(x, binned, gains) for x in small),
            trees.pruned(whole, sums, sums, most),
        )
        assert worth(found.tree, binned, gains) == pytest.approx(best, rel=1e-4)
        moved = search.retuned(found.tree, binned, gains)
        assert worth(moved, binned, gains) >= found.gain - 1e-9
        assert np.bincount(trees.leaves_of(moved, binned)).min() >= 35


def test_an_edge_moves_to_where_paying_starts_to_gain():
    values = np.tile(np.arange(10.0), 30)
    columns = [Bins(CardColumn("x", "x", None), round_edges(values), [])]
    binned, gains = columns[0].of(values)[None], np.c_[0 * values, values - 7.5]
    tree = trees.Split(0, np.arange(columns[0].size) < 3, None, None)
    card = boxes.card_of(trees.TreeSearch(columns, 10).retuned(tree, binned, gains), columns)
    assert [(own.low, own.high) for (own,) in card.rows] == [(None, 8), (8, None)]


def test_only_neighbours_with_equal_rates_become_one_row():
    columns = [Bins(CardColumn("x", "x", None), np.array([1.0, 2, 3]), [])]
    under = [np.arange(5) < cut for cut in (1, 2, 3)]
    sides = (trees.Split(0, each, None, None) for each in under[::2])
    card, rates = boxes.shortest_card(
        trees.Split(0, under[1], *sides), columns, np.c_[[0, 5, 5, 0]]
    )
    assert [(own.low, own.high) for (own,) in card.rows] == [(None, 1), (1, 3), (3, None)]
    assert rates.tolist() == [[0], [5], [0]]


@pytest.mark.parametrize(("seed", "periods"), list(itertools.product(range(6), (1, 2))))
def test_a_small_knapsack_is_solved_exactly_even_from_over_budget(seed, periods):
    rng = np.random.default_rng(seed)
    spend, change = rng.random((periods, 5, 4)), rng.normal(size=(5, 4))
    spend[:, :, 1], spend[:, :, 0], change[:, 0] = 0.1, seed % 2, 0
    budgets, rows = np.full((1, periods), 1.7), np.arange(5)
    every = [
        x for x in itertools.product(range(4), repeat=5) if spend[:, rows, x].sum(1).max() <= 1.7
    ]
    chosen = Knapsack(change, spend, budgets, np.zeros(5, int)).solve()
    assert tuple(chosen) in every
    assert change[rows, chosen].sum() == pytest.approx(min(change[rows, x].sum() for x in every))
