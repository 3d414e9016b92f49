"""What a user waits for: the demo, the largest jobs against the first release, and a rate card."""

from collections.abc import Iterator
from functools import partial

from benchmarks.bench import Bench, Rivals, Target, Usage, side_by_side, table, targets
from benchmarks.insurer.discounts import FEATURES
from benchmarks.speed import repricing_the_insurer
from tests import portfolios
from ubi_ray.simulation.exports import simulated_history

_FIRST_RELEASE, _MILLION = "36abc9a", 1_000_000
_COMPILING = "demo --drivers 2000 --workers 0"


def measure(bench: Bench) -> None:
    bench.seconds(_COMPILING)
    lines = ("demo", "demo --workers 0")
    table(["Command", "Time"], ((f"`{line}`", f"{bench.seconds(line):.0f} s") for line in lines))
    targets(_against_the_release(bench), _with_a_card(bench, _MILLION))


def _with_a_card(bench: Bench, drivers: int) -> Iterator[Target]:
    def rivals(count: int) -> Rivals:
        line = repricing_the_insurer(bench, count)
        with_card = f"{line} --rate-by {','.join(FEATURES)}"
        return partial(bench.seconds, with_card), partial(bench.seconds, line)

    what = f"`reprice` with a card over without, {drivers:,} drivers"
    yield side_by_side(what, rivals(drivers), rivals(5000), 1.25)


def _against_the_release(bench: Bench) -> Iterator[Target]:
    old = bench.release(_FIRST_RELEASE)

    def race(what: str, line: str, most: float, memory: float = 0) -> Target:
        ours, theirs = (bench.watch(line, package, bool(memory)) for package in (None, old))
        ratio, limit = ours.seconds / theirs.seconds, f"{most}, in {memory} GB" if memory else most
        met = ratio <= most and (not memory or ours.memory <= memory)
        measured = f"{ratio:.2f} ({_shown(ours)} against {_shown(theirs)})"
        return f"{what}, over release `{_FIRST_RELEASE}`", measured, f"at most {limit}", met

    bench.seconds(f"{_COMPILING} --out old-demo", old)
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
