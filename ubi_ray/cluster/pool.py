"""A pool of shards, and the handles through which a coordinator reaches their objects.

A *shard* holds one bucket of drivers as objects, and runs functions on them. The *coordinator* is
the process that runs the command, and it sends every call to all the shards. `Pool` keeps its
shards in that same process, and `actors.ActorPool` deals them to Ray workers. Either way the
shards, and the order of their answers, are the same.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ubi_ray.compute.sharded import Sharded
from ubi_ray.compute.threads import in_threads


class ShardId(NamedTuple):
    """A shard's number, counted from 0, and how many shards there are."""

    number: int
    shards: int


@dataclass(frozen=True)
class Name:
    """The key under which every shard stores one of its objects. `Name(0)` holds its `ShardId`."""

    number: int


class Call(NamedTuple):
    """A function call for every shard to run.

    Each shard replaces any `Name` in `args` with its own object. Given `keep_as`, it stores the
    result under that name and returns nothing.
    """

    function: Callable[..., Any] | None  # None drops the object that `args[0]` names
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    keep_as: Name | None = None


class Shard:
    """Holds objects and runs functions on them."""

    def __init__(self, shard_id: ShardId) -> None:
        self._objects: dict[Name, Any] = {Name(0): shard_id}

    def run(self, call: Call) -> Any:
        """Run a call on this shard's objects, and return its result unless it is to be kept."""
        if call.function is None:
            self._objects.pop(call.args[0], None)
            return None
        args = [self._objects[arg] if isinstance(arg, Name) else arg for arg in call.args]
        result = call.function(*args, **call.kwargs)
        if call.keep_as is None:
            return result
        self._objects[call.keep_as] = result
        return None


class Pool:
    """A set of shards in this process, which run on threads.

    All work starts from `shard_ids`, the handle on each shard's `ShardId`.
    """

    workers = 0  # the number of Ray workers, so 0 means that Ray is not used

    def __init__(self, shards: int = 1) -> None:
        self.shards, self._names = shards, map(Name, itertools.count(1))
        self._shards: list[Shard] = []
        self.shard_ids: Sharded[ShardId] = _Handle(self, Name(0))

    def new_name(self) -> Name:
        """Return a name that no object in this pool has had."""
        return next(self._names)

    def run(self, call: Call, changes: bool) -> list[Any]:
        """Return each shard's result of `call`, in shard order.

        `changes` says whether the call alters the shards, which matters to a pool that rebuilds
        them.
        """
        if not self._shards:
            self._shards = [Shard(ShardId(number, self.shards)) for number in range(self.shards)]
        return in_threads(lambda shard: shard.run(call), self._shards)

    def start_afresh(self, shards: int) -> None:
        """Drop every shard with its objects, and go on with this many empty ones."""
        self.shards, self._shards = shards, []

    def on_each_node(self, function: Callable[[], object]) -> None:
        """Call `function` once on each machine that the pool uses, to prepare it for later work."""
        function()


@dataclass(frozen=True)
class _Handle:
    """The implementation of `Sharded`: a pool, and the `Name` of one object in each shard."""

    pool: Pool
    reference: Any

    def map(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> list[Any]:
        return self.pool.run(Call(function, (self.reference, *args), kwargs), changes=False)

    def update(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> list[Any]:
        return self.pool.run(Call(function, (self.reference, *args), kwargs), changes=True)

    def map_and_keep(
        self, function: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Sharded[Any]:
        name = self.pool.new_name()
        self.pool.run(Call(function, (self.reference, *args), kwargs, name), changes=True)
        return _Handle(self.pool, name)

    def drop(self) -> None:
        self.pool.run(Call(None, (self.reference,), {}), changes=True)
