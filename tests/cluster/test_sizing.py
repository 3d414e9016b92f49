import math

from hypothesis import given
from hypothesis import strategies as st

from ubi_ray.cluster import sizing


@given(st.floats(0, 1e12), st.floats(1, 10))
def test_shards_grow_with_the_input_and_each_fits_in_memory(size, factor):
    count = sizing.shard_count(size)
    assert 1 <= count <= sizing.shard_count(size * factor)
    assert size / count <= sizing.BUCKET_BYTES


@given(st.floats(0, 1e12), st.integers(0, 10**8))
def test_shards_that_plan_read_the_drivers_table_at_most_twice_over(size, drivers):
    reading, planning = sizing.shard_count(max(size, 20 * drivers)), sizing.planning_shards(drivers)
    assert planning / math.gcd(reading, planning) <= 2


@given(st.lists(st.tuples(st.integers(0, 8), st.integers(1, 64))), st.integers(1, 20))
def test_the_memory_possible_is_the_most_that_lets_every_worker_start(nodes, workers):
    def started(memory):
        return sum(min(cpus, own // memory) for cpus, own in nodes)

    most = sizing.memory_possible(nodes, workers)
    if sum(cpus for cpus, _ in nodes) < workers:
        assert most == math.inf
    else:
        assert started(most * 0.999) >= workers > started(most * 1.001)
