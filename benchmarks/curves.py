"""The solver under saturation, habituation, lapses and earned rewards, against its time without."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Target, targets
from tests import oracle, portfolios

_DRIVERS = 100_000


def measure(bench: Bench) -> None:
    targets(
        _times(bench), _habituation(bench), _earned(bench), _all_together(bench), _real_rate(bench)
    )


def _times(bench: Bench) -> Iterator[Target]:
    cases = {"saturation": (_DRIVERS, 10.0, 5), "lapse": (10 * _DRIVERS, 0.2, 1.3)}
    for column, (count, value, most) in cases.items():
        drivers = portfolios.drivers(count)
        straight, _ = _timed(bench, f"no {column}", drivers)
        seconds, result = _timed(bench, column, drivers.assign(**{column: value}))
        ratio = seconds / straight
        measured = f"gap {result.gap:.1e}, {ratio:.2f} times the time ({seconds:.2f} s)"
        met = result.gap <= 1e-4 and ratio <= most
        yield f"A {column} of {value:g}, {count:,} drivers", measured, _target(most), met


def _target(most: float) -> str:
    return f"a gap of 1e-4, in at most {most} times"


def _timed(bench: Bench, name: str, drivers: Any, **options: Any) -> tuple[float, Any]:
    table = bench.saved(name, [drivers])
    return bench.median("optimize", "optimize", table, budget="0.6%", **options)


def _habituation(bench: Bench) -> Iterator[Target]:
    drivers, own = portfolios.drivers(_DRIVERS), np.random.default_rng(0).random(_DRIVERS)
    alone, _ = _timed(bench, "saturation alone", drivers.assign(saturation=10.0))
    cases = {"0.1": 0.1, "0.5": 0.5, "0.9": 0.9, "0 to 1 by driver": own}
    for (name, share), saturation in itertools.product(cases.items(), (0.0, 10.0)):
        title = f"A habituation of {name}, a saturation of {saturation:g}"
        wearing = drivers.assign(habituation=share, saturation=saturation)
        seconds, result = _timed(bench, title, wearing)
        ratio = seconds / alone
        measured = f"gap {result.gap:.1e}, {ratio:.2f} times saturation alone ({seconds:.2f} s)"
        yield title, measured, _target(5), result.gap <= 1e-4 and ratio <= 5


def _earned(bench: Bench) -> Iterator[Target]:
    """Rewards that must be earned, against plain discounts. The oracle replays each plan."""
    rng = np.random.default_rng([0, 1])
    base, slope, lapse = rng.uniform([0.15, 0.3, 0.05], [0.35, 4, 0.4], (_DRIVERS, 3)).T
    cases: dict[str, dict[str, Any]] = {
        "alone": {},
        "with saturation": {"saturation": 10.0},
        "with habituation": {"habituation": 0.3},
        "with lapses": {"lapse": lapse},
        "with lapses and their response": {"lapse": lapse, "lapse_response": 2.5},
    }
    for name, columns in cases.items():
        drivers = portfolios.drivers(_DRIVERS).assign(**columns)
        earners = drivers.assign(earned_base=base, earned_slope=slope)
        plain, _ = _timed(bench, f"plain {name}", drivers, expense_ratio=0.25)
        seconds, result = _timed(bench, f"earned {name}", earners, expense_ratio=0.25)
        oracle.check(result, earners, result.budget, expense_ratio=0.25)
        ratio = seconds / plain
        measured = f"gap {result.gap:.1e}, {ratio:.2f} times plain discounts ({seconds:.2f} s)"
        yield f"Earned rewards, {name}", measured, "a gap of 1e-4", result.gap <= 1e-4


def _all_together(bench: Bench) -> Iterator[Target]:
    lapses = np.random.default_rng(0).uniform(0.05, 0.4, _DRIVERS)
    drivers = portfolios.drivers(_DRIVERS).assign(saturation=10.0, lapse=lapses, lapse_response=2.5)
    result = bench.run("optimize", drivers, budget="2%", expense_ratio=0.25)
    plan = oracle.discounts(result.table("plan"), drivers)
    replayed = oracle.costs(drivers, plan, expense_ratio=0.25).sum()
    # The proven bound, which no standing discounts can beat.
    standing = bench.run(
        "optimize", drivers, budget="2%", expense_ratio=0.25, standing=True
    ).lower_bound
    measured = (
        f"gap {result.gap:.1e} in {result.summary['seconds']['optimize']:.1f} s; "
        f"{1 - replayed / standing:.2%} cheaper than any standing discounts"
    )
    met = result.gap <= 1e-4 and replayed < standing and np.isclose(replayed, result.cost, 1e-9)
    yield "Saturation, own lapses and their response", measured, "a gap of 1e-4, and cheaper", met


def _real_rate(bench: Bench) -> Iterator[Target]:
    if bench.data is None:
        return
    rows = pd.read_csv(file := bench.data / "fremotor.csv.gz")
    first, second = (set(own.IDpol) for _, own in rows.groupby("Year"))
    options = {"column": "premium=PremTot", "assume_response": 1.25, "budget": "2%"}
    fitted, true = (
        bench.run("reprice", file, **options).summary["lapse"],
        len(first - second) / len(first),
    )
    target = f"within a point of {true:.2%}"
    yield "The lapse rate of `fremotor`", f"{fitted:.2%}", target, abs(fitted - true) < 0.01
