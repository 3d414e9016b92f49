"""The rows of a card, as the leaves of a policy tree.

Estimand: among trees with so many leaves, the one that gains most when each leaf takes the best of
some candidate plans. A plan's *gain* for a driver is what it saves, less the charge for its spend.

Method: a regression tree on the gains is grown as far as the least size of a leaf allows. It is
pruned to the best subtree of each size by dynamic programming, and each edge is then moved to where
it gains most. Pruning and moving are on the gain itself, as in Athey and Wager's policy learning.
Growing is not, because where few drivers are worth paying, no single split gains anything.

Assumptions: the search is local, and proves nothing. The gains are the model's own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.pricing.card.bins import Bins

_LEAST_OF_A_LABEL = 10  # drivers; a rarer label says too little, and goes with the missing values
_WORTH_A_ROW = 1e-4  # the least share of the gain that a further row must add


class Split(NamedTuple):
    """A tree that sends the bins marked `goes_left`, of one column, to its `left` subtree."""

    column: int
    goes_left: Bools
    left: "Tree"
    right: "Tree"


Tree = Split | None  # None is a leaf


def leaf_count(tree: Tree) -> int:
    """Return the number of a tree's leaves."""
    return leaf_count(tree.left) + leaf_count(tree.right) if tree else 1


def leaves_of(tree: Tree, binned: Ints) -> Ints:
    """Return each driver's leaf, counted from the left. `binned` is (columns, drivers)."""
    found = np.zeros(binned.shape[1], np.intp)
    if tree:
        left = tree.goes_left[binned[tree.column]]
        found[left] = leaves_of(tree.left, binned[:, left])
        found[~left] = leaf_count(tree.left) + leaves_of(tree.right, binned[:, ~left])
    return found


def sums_by(groups: Ints, count: int, values: Floats) -> Floats:
    """Return the sums of (drivers, figures) `values` in each of `count` groups."""
    members = np.ones(len(groups)), groups, np.arange(len(groups) + 1)
    return sparse.csc_array(members, (count, len(groups))) @ values


@dataclass(frozen=True)
class TreeSearch:
    """The search for splits on some columns, which leave `least` drivers on either side.

    Its methods take drivers as `binned` (columns, drivers) and `gains` (drivers, plans).
    """

    columns: Sequence[Bins]
    least: int

    def grown(self, binned: Ints, gains: Floats) -> Tree:
        """Return the regression tree of the gains, split as far as it can be."""
        if len(gains) < 2 * self.least:
            return None
        figures = np.column_stack([gains - gains.mean(axis=0), np.ones(len(gains))])
        best, most = None, 1e-12 * np.square(gains).sum()
        for column, bins in enumerate(self.columns):
            sums = sums_by(binned[column], bins.size, figures)
            sides = _ways_to_split(bins, sums)
            left = sides @ sums
            sizes = left[:, -1] * (len(gains) - left[:, -1])
            explained = np.square(left[:, :-1]).sum(axis=1) * len(gains) / sizes.clip(1)
            explained[np.minimum(left[:, -1], len(gains) - left[:, -1]) < self.least] = 0.0
            if explained.max(initial=0.0) > most:
                best, most = (column, sides[explained.argmax()]), explained.max()
        if best is None:
            return None
        left = best[1][binned[best[0]]]
        return Split(*best, *(self.grown(binned[:, side], gains[side]) for side in (left, ~left)))

    def retuned(self, tree: Tree, binned: Ints, gains: Floats) -> Tree:
        """Return the tree with each edge moved to where it gains most, from the top down."""
        if tree is None:
            return None
        if self.columns[tree.column].column.labels is None:
            tree = tree._replace(goes_left=self._best_edge(tree, binned, gains))
        left = tree.goes_left[binned[tree.column]]
        return tree._replace(
            left=self.retuned(tree.left, binned[:, left], gains[left]),
            right=self.retuned(tree.right, binned[:, ~left], gains[~left]),
        )

    def _best_edge(self, tree: Split, binned: Ints, gains: Floats) -> Bools:
        """Return the bins that should go left at a tree's root, given both of its subtrees."""
        bins, own = self.columns[tree.column], binned[tree.column]
        figures = np.column_stack([gains, np.ones(len(gains))])
        sides = np.vstack([tree.goes_left, _ways_to_split(bins, sums_by(own, bins.size, figures))])
        cuts, total, allowed = sides[:, :-1].sum(axis=1), np.zeros(len(sides)), np.True_
        for subtree, taken, sign in ((tree.left, sides, 1), (tree.right, ~sides, -1)):
            leaves = leaf_count(subtree)
            sums = sums_by(own * leaves + leaves_of(subtree, binned), bins.size * leaves, figures)
            sums = (taken @ sums.reshape(bins.size, -1)).reshape(len(sides), leaves, -1)
            total += sums[..., :-1].max(axis=2).sum(axis=1)
            allowed = allowed & (sums[..., -1].min(axis=1) >= self.least)
            for inner in _cuts(subtree, tree.column):  # passing one would leave an empty range
                allowed = allowed & (sign * (cuts - inner) > 0)
        return sides[np.where(allowed, total, -np.inf).argmax()]


