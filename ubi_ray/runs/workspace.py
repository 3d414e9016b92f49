"""Where stages do their work: the shards, the buckets that they own, and a scratch folder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

from ubi_ray.cluster.pool import Pool, ShardId
from ubi_ray.tables.storage import Location

Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Workspace:
    """A pool of shards, ready for work.

    Attributes:
        buckets: The number of buckets into which drivers are dealt, by a hash of their id. A bucket
            is small enough to hold in memory, and each belongs to one shard.
        scratch: A folder that every shard can reach, for files that no result keeps.
    """

    pool: Pool
    buckets: int
    scratch: Location

    def each_bucket(
        self,
        function: Callable[Concatenate[int, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Return `function(bucket, *args, **kwargs)` for each bucket, run in its own shard."""
        answers = self.pool.shard_ids.map(_for_buckets, self.buckets, function, args, kwargs)
        return [answers[b % len(answers)][b // len(answers)] for b in range(self.buckets)]


def _for_buckets(
    shard_id: ShardId, buckets: int, function: Callable[..., Any], args: Any, kwargs: Any
) -> list[Any]:
    """Return the function's result for each bucket that this shard owns."""
    return [function(bucket, *args, **kwargs) for bucket in shard_id.share_of(buckets)]
