"""The paper's four scenarios under `adaptive`: 100,000 simulated drivers, on two workers."""

import time
from collections.abc import Iterator

from benchmarks.bench import Bench, Row, table

# The paper's mean yearly cost in each scenario, in millions, from 12.44 with no programme.
_PAPER, _PAPER_START = {"a": 9.48, "b": 8.57, "c": 8.93, "d": 9.73}, 12.44


def measure(bench: Bench) -> None:
    header = [
        "Scenario",
        "Year 0",
        "Mean yearly cost",
        "Fall",
        "Mean probability",
        "The paper's fall",
        "Seconds",
    ]
    table(header, _full_size(bench))


def _full_size(bench: Bench) -> Iterator[Row]:
    for name, theirs in _PAPER.items():
        began = time.perf_counter()
        result = bench.run(
            "simulate", drivers=100_000, scenario=name, policies="adaptive", workers=2
        )
        found = result.summary["simulation"]["scenarios"]
        own, seconds = found[name]["policies"]["adaptive"], time.perf_counter() - began
        start, cost = own["by_period"]["claims"][0], (own["claims"] + own["rewards"]) / 8
        first, *later = own["by_period"]["mean_probability"]
        costs = f"{start / 1e6:.2f}M", f"{cost / 1e6:.2f}M", f"{1 - cost / start:.1%}"
        falls = f"{first:.4f} to {sum(later) / 8:.4f}", f"{1 - theirs / _PAPER_START:.1%}"
        yield name, *costs, *falls, f"{seconds:.0f}"
