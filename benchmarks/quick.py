"""A first look, in a few minutes: one seed of five worlds, and the time of a whole job."""

from benchmarks import speed, truth
from benchmarks.bench import Bench, targets
from benchmarks.judging import judge_books, show

_WORLDS = ("plain", "segments", "half real", "gaming", "placebo")


def measure(bench: Bench) -> None:
    runs = judge_books(bench, dict.fromkeys(_WORLDS, 1), truth.DRIVERS, with_analyst=True)
    show(runs, truth.LEAST_SHARES)
    targets([speed.against_the_script(bench, *speed.SMALL_BOOK)])
