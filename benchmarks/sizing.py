"""What each further million drivers takes on Ray, from which a cluster is sized."""

from benchmarks.bench import Bench, table
from benchmarks.whole_job import optimizing, repricing

_WORKERS = 2
_JOBS = {
    "`optimize`": (optimizing, 1_000_000, 10_000_000),
    "`reprice`, 4 periods of 52 columns": (repricing, 250_000, 1_000_000),
}


def measure(bench: Bench) -> None:
    bench.watch("demo --drivers 2000 --workers 0")  # to compile
    rows = []
    for name, (line, few, many) in _JOBS.items():
        small, large = (bench.watch(f"{line(bench, n)} --workers {_WORKERS}") for n in (few, many))
        millions = (many - few) / 1e6
        rows.append(
            [
                name,
                f"{many:,} in {large.seconds:.0f} s and {large.memory:.1f} GB",
                f"{_WORKERS * (large.seconds - small.seconds) / millions:.1f}",
                f"{(large.memory - small.memory) / millions:.2f}",
                f"{small.coordinator:.2f} to {large.coordinator:.2f}",
            ]
        )
    header = ["Job", "Drivers", "CPU-seconds a million", "GB a million", "Coordinator's GB"]
    table(header, rows)