def _ways_to_split(bins: Bins, sums: Floats) -> Bools:
    """Return masks of the bins that might go left, as (ways, bins). Each side has known values.

    `sums` is (bins, figures): the gains of each plan, and last the number of drivers. Labels are
    put in order of their mean gain. Missing values may go either way, and go with the larger side
    if there are too few to tell.
    """
    sizes = sums[:, -1]
    if bins.column.labels is None:
        known, unplaced = np.flatnonzero(sizes[:-1]), np.arange(bins.size) == bins.size - 1
        cuts = np.arange(known[0], known[-1]) if len(known) else known
        sides = np.arange(bins.size) <= cuts[:, None]
    else:
        unplaced = np.append(sizes[:-1] < _LEAST_OF_A_LABEL, True)
        means = np.where(unplaced, np.inf, sums[:, :-1].sum(axis=1) / sizes.clip(1))
        ranks = np.argsort(np.argsort(means, kind="stable"))
        sides = ranks <= np.arange((~unplaced).sum() - 1)[:, None]
    if sizes @ unplaced >= _LEAST_OF_A_LABEL:
        return np.vstack([sides, sides | unplaced])
    return sides | (unplaced & (2 * sides @ sizes >= sizes.sum())[:, None])


def _cuts(tree: Tree, column: int) -> Iterator[int]:
    """Yield the number of bins below each edge that a tree has on a column of numbers."""
    if tree:
        if tree.column == column:
            yield int(tree.goes_left[:-1].sum())
        yield from _cuts(tree.left, column)
        yield from _cuts(tree.right, column)


class Pruned(NamedTuple):
    """A subtree, with the total gain of its leaves' best plans and the charge for their spend."""

    gain: float
    charge: float
    tree: Tree


def pruned(tree: Tree, gains: Floats, charges: Floats, most: int) -> Pruned:
    """Return the subtree of at most `most` leaves that gains most, with no leaf that adds nothing.

    `gains` and `charges` are the sums in the tree's own leaves, as (leaves, plans).
    """
    by_size = _best_subtrees(tree, gains, charges, most)
    best = max(each.gain for each in by_size)
    return next(each for each in by_size if each.gain >= best - _WORTH_A_ROW * abs(best))


def _best_subtrees(tree: Tree, gains: Floats, charges: Floats, most: int) -> list[Pruned]:
    """Return the best subtree with one leaf, with two, and so on up to `most`."""
    plan = (total := gains.sum(axis=0)).argmax()
    found = {1: Pruned(total[plan], charges[:, plan].sum(), None)}
    if tree and most > 1:
        middle = leaf_count(tree.left)
        lefts = _best_subtrees(tree.left, gains[:middle], charges[:middle], most - 1)
        rights = _best_subtrees(tree.right, gains[middle:], charges[middle:], most - 1)
        for on_left, left in enumerate(lefts, 1):
            for size, right in enumerate(rights[: most - on_left], on_left + 1):
                if size not in found or left.gain + right.gain > found[size].gain:
                    joined = Split(tree.column, tree.goes_left, left.tree, right.tree)
                    found[size] = Pruned(left.gain + right.gain, left.charge + right.charge, joined)
    return list(found.values())
