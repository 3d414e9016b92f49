"""What a coordinator may ask of its shards, without knowing where they run."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Concatenate, ParamSpec, Protocol, TypeVar

Part = TypeVar("Part", covariant=True)
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")
Sums = TypeVar("Sums", bound=tuple)


class Parts(Protocol[Part]):
    """One object in each shard. Calls run on all of them and answer in shard order.

    Every call must be deterministic, because a lost shard is rebuilt by repeating them.
    """

    def ask(
        self,
        function: Callable[Concatenate[Part, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Run a function that leaves each object as it was."""

    def tell(
        self,
        function: Callable[Concatenate[Part, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Run a function that changes each object."""

    def derive(
        self,
        function: Callable[Concatenate[Part, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> "Parts[Answer]":
        """Run a function and leave its result in the shard, as a new object."""

    @property
    def own(self) -> Part:
        """As an argument of a call on other parts, this becomes the same shard's object."""

    def drop(self) -> None:
        """Free the objects."""


def add_up(answers: Sequence[Sums]) -> Sums:
    """The shards' named tuples, summed field by field."""
    return type(answers[0])(*(reduce(operator.add, field) for field in zip(*answers, strict=True)))
