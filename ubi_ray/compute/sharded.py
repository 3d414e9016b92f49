"""The interface through which a coordinator works on shards, wherever they run."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Concatenate, ParamSpec, Protocol, TypeVar

Part = TypeVar("Part", covariant=True)
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")
Sums = TypeVar("Sums", bound=tuple)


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
