"""Where stages do their work: the shards, and a scratch folder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

from ubi_ray.cluster.pool import Pool, ShardId
from ubi_ray.tables.storage import Location

Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Workspace:
    """A pool of shards, and a `scratch` folder that they all reach, for files no result keeps."""

    pool: Pool
    scratch: Location

    @property
    def buckets(self) -> int:
        """The number of buckets into which rows are dealt, by a hash of their driver's id.

        A bucket is small enough to hold in memory, and belongs to the shard with its number.
        """
        return self.pool.shards

    def each_bucket(
        self,
        function: Callable[Concatenate[int, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Return `function(bucket, *args, **kwargs)` for each bucket, run in its own shard."""
        return self.pool.shard_ids.map(_for_bucket, function, args, kwargs)


def _for_bucket(shard_id: ShardId, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    return function(shard_id.number, *args, **kwargs)
