"""A first look, in a few minutes: one seed of each world, and the time of a whole job."""

import pandas as pd

from benchmarks import truth, whole_job
from benchmarks.bench import Bench, targets


def measure(bench: Bench) -> None:
    targets(whole_job.against_the_script(bench, {100_000: 4}))
    worlds = ("plain", "segments", "saturating", "gaming", "placebo")
    found = bench.map(truth.judged, [(world, 50_000, 0, {}) for world in worlds])
    rows = pd.DataFrame(found).eval("held = low <= gain <= high")
    truth.show({world: rows[k : k + 1] for k, world in enumerate(worlds)})
