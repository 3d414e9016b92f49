"""A pool of shards, and the handles through which a coordinator reaches their objects."""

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

    def share_of(self, buckets: int) -> range:
        """Return the numbers of the buckets that this shard owns, out of `buckets` in all."""
        return range(self.number, buckets, self.shards)


@dataclass(frozen=True)
class Name:
    """Stands for one of a shard's objects."""

    number: int


class Call(NamedTuple):
    function: Callable[..., Any] | None  # none drops the object
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    keep_as: Name | None = None


class Shard:
    """Holds objects and runs functions on them. Ray wraps this very class as an actor."""

    def __init__(self, shard_id: ShardId) -> None:
        self._objects: dict[Name, Any] = {Name(0): shard_id}

    def run(self, call: Call) -> Any:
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
    """Shards in this process, which take turns on its cores."""

    workers = 0
    wait = 0.0  # seconds, for a cluster to give workers

    def __init__(self, shards: int = 1) -> None:
        self.shards, self._names = shards, map(Name, itertools.count(1))
        self._shards: list[Shard] = []
        self.shard_ids: Sharded[ShardId] = _Handle(self, Name(0))

    def usable_workers(self) -> int:
        """How many of the workers could run now, which is fewer once a node is lost."""
        return self.workers

    def is_small(self, buckets: int) -> bool:
        """Whether starting new processes would take longer than the work on so many buckets."""
        return buckets <= self.workers

    def new_name(self) -> Name:
        return next(self._names)

    def run(self, call: Call, changes: bool) -> list[Any]:
        if not self._shards:
            self._shards = [Shard(ShardId(number, self.shards)) for number in range(self.shards)]
        return in_threads(lambda shard: shard.run(call), self._shards)

    def release(self) -> None:
        """Forget every object and free the CPUs. The next call starts fresh shards."""
        self._shards = []


@dataclass(frozen=True)
class _Handle:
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
