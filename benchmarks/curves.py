"""The solver under saturation, habituation and lapses, against its time on a straight line."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Target, targets
from tests import oracle, portfolios


def measure(bench: Bench) -> None:
    targets(_times(bench), _all_together(bench), _real_rate(bench))


def _times(bench: Bench) -> Iterator[Target]:
    cases = {"saturation": (100_000, 10.0, 5), "lapse": (1_000_000, 0.2, 1.3)}
    for column, (count, value, most) in cases.items():
        drivers = portfolios.drivers(count)
        tables = {"straight": drivers, "other": drivers.assign(**{column: value})}
        (straight, _), (seconds, result) = (
            bench.median("optimize", "optimize", bench.saved(name + column, [t]), budget="0.6%")
            for name, t in tables.items()
        )
        ratio = seconds / straight
        measured = f"gap {result.gap:.1e}, {ratio:.2f} times the time ({seconds:.2f} s)"
        met = result.gap <= 1e-4 and ratio <= most
        yield f"A {column} of {value:g}, {count:,} drivers", measured, f"1e-4 and {most}", met


def habituation(bench: Bench) -> Iterator[Target]:
    drivers, own = portfolios.drivers(100_000), np.random.default_rng(0).random(100_000)

    def timed(name: str, **columns: Any) -> tuple[float, Any]:
        table = bench.saved(name, [drivers.assign(**columns)])
        return bench.median("optimize", "optimize", table, budget="0.6%")

    alone, _ = timed("saturation alone", saturation=10.0)
    cases = {"0.1": 0.1, "0.5": 0.5, "0.9": 0.9, "0 to 1 by driver": own}
    for (name, share), saturation in itertools.product(cases.items(), (0.0, 10.0)):
        title = f"A habituation of {name}, a saturation of {saturation:g}"
        seconds, result = timed(title, habituation=share, saturation=saturation)
        ratio = seconds / alone
        measured = f"gap {result.gap:.1e}, {ratio:.2f} times saturation alone ({seconds:.2f} s)"
        yield f"{title}, 100,000 drivers", measured, "1e-4 and 5", result.gap <= 1e-4 and ratio <= 5


def _all_together(bench: Bench) -> Iterator[Target]:
    lapses = np.random.default_rng(0).uniform(0.05, 0.4, 100_000)
    drivers = portfolios.drivers(100_000).assign(saturation=10.0, lapse=lapses, lapse_response=2.5)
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
    yield "Saturation, own lapses and their response, 100,000", measured, "1e-4, and cheaper", met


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
    yield "The lapse rate of `fremotor`", f"{fitted:.2%}", f"{true:.2%}", abs(fitted - true) < 0.01
