"""The bytes that pass between the coordinator and its shards, which bound a cluster's size."""

from benchmarks.insurer.discounts import World
from tests import shards


def test_each_further_shard_adds_under_a_megabyte_to_a_whole_run(run):
    table, totals = World.piloted("plain", 3000, 0, share=0.5).table(), []
    for count in (2, 22):
        with shards.counting_traffic(count) as traffic:
            result = run("reprice", table, budget="2%")
        assert result.saving > 0
        assert result.gap <= 1e-4
        totals.append(traffic.total())
    assert 0 < (totals[1] - totals[0]) / 20 < 1e6
