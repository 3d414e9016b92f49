"""The interface through which a coordinator works on shards, wherever they run.

The functions after it gather what shards hold in few bytes: sums, samples, and the points at which
summed curves reach their targets.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np

from ubi_ray.compute.arrays import Floats, Ints

Part = TypeVar("Part", covariant=True)
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")
Sums = TypeVar("Sums", bound=tuple)

_FLOAT_TYPES = (np.float16, np.float32, np.float64)
_PROBES = 24  # Each round of `find_crossings` narrows its search by this factor.


class Sharded(Protocol[Part]):
    """A handle on one object in each shard, such as each shard's part of the portfolio.

    Each method calls `function(the shard's object, *args, **kwargs)` in every shard. The function
    must be deterministic, because a lost shard is rebuilt by repeating the calls that made it.
    """

    def map(
        self,
        function: Callable[Concatenate[Part, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Return the results, in shard order, of a function that does not change the objects."""

    def update(
        self,
        function: Callable[Concatenate[Part, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Return the results, in shard order, of a function that changes each object."""

    def map_and_keep(
        self,
        function: Callable[Concatenate[Part, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> "Sharded[Answer]":
        """Leave each result in the shard that computed it, and return a handle on them."""

    @property
    def reference(self) -> Part:
        """A placeholder to pass as an argument of a call on another handle.

        Each shard replaces it with its own object, so `a.map(f, b.reference)` calls `f` with the
        shard's part of `a` and its part of `b`.
        """

    def drop(self) -> None:
        """Free the objects. The handle cannot be used afterwards."""


def add_up(answers: Sequence[Sums]) -> Sums:
    """Return the field-by-field sum of named tuples of one type, such as one from each shard."""
    return type(answers[0])(*(reduce(operator.add, field) for field in zip(*answers, strict=True)))


class Packed(NamedTuple):
    """An array of floats, with each row in the narrowest type that holds all of it exactly.

    A row runs along the last axis. Counts, codes and blanks take a quarter of the bytes of float64.
    """

    shape: tuple[int, ...]
    dtype: str
    types: Ints  # each row's index in _FLOAT_TYPES
    blocks: tuple[Floats, ...]  # the rows of each of those types

    @classmethod
    def of(cls, array: Floats) -> "Packed":
        """Return the array packed, with no loss."""
        rows = array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])
        types, left, blocks = np.zeros(len(rows), np.uint8), np.arange(len(rows)), []
        for index, kind in enumerate(_FLOAT_TYPES):
            with np.errstate(over="ignore"):
                narrow = rows.astype(kind)
            exact = ((narrow == rows) | np.isnan(rows)).all(axis=1)
            blocks.append(narrow[exact])
            types[left], left, rows = index, left[~exact], rows[~exact]
        return cls(array.shape, array.dtype.str, types, tuple(blocks))

    def unpacked(self) -> Floats:
        """Return the array, with its own shape and type."""
        rows = np.empty((len(self.types), self.shape[-1]), self.dtype)
        for index, block in enumerate(self.blocks):
            rows[self.types == index] = block
        return rows.reshape(self.shape)


def gather_sample(
    shards: Sharded[Part], function: Callable[Concatenate[Part, ...], Answer], /, *args: Any
) -> list[Answer]:
    """Return `shards.map(function, *args)`, for answers that are each shard's part of a sample.

    Their matrices of floats, which may be inside tuples, travel as `Packed`.
    """
    return [_unpacked(answer) for answer in shards.map(_packed_answer, function, *args)]


def _packed_answer(part: Any, function: Callable[..., Any], *args: Any) -> Any:
    """Return the function's answer for one shard, with its matrices of floats packed."""
    return _packed(function(part, *args))


def _packed(value: Any) -> Any:
    """Return a value with every matrix of floats in it packed."""
    if isinstance(value, np.ndarray) and value.ndim > 1 and value.dtype in _FLOAT_TYPES:
        return Packed.of(value)
    return _over_fields(_packed, value)


def _unpacked(value: Any) -> Any:
    """Return the value that `_packed` was given."""
    return value.unpacked() if isinstance(value, Packed) else _over_fields(_unpacked, value)


def _over_fields(function: Callable[[Any], Any], value: Any) -> Any:
    """Return a tuple, named or not, with a function applied to each field, or else the value."""
    if not isinstance(value, tuple):
        return value
    return getattr(value, "_make", tuple)(map(function, value))


class Crossings(NamedTuple):
    """Where some rising curves reach their targets. Each field has the shape of the targets.

    Attributes:
        point: The last point at which the curve is at most its target, or 0 if there is none.
        share: How far towards the next point a straight line meets the target, from 0 to 1. It is 0
            if the curve starts above its target, or never passes it.
    """

    point: Ints
    share: Floats


def find_crossings(
    curves: Sharded[Floats], points: int, targets: Floats, rows: Any = ...
) -> Crossings:
    """Return where the sums over shards of some curves reach their `targets`.

    Each shard holds an array whose last axis is `points` values that never fall, such as cumulative
    histograms. `rows` is an index that selects the curves to use, which must broadcast against the
    targets. The search is a bisection with many probes a round, so the bytes that it takes grow
    with the logarithm of `points`.
    """
    targets, width = np.asarray(targets, float)[..., None], points - 1
    low = np.zeros(targets.shape, np.intp)
    while True:
        step = -(-width // _PROBES)
        values = np.sum(curves.map(_probe, rows, low, step), axis=0)
        passed = (values[..., 1:-1] <= targets).sum(axis=-1, keepdims=True)
        low, width = low + step * passed, step
        if step <= 1:
            break
    below, above = (np.take_along_axis(values, passed + k, axis=-1) for k in (0, 1))
    between = (below <= targets) & (targets < above)
    share = np.divide(targets - below, above - below, out=np.zeros(low.shape), where=between)
    point = np.minimum(low + (above <= targets), points - 1)
    return Crossings(point[..., 0], share[..., 0])


def _probe(curves: Floats, rows: Any, low: Ints, step: int) -> Floats:
    """Return one shard's curves at every `step`-th point from `low`, held at their last point."""
    places = np.minimum(low + step * np.arange(_PROBES + 1), curves.shape[-1] - 1)
    return np.take_along_axis(curves[rows], places, axis=-1)
