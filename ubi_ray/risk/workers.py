"""The training workers' XGBoost collective: joining it, and sums and samples across it.

Every worker must make the same calls, in the same order. A lone process counts as the only worker.

No result here depends on which worker holds which rows. A floating-point sum would, in its last
digits, and early stopping and the solver would turn those into different offers. So the terms of a
sum are first rounded to a grid on which float64 adds them exactly, in any order. This is the
pre-rounding method of reproducible summation.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from xgboost import RabitTracker, collective
from xgboost.core import XGBoostError

from ubi_ray.compute.arrays import Bools, Floats, Ints

Values = Floats | Ints | Bools | Sequence[Any]

_GRID_BITS = 51  # of float64's 53, which leaves room for the rounding itself
_trackers: list[RabitTracker] = []  # that this process runs, until its collective ends


def start_tracker(count: int, host: str) -> dict[str, Any]:
    """Start a collective of `count` workers on this machine, and return how to join it."""
    _trackers[:] = [RabitTracker(count, host)]
    _trackers[0].start()
    return dict(_trackers[0].worker_args())


@contextmanager
def joined(tracker: dict[str, Any]) -> Iterator[None]:
    """Be a worker in the collective that `start_tracker` described, for the block.

    After an error this worker does not leave, and its process must be ended. If it left, the others
    would fail too, and might be heard before the true cause.
    """
    collective.init(**tracker)
    yield
    collective.finalize()
    while _trackers:
        _trackers.pop().wait_for()


def is_lost_peer(error: BaseException) -> bool:
    """Return whether an error says only that another worker could not be reached."""
    return isinstance(error, XGBoostError) and "/collective/" in str(error)


def _reduce(values: Values, operation: collective.Op) -> Floats:
    """Return `values` combined element by element over all workers, as float64."""
    array = np.array(values, dtype=np.float64, order="C")
    return collective.allreduce(array, operation).reshape(array.shape)


def total(values: Values) -> Floats:
    """Return the element-wise sum of `values` over all workers, as float64 of the same shape.

    It is exact for counts, and for sums of terms that came from `on_grid` or `summable`.
    """
    return _reduce(values, collective.Op.SUM)


def largest(values: Values) -> Floats:
    """Return the element-wise maximum of `values` over all workers."""
    return _reduce(values, collective.Op.MAX)


def on_grid(terms: Floats, bound: Floats | float) -> Floats:
    """Return `terms` as float64, rounded so that any sum of them up to `bound` in size is exact.

    Every worker must give the same `bound`, which broadcasts against `terms`.
    """
    step = np.ldexp(1.0, np.frexp(bound)[1] - _GRID_BITS)
    rounded = np.rint(terms / step)
    rounded *= step
    return rounded


def summable(values: Values) -> Floats:
    """Return `values` rounded so that any sum of them, over any workers' rows, is exact.

    Rows lie along the last axis. Among a million rows, each moves by less than a billionth of the
    largest.
    """
    terms: Floats = np.asarray(values, float)
    sizes = largest(np.abs(terms).max(axis=-1, keepdims=True, initial=0))
    return on_grid(terms, sizes * total([terms.shape[-1]])[0])


def sum_over_rows(values: Values) -> Floats:
    """Return the sums of `values` along their last axis, over all workers' rows."""
    terms = summable(values)
    return total(terms.sum(axis=-1, keepdims=True))[..., 0]


def sums_by_group(groups: Ints, count: int, *values: Values) -> Floats:
    """Return each of `values` summed in `count` groups of all workers' rows, as (values, count).

    `groups` has each row's group, from 0.
    """
    return total([np.bincount(groups, summable(each), count) for each in values])


def shared_sample(matrix: Floats, about: int, draws: Floats) -> Floats:
    """Return a random sample of all the workers' rows of `matrix`, the same on every worker.

    `about` is the expected number of rows. If there are no more than that, all are returned.
    `draws` has a uniform number for each row. The order of the result does depend on the workers.
    """
    own = matrix[draws * total([len(matrix)])[0] < about]
    rank = collective.get_rank()
    sizes = total(len(own) * (np.arange(collective.get_world_size()) == rank)).astype(int)
    return total(np.pad(own, ((sizes[:rank].sum(), sizes[rank + 1 :].sum()), (0, 0))))
