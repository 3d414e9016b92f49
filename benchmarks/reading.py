"""Reading clean files, against pyarrow alone; and the time that `--help` takes."""

import subprocess
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet

from benchmarks.bench import Bench, Row, median_seconds, table
from tests import portfolios, servers
from ubi_ray.tables import schema
from ubi_ray.tables.layout import Choices, open_table
from ubi_ray.tables.source import Source
from ubi_ray.tables.staging import Receipt, Staged
from ubi_ray.tables.storage import Location


def measure(bench: Bench) -> None:
    table(
        [
            "1,000,000 drivers",
            "pyarrow alone",
            "Read and checked",
            "Also regrouped and copied into the run",
        ],
        _files(bench),
    )
    ask = partial(
        subprocess.run, [servers.BIN / "ubi-ray", "--help"], capture_output=True, check=True
    )
    print(f"\n`ubi-ray --help` takes {median_seconds(ask):.2f} s.")


def _files(bench: Bench) -> Iterator[Row]:
    drivers = pyarrow.table(portfolios.drivers(1_000_000))
    forms = {
        "CSV": (
            pyarrow.csv.write_csv,
            partial(pyarrow.csv.read_csv, read_options=pyarrow.csv.ReadOptions(use_threads=False)),
        ),
        "Parquet": (
            pyarrow.parquet.write_table,
            partial(pyarrow.parquet.read_table, use_threads=False),
        ),
    }
    for name, (write, read) in forms.items():
        write(drivers, file := bench.folder / name)
        theirs, checked = (median_seconds(partial(each, file)) for each in (read, _read_and_check))
        whole = bench.median("read", "optimize", file, budget=0, horizon=1)[0]
        yield name, f"{theirs:.2f} s", *(f"{ours / theirs:.1f} times" for ours in (checked, whole))


def _read_and_check(file: Path) -> None:
    opened = open_table(Source.at(Location.of(file)), schema.DRIVERS, Choices())
    staged, receipt = Staged(*opened, Location.of(file.parent), 1), Receipt()
    for piece in range(len(opened.pieces)):
        deque(staged.checked(piece, receipt), 0)
