"""Requests and bytes on S3, from a real server behind a proxy that counts and delays them."""

import io
import math
import time
from collections.abc import Iterable, Iterator
from typing import Any

import boto3
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.bench import Bench, Row, Target, table, targets
from tests import portfolios, servers, shards
from ubi_ray.simulation.exports import simulated_history
from ubi_ray.tables.storage import Location

_DRIVERS, _PERIODS = 100_000, 4
_DELAY = 0.03  # seconds
_OPEN_FILES = 1024
_BUCKETS_A_FILE, _ROWS_A_BUCKET = 250, 40


def measure(bench: Bench) -> None:
    history = pa.concat_tables(simulated_history(_DRIVERS, _PERIODS, 0))
    delay = 0.0
    with (
        servers.s3_server() as server,
        servers.relaying(server, lambda *_: time.sleep(delay)) as (proxy, served),
    ):
        boto3.client("s3", endpoint_url=server).create_bucket(Bucket="motor")
        store = Location.of("s3://motor", proxy)
        rows = [*_input_bytes(bench, store, served, history), _staging(bench, store, served)]

        def costs(command: str, name: str) -> tuple[float, list[Any]]:
            served.clear()
            began, out = time.perf_counter(), f"{store}/{command}-{delay}"
            bench.run(command, f"{store}/{name}", budget="1%", out=out, s3_endpoint=proxy)
            seconds = time.perf_counter() - began
            # Notes of progress go by the clock, and not by the data.
            return seconds, [request for request in served if "/progress-" not in request.key]

        # A small run first, so that neither of the timed ones imports or compiles.
        bench.run("reprice", next(simulated_history(2000, _PERIODS, 0)), budget="1%")
        (store / "drivers").write(portfolios.drivers(10 * _DRIVERS).to_parquet(index=False))
        optimizing = costs("optimize", "drivers")[1]
        quick, repricing = costs("reprice", "Parquet")
        delay = _DELAY
        slow, delayed = costs("reprice", "Parquet")
    what = f"`reprice`, {_DRIVERS:,} drivers, with {_DELAY * 1000:.0f} ms added to each request"
    measured = (
        f"{slow / quick:.2f} times the time ({quick:.1f} s to {slow:.1f} s), "
        f"in {_round_trips(delayed)} round trips"
    )
    targets(rows, [(what, measured, "at most 1.5", slow <= 1.5 * quick)])
    table(
        [
            "In one process",
            "Requests",
            "Of which writes",
            "GB read a million",
            "GB written a million",
        ],
        [
            _traffic("`optimize`", optimizing, 10 * _DRIVERS),
            _traffic(f"`reprice`, {_PERIODS} periods of 52 columns", repricing, _DRIVERS),
        ],
    )


def _input_bytes(
    bench: Bench, store: Location, served: list[Any], history: pa.Table
) -> Iterator[Target]:
    """The shards share nothing with the coordinator, as on a cluster."""
    for name, write in {"Parquet": pq.write_table, "CSV": pa.csv.write_csv}.items():
        write(history, content := io.BytesIO())
        (store / name).write(content.getvalue())
        served.clear()
        opened, size = shards.opened(store / name), content.getbuffer().nbytes
        sample = sum(request.received for request in served) / size
        shards.staged(opened, Location.of(bench.folder / name), shards=2)
        whole = sum(request.received for request in served) / size
        measured = f"{whole:.2f} times its size, of which the coordinator {sample:.2f}"
        yield f"Bytes read of {size / 1e6:.0f} MB of {name}", measured, "at most 1.5", whole <= 1.5


def _staging(bench: Bench, store: Location, served: list[Any]) -> Target:
    """Rows, files and buckets grow together. Real buckets are too large for one machine."""
    requests = []
    for buckets in (500, 2000):
        count, policies = (
            buckets // _BUCKETS_A_FILE,
            portfolios.policies(buckets * _ROWS_A_BUCKET)[0],
        )
        parts = bench.saved(str(buckets), (policies[k::count] for k in range(count)))
        opened = shards.opened(Location.of(parts))
        served.clear()
        for work in (Location.of(bench.folder), store):  # it is a disk that uses up open files
            with shards.open_files_limited(_OPEN_FILES):
                staged = shards.staged(opened, work, buckets)
                found = sum(map(len, work.each(staged.read, range(buckets))))
            if found != len(policies):
                raise RuntimeError(f"{found:,} of {len(policies):,} rows came back from {work}")
        requests.append(len(served))
    small, large = requests
    return (
        f"Requests to stage and read 2,000 small buckets, within {_OPEN_FILES:,} open files",
        f"{large:,}, which is {large / small:.1f} times those for a quarter of the data",
        "at most 4.4",
        large <= 4.4 * small,
    )


def _round_trips(requests: Iterable[Any]) -> int:
    """The longest chain of requests in which each began after the one before had ended."""
    count, free = 0, -math.inf
    for request in sorted(requests, key=lambda request: request.ended):
        if request.began >= free:
            count, free = count + 1, request.ended
    return count


def _traffic(what: str, requests: list[Any], drivers: int) -> Row:
    writes = sum(request.method in ("PUT", "POST") for request in requests)
    moved = (sum(getattr(each, way) for each in requests) for way in ("received", "sent"))
    return (
        f"{what}, {drivers:,} drivers",
        len(requests),
        writes,
        *(f"{size / drivers / 1e3:.2f}" for size in moved),
    )
