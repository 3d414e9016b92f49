"""Whole commands with default options, side by side with an analyst's script or a release."""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks import analyst
from benchmarks.bench import Bench, Rivals, Target, side_by_side, targets
from benchmarks.insurer.books import BOOKS
from benchmarks.insurer.discounts import HARSH

_RELEASE, _WARM_UP = "ee1959b", 5000
SMALL_BOOK, _LARGE_BOOK = (100_000, 2.5), (1_000_000, 0.9)  # drivers, and the target ratio


def measure(bench: Bench) -> None:
    races = (
        partial(against_the_script, bench, *SMALL_BOOK),
        partial(against_the_script, bench, *_LARGE_BOOK),
        partial(_against_the_release, bench, 100_000, 0.6),
    )
    targets(race() for race in races)


def against_the_script(bench: Bench, drivers: int, most: float) -> Target:
    script = bench.peer or Path(analyst.__file__)

    def rivals(count: int) -> Rivals:
        line = repricing_the_insurer(bench, count)
        command = [sys.executable, str(script), line.split()[1], "analyst.parquet"]
        return partial(bench.seconds, line), partial(_seconds, command, bench.folder)

    whose = f"`{script.name}`" if bench.peer else "the analyst's script"
    what = f"`reprice` over {whose}, {drivers:,} drivers"
    return side_by_side(what, rivals(drivers), rivals(_WARM_UP), most)


def repricing_the_insurer(bench: Bench, drivers: int) -> str:
    """The command line for the book in which all respond, of 3 periods and 5 features."""
    file = f"insurer-{drivers}.parquet"
    BOOKS["plain"].world(drivers, 0).table().to_parquet(bench.folder / file, index=False)
    return f"reprice {file} --budget 2% --harsh {','.join(HARSH)}"


def _seconds(command: list[str], folder: Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began


def _against_the_release(bench: Bench, drivers: int, most: float) -> Target:
    old = bench.release(_RELEASE)

    def rivals(count: int) -> Rivals:
        line = f"simulate --drivers {count} --policies adaptive"
        return (
            partial(bench.seconds, f"{line} --out ours"),
            partial(bench.seconds, f"{line} --out theirs", old),
        )

    what = f"`simulate --policies adaptive` over release `{_RELEASE}`, {drivers:,} drivers"
    return side_by_side(what, rivals(drivers), rivals(_WARM_UP), most)
