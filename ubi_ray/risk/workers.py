"""Sums and samples across the training workers, through XGBoost's collective operations.

Every worker must make the same calls to `total` and `shared_sample`, in the same order. A lone
process counts as the only worker.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from xgboost import collective

from ubi_ray.compute.arrays import Floats, Ints


def total(values: Floats | Ints | Sequence[Any]) -> Floats:
    """Return the element-wise sum of `values` over all workers, as float64 of the same shape."""
    array = np.array(values, dtype=np.float64, order="C")
    return collective.allreduce(array, collective.Op.SUM).reshape(array.shape)


def own_generator(seed: int) -> np.random.Generator:
    """Return a random generator that is fixed by `seed`, and differs between workers."""
    return np.random.default_rng([seed, collective.get_rank()])


def shared_sample(matrix: Floats, about: int, rng: np.random.Generator) -> Floats:
    """Return a random sample of all the workers' rows of `matrix`, the same on every worker.

    `about` is the expected number of rows. If there are no more than that, all are returned.
    """
    own = matrix[rng.random(len(matrix)) * total([len(matrix)])[0] < about]
    rank = collective.get_rank()
    sizes = total(len(own) * (np.arange(collective.get_world_size()) == rank)).astype(int)
    return total(np.pad(own, ((sizes[:rank].sum(), sizes[rank + 1 :].sum()), (0, 0))))
