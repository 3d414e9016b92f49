"""From the leaves of a tree to the rows of a card.

A *box* is a mask of the bins that belong, for each column. Every leaf is one, and so is every row.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.pricing.card.bins import Bins
from ubi_ray.pricing.card.rows import Card, Condition
from ubi_ray.pricing.card.tree import Tree

Box = list[Bools]


def card_of(tree: Tree, columns: Sequence[Bins]) -> Card:
    """Return the card whose rows are a tree's leaves, from the left."""
    return _as_card(_leaves(tree, _everything(columns)), columns)


def shortest_card(tree: Tree, columns: Sequence[Bins], rates: Floats) -> tuple[Card, Floats]:
    """Return a tree's card and its (rows, periods) rates, with neighbours of equal rates joined."""
    rows = dict(enumerate(_leaves(tree, _everything(columns))))
    while True:
        alike = ((a, b) for a, b in combinations(rows, 2) if (rates[a] == rates[b]).all())
        for first, second in alike:
            if (joined := _union(rows[first], rows[second], columns)) is not None:
                rows[first] = joined
                del rows[second]
                break
        else:
            return _as_card(list(rows.values()), columns), rates[list(rows)]


def _everything(columns: Sequence[Bins]) -> Box:
    """Return the box that holds every driver."""
    return [np.ones(each.size, bool) for each in columns]


def _leaves(tree: Tree, inside: Box) -> list[Box]:
    """Return the boxes of the leaves under a node, which is itself the box `inside`."""
    if tree is None:
        return [inside]
    left, right = list(inside), list(inside)
    left[tree.column] = inside[tree.column] & tree.goes_left
    right[tree.column] = inside[tree.column] & ~tree.goes_left
    return _leaves(tree.left, left) + _leaves(tree.right, right)


def _union(one: Box, other: Box, columns: Sequence[Bins]) -> Box | None:
    """Return two boxes as one, or None unless they differ in one column and have no gap there."""
    differing = [k for k in range(len(columns)) if (one[k] != other[k]).any()]
    if len(differing) != 1:
        return None
    joined = [a | b for a, b in zip(one, other, strict=True)]
    has_gap = (np.diff(np.flatnonzero(joined[differing[0]][:-1])) > 1).any()
    return None if has_gap and columns[differing[0]].column.labels is None else joined


def _as_card(boxes: Sequence[Box], columns: Sequence[Bins]) -> Card:
    """Return the card with a row for each box."""
    rows = [list(map(_condition, columns, box)) for box in boxes]
    return Card([each.column for each in columns], rows)


def _condition(bins: Bins, inside: Bools) -> Condition:
    """Return the condition that a value is in one of the bins marked `inside`."""
    missing, known = bool(inside[-1]), inside[:-1]
    if (labels := bins.column.labels) is not None:
        own = [label for label, kept in zip(labels, known[bins.of_labels], strict=True) if kept]
        return Condition(None, None, None if own == labels else own, missing)
    ends, places = [None, *bins.edges.tolist(), None], np.flatnonzero(known)
    return Condition(ends[places[0]], ends[places[-1] + 1], None, missing)
