"""How many shards an input is split into, and how much memory a worker asks for."""

import math
from collections.abc import Iterable

BUCKET_BYTES = 128e6  # the most unpacked input for one shard, on average
# An input of this size has two shards, and their number doubles each time it grows eightfold. That
# is a judgement: more shards can use more workers, but each adds a little to every round.
_TWO_SHARDS_BYTES = 64e3
# A worker's libraries, and what it holds for each byte of its input. Both are a little under the
# peaks that the `sizing` benchmark measures, of which Ray's object store takes a part.
_IDLE_BYTES, _HELD_A_BYTE = 400e6, 1.5


def shard_count(size: float) -> int:
    """Return the number of shards for an input of `size` unpacked bytes.

    Nothing else may decide it. Each shard's work is the same wherever it runs, so this is what
    makes a plan the same on any number of workers.
    """
    doublings = math.floor(math.log(max(8 * size / _TWO_SHARDS_BYTES, 1), 8))
    return max(2 ** min(doublings, 6), math.ceil(size / BUCKET_BYTES))


def memory_wanted(size: float, workers: int) -> float:
    """Return the bytes that each of `workers` workers should reserve for an input of `size`."""
    return _IDLE_BYTES + _HELD_A_BYTE * size / workers


def memory_possible(nodes: Iterable[tuple[int, float]], workers: int) -> float:
    """Return the most bytes that each of `workers` workers, with a CPU each, could reserve.

    `nodes` holds each node's CPUs and memory. If there are too few CPUs, the cluster has yet to
    grow, and there is no telling: the result is infinite.
    """
    shares = sorted(memory / count for cpus, memory in nodes for count in range(1, cpus + 1))
    return shares[-workers] if len(shares) >= workers else math.inf
