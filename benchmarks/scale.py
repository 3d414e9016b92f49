"""Time and memory of whole commands, on two local Ray workers."""

import json
from collections.abc import Iterator

from benchmarks.bench import Bench, Row, table
from tests import portfolios
from ubi_ray.simulation.history import simulated_history

_MILLION = 1_000_000


def measure(bench: Bench) -> None:
    header = [
        "Command",
        "Seconds",
        "Of which solving",
        "Gap",
        "Peak GB, all processes",
        "Coordinator's GB",
    ]
    table(header, _runs(bench))


def _runs(bench: Bench) -> Iterator[Row]:
    for millions in (1, 10):
        parts = (
            portfolios.drivers(_MILLION, seed=k).assign(
                driver_id=range(k * _MILLION, (k + 1) * _MILLION)
            )
            for k in range(millions)
        )
        line = f"optimize {bench.saved(str(millions), parts)} --budget {5 * millions * _MILLION}"
        yield _row(bench, f"`optimize`, {millions * _MILLION:,} drivers", line)
    folder = bench.saved("raw", (part.to_pandas() for part in simulated_history(_MILLION, 4, 0)))
    yield _row(
        bench,
        "`reprice`, 1,000,000 drivers by 4 periods of 52 columns",
        f"reprice {folder} --budget 1%",
    )


def _row(bench: Bench, what: str, line: str) -> Row:
    used = bench.watch(f"{line} --workers 2")
    summary = json.loads((bench.folder / "run/summary.json").read_text())
    solve = f"{summary['seconds']['optimize']:.1f}", f"{summary['gap']:.1e}"
    return what, f"{used.seconds:.0f}", *solve, f"{used.memory:.2f}", f"{used.coordinator:.2f}"
