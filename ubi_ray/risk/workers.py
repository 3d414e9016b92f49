"""What the training workers share. In one process, each of these is about its own rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from xgboost import collective

from ubi_ray.compute.arrays import Floats, Ints


def total(values: Floats | Ints | Sequence[Any]) -> Floats:
    """The sum of an array over all workers."""
    array = np.array(values, dtype=np.float64, order="C")
    return collective.allreduce(array, collective.Op.SUM).reshape(array.shape)


def own_generator(seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, collective.get_rank()])


def shared_sample(matrix: Floats, about: int, rng: np.random.Generator) -> Floats:
    """About so many of all the workers' rows, and the same ones on each."""
    own = matrix[rng.random(len(matrix)) * total([len(matrix)])[0] < about]
    rank = collective.get_rank()
    sizes = total(len(own) * (np.arange(collective.get_world_size()) == rank)).astype(int)
    return total(np.pad(own, ((sizes[:rank].sum(), sizes[rank + 1 :].sum()), (0, 0))))
