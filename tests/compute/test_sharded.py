"""What a coordinator gathers in few bytes is what it would get from the whole arrays."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest

from ubi_ray.cluster.pool import Pool
from ubi_ray.compute.sharded import find_crossings, gather_sample


class Drawn(NamedTuple):
    name: str
    values: np.ndarray


def held(parts, pool=Pool):
    return pool(len(parts)).shard_ids.map_and_keep(lambda shard_id: parts[shard_id.number])


@pytest.mark.parametrize("seed", range(20))
def test_crossings_are_those_of_a_scan_along_the_summed_curves(seed):
    rng = np.random.default_rng(seed)
    points = int(rng.choice([2, 3, 24, 25, 26, 577, 8193]))
    # Whole numbers, so that curves have flat stretches and targets can fall just on them.
    parts = rng.poisson(0.2, (3, 12, points)).cumsum(axis=-1).astype(float)
    curves = parts.sum(axis=0)
    targets = rng.integers(-2, 2 * curves[:, -1] + 4) / 2
    found = find_crossings(held(parts), points, targets)
    for curve, target, point, share in zip(curves, targets, *found, strict=True):
        assert point == max([k for k in range(points) if curve[k] <= target], default=0)
        if curve[0] <= target < curve[-1]:
            reached = curve[point] + share * (curve[point + 1] - curve[point])
            assert reached == pytest.approx(target)
        else:
            assert share == 0


@pytest.mark.parametrize("drivers", [0, 1000])
def test_a_sample_arrives_unchanged_and_its_counts_take_fewer_bytes(drivers):
    rng, sizes = np.random.default_rng(0), []
    counts = np.where(rng.random((20, drivers)) < 0.1, np.nan, rng.poisson(9, (20, drivers)))
    others = rng.random(drivers), rng.random(drivers, np.float32), np.full(drivers, 1e300)
    values = np.vstack([others[0], counts, *others[1:], np.full(drivers, 2049.0)])

    class Measuring(Pool):
        def run(self, call, changes):
            sizes.append(len(pickle.dumps(answers := super().run(call, changes))))
            return answers

    ((number, drawn),) = gather_sample(held([values], Measuring), lambda own: (7, Drawn("a", own)))
    assert (number, drawn.name) == (7, "a")
    np.testing.assert_array_equal(drawn.values, values, strict=True)
    assert sizes[-1] < 1000 + 0.4 * values.nbytes
