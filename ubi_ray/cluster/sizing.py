"""How many shards a job has, and how much memory a worker asks for.

The workers never decide the shards. Each shard's work is the same wherever it runs, and that is
what makes a plan the same on any number of them.
"""

import math
from collections.abc import Iterable

BUCKET_BYTES = 128e6  # the most unpacked input for one shard, on average
_PLANNED_DRIVERS = 1.5e6  # the most drivers in a shard that plans, which hold about as much
# These amounts are split in two, and the parts double in number each time the amount grows
# eightfold. That is a judgement: more shards can use more workers, but each adds to every round.
_SPLIT_BYTES, _SPLIT_DRIVERS, _SPLIT_ROWS = 64e3, 2000, 64
_MOST_DOUBLED = 64  # after which only memory adds shards, so many at a time
# A worker's libraries, and what it holds for each byte of its input. Both are about 70% of the
# peaks that the `sizing` benchmark measures, since Ray offers about that share of a node's memory.
_IDLE_BYTES, _HELD_A_BYTE = 400e6, 1.5


def shard_count(size: float) -> int:
    """Return the number of shards that read an input of `size` unpacked bytes."""
    return _parts(size, _SPLIT_BYTES, BUCKET_BYTES)


def planning_shards(drivers: int) -> int:
    """Return the number of shards that plan for so many drivers.

    Which of many equally good plans is found depends on who shares a shard. So this follows from
    the drivers alone, and not from the files that they came in.
    """
    return _parts(drivers, _SPLIT_DRIVERS, _PLANNED_DRIVERS)


def training_groups(rows: int) -> int:
    """Return the number of groups, by a hash of the id, within which training may round its sums.

    Unless a row takes over 1 KB, or there are over 64 buckets, no bucket splits a group. The model
    is then the same however many buckets there are.
    """
    return _parts(rows, _SPLIT_ROWS, math.inf)


def _parts(amount: float, split_at: float, most_in_one: float) -> int:
    """Return a power of two, or a multiple of the highest, so that two counts share a factor."""
    doubled = min(2 ** math.floor(math.log(max(8 * amount / split_at, 1), 8)), _MOST_DOUBLED)
    return doubled * max(math.ceil(amount / most_in_one / doubled), 1)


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
