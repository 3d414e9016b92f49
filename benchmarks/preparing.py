"""`prepare` against DuckDB, with ten times the trips, and the widest tables that are allowed."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from benchmarks.bench import Bench, Row, Target, slowdown, table, targets
from tests import dated, portfolios, servers

_DRIVERS, _TRIPS_A_YEAR = 100_000, 320
_DATES = f"--period quarter --as-of {dated.AS_OF:%Y-%m-%d}"
_TABLES = f"policies.csv --claims claims.csv --trips trips {_DATES}"
_QUERY = """
    select driver_id, date_trunc('quarter', start_time), sum(distance), sum(brakes)
    from (select distinct * from read_parquet($files)) group by all
"""


def measure(bench: Bench) -> None:
    book = dated.book(_DRIVERS)
    book.policies.to_csv(bench.folder / "policies.csv", index=False)
    book.claims.to_csv(bench.folder / "claims.csv", index=False)
    targets(_trips(bench, book))
    table(["At a limit", "Time", "Over the same with a tenth as many"], _limits(bench))


def _write_trips(bench: Bench, book: dated.Book, yearly: int) -> Path:
    shutil.rmtree(bench.folder / "trips", ignore_errors=True)
    return bench.saved("trips", dated.trips(book, yearly, drivers_a_part=1_600_000 // yearly))


def _trips(bench: Bench, book: dated.Book) -> Iterator[Target]:
    files = {"files": f"{_write_trips(bench, book, _TRIPS_A_YEAR)}/*"}
    count = sum(pq.read_metadata(file).num_rows for file in (bench.folder / "trips").iterdir())
    ways = {"in one process": "--workers 0", "on Ray": "--workers 2"}

    def against_duckdb(name: str, flag: str) -> tuple[float, Target]:
        pairs = [(bench.seconds(f"prepare {_TABLES} {flag}"), _duckdb(files)) for _ in range(3)]
        ours, theirs = np.median(pairs, axis=0)
        measured = f"{ours / theirs:.1f} times DuckDB's ({ours:.1f} s and {theirs:.1f} s)"
        what = f"Time for {count:,} trips, {name}"
        return ours, (what, measured, "at most 2", ours <= 2 * theirs)

    bench.watch(f"prepare {_TABLES} --workers 0", memory=False)  # which compiles its kernels
    small = {}
    for name, flag in ways.items():
        seconds, target = against_duckdb(name, flag)
        small[name] = seconds, (memory := bench.watch(f"prepare {_TABLES} {flag}").memory)
        yield target
        yield f"Memory, {name}", f"{memory:.2f} GB", "at most 2 GB", memory <= 2
    with servers.small_cluster() as cluster:
        yield against_duckdb("on a running Ray", f"--workers 2 --address {cluster.address}")[1]
    yield _priced(bench, book)
    _write_trips(bench, book, 10 * _TRIPS_A_YEAR)
    for name, flag in ways.items():
        seconds = bench.seconds(f"prepare {_TABLES} {flag}")
        yield f"Ten times the trips, {name}", *slowdown(small[name][0], seconds)
        ratio = bench.watch(f"prepare {_TABLES} {flag}").memory / small[name][1]
        yield f"Their memory, {name}", f"{ratio:.2f} times", "at most 1.5", ratio <= 1.5


def _duckdb(files: dict[str, str]) -> float:
    """Return the seconds that DuckDB takes to drop repeated trips and sum the rest."""
    began = time.perf_counter()
    with duckdb.connect() as connection:
        connection.sql(_QUERY, params=files).to_arrow_table()
    return time.perf_counter() - began


def _priced(bench: Bench, book: dated.Book) -> Target:
    bench.watch(f"reprice {_TABLES} --budget 2% --assume-response 1.25", memory=False)
    drivers = pd.read_parquet(bench.folder / "run/drivers")
    ratio = drivers.baseline_probability @ drivers.baseline_severity / book.expected_claims(0.25)
    are_right = set(drivers.driver_id) == book.in_force
    measured = f"{ratio:.3f} times the truth, for {'just' if are_right else 'not'} those in force"
    return (
        "Expected claims from `reprice`",
        measured,
        "within 8%",
        are_right and abs(ratio - 1) < 0.08,
    )


def _limits(bench: Bench) -> Iterator[Row]:
    rng, rows = np.random.default_rng(0), 1500
    claims = rng.poisson(0.2, rows)
    roles = {
        "driver_id": range(rows),
        "premium": 500,
        "claim_count": claims,
        "amount": 900 * claims,
    }
    features = pd.DataFrame(rng.normal(size=(rows, 1996)).round(3)).add_prefix("x")
    drivers = portfolios.drivers(20_000, risky=True)
    ranks = drivers.probability.rank(method="first").astype(int) - 1
    cases = {
        "`reprice`, 2,000 columns by 1,500 rows": (
            "reprice wide.csv --assume-response 1.25",
            [pd.DataFrame(roles).join(features.iloc[:, :count]) for count in (1996, 196)],
        ),
        "`optimize --by-segment`, 2,000 segments of 20,000 drivers": (
            "optimize wide.csv --by-segment",
            [drivers.assign(segment=ranks // size) for size in (10, 100)],
        ),
    }
    for name, (line, tables) in cases.items():
        seconds = []
        for each in tables:
            each.to_csv(bench.folder / "wide.csv", index=False)
            seconds.append(bench.seconds(f"{line} --budget 2%"))
        yield name, f"{seconds[0]:.0f} s", f"{seconds[0] / seconds[1]:.1f} times"
