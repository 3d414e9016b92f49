"""The linear model's design matrix, and its products over all the training workers' rows."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.threads import in_threads
from ubi_ray.risk.terms import FeatureTerms
from ubi_ray.risk.workers import on_grid, sum_over_rows, total

_BLOCK = 2048  # the most rows in one matrix product


class DesignMatrix:
    """The design matrix X of this worker's rows, whose entries lie between -1 and 1.

    A matrix product's rounding depends on the rows that are multiplied together. So X is held in
    blocks that never span two groups of rows, and the blocks' products are added up exactly.
    """

    def __init__(self, terms: Sequence[FeatureTerms], matrix: Floats, groups: Ints) -> None:
        """Evaluate an intercept and the `terms` at the rows of `matrix`, given their `groups`."""
        starts = np.cumsum([1, *(len(each.kinds) for each in terms)])
        self.terms, self._whole = starts[-1], np.ones((starts[-1], len(matrix)), np.float32)

        def fill(k: int) -> None:
            """Write the terms of feature `k` into the matrix."""
            self._whole[starts[k] : starts[k + 1]] = terms[k].basis(matrix[:, k])

        in_threads(fill, range(len(terms)))
        edges = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
        self._blocks = [
            slice(first, min(first + _BLOCK, end))
            for start, end in pairwise(edges)
            for first in range(start, end, _BLOCK)
        ]

    def times(self, coefficients: Floats) -> Floats:
        """Return X times each model's coefficients, with shape (models, rows)."""
        product = np.empty((len(coefficients), self._whole.shape[1]), np.float32)
        for rows in self._blocks:
            product[:, rows] = coefficients.astype(np.float32) @ self._whole[:, rows]
        return product

    def gradients(self, by_row: Floats) -> Floats:
        """Return X'g over all workers, as (models, terms), from rows' gradients (models, rows)."""
        sums, bounds = np.zeros((len(by_row), self.terms)), sum_over_rows(np.abs(by_row))
        for rows in self._blocks:
            sums += on_grid(by_row[:, rows] @ self._whole[:, rows].T, bounds[:, None])
        return total(sums)

    def hessians(self, weights: Floats) -> Floats:
        """Return X'WX over all workers, with shape (models, terms, terms).

        `weights` has shape (models, rows), and holds each row's own Hessian, or 0 to leave it out.
        """
        bounds = sum_over_rows(weights)

        def summed(model: int) -> Floats:
            """Return X'WX on this worker, with shape (terms, terms), for one model's weights."""
            sums = np.zeros((self.terms, self.terms))
            for rows in self._blocks:
                used = rows.start + np.flatnonzero(weights[model, rows])
                block = self._whole.take(used, axis=1)
                block *= np.sqrt(weights[model, used], dtype=np.float32)
                sums += on_grid(block @ block.T, bounds[model])
            return sums

        # Terms can repeat each other, and rounding must not then make the Hessian indefinite.
        return total(in_threads(summed, range(len(weights)))) * (1 + 1e-5 * np.eye(self.terms))
