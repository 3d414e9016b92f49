"""What a user waits for: whole commands, against an analyst's script and the first release."""

import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.bench import Bench, Target, Usage, targets
from benchmarks.insurers import insurer
from tests import portfolios
from ubi_ray.simulation.exports import simulated_history

_FIRST_RELEASE, _MILLION = "36abc9a", 1_000_000


def measure(bench: Bench) -> None:
    targets(against_the_script(bench, {100_000: 4, _MILLION: 2}), _against_the_release(bench))


def against_the_script(bench: Bench, sizes: dict[int, float]) -> Iterator[Target]:
    """With default options, once the kernels are compiled."""
    for count, most in {5000: 0, **sizes}.items():
        own = insurer(bench.insurer, bench.folder, "plain", count, 0)
        own.table().to_parquet(file := bench.folder / "policies.parquet", index=False)
        line = f"reprice {file} --budget 2% --harsh {','.join(own.harsh)}"
        ours = bench.watch(line, memory=False).seconds
        if most and bench.peer:
            began = time.perf_counter()
            subprocess.run([sys.executable, bench.peer, file, bench.folder / "peer"], check=True)
            theirs = time.perf_counter() - began
            measured = f"{ours / theirs:.1f} times ({ours:.1f} s against {theirs:.1f} s)"
            yield (
                f"`reprice` over the script, {count:,}",
                measured,
                f"{most}",
                ours <= most * theirs,
            )
        elif most:
            yield f"`reprice`, {count:,} drivers", f"{ours:.1f} s", "none, without --peer", True


def _against_the_release(bench: Bench) -> Iterator[Target]:
    old = bench.release(_FIRST_RELEASE)

    def race(what: str, line: str, most: float, memory: float = 0) -> Target:
        ours, theirs = (bench.watch(line, package, bool(memory)) for package in (None, old))
        ratio, limit = ours.seconds / theirs.seconds, f"{most}, in {memory} GB" if memory else most
        met = ratio <= most and (not memory or ours.memory <= memory)
        return what, f"{ratio:.2f} ({_shown(ours)} against {_shown(theirs)})", f"{limit}", met

    for package in (None, old):
        bench.watch("demo --drivers 2000 --workers 0", package)  # to compile
    yield race("`demo`", "demo", 0.45)
    yield race("`optimize`, 10,000,000 drivers", optimizing(bench, 10 * _MILLION), 0.6)
    what = "`reprice`, 1,000,000 drivers by 4 periods of 52 columns"
    yield race(what, repricing(bench, _MILLION), 0.3, 5)


def optimizing(bench: Bench, count: int) -> str:
    """The command line for a drivers table, in files of a million."""
    parts = (
        portfolios.drivers(_MILLION, seed=k).assign(driver_id=range(first, first + _MILLION))
        for k, first in enumerate(range(0, count, _MILLION))
    )
    return f"optimize {bench.saved(f'drivers-{count}', parts)} --budget {5 * count}"


def repricing(bench: Bench, count: int) -> str:
    """The command line for the built-in book of 4 periods and 52 columns."""
    parts = (part.to_pandas() for part in simulated_history(count, 4, 0))
    return f"reprice {bench.saved(f'policies-{count}', parts)} --budget 1%"


def _shown(used: Usage) -> str:
    return f"{used.seconds:.1f} s" + (f" and {used.memory:.1f} GB" if used.memory else "")
