"""Reading clean files, against pyarrow alone; and the time that `--help` takes."""

import subprocess
import timeit
from collections.abc import Iterator
from functools import partial

import pyarrow.csv
import pyarrow.parquet

from benchmarks.bench import Bench, Row, table
from tests import portfolios, servers


def measure(bench: Bench) -> None:
    table(["1,000,000 drivers", "Ours", "pyarrow's", "Ratio"], _files(bench))
    ask = partial(subprocess.run, [servers.BIN / "ubi-ray", "--help"], capture_output=True, check=True)
    print(f"\n`ubi-ray --help` takes {sorted(timeit.repeat(ask, number=1))[2]:.2f} s.")


def _files(bench: Bench) -> Iterator[Row]:
    drivers = pyarrow.table(portfolios.drivers(1_000_000))
    forms = {
        "CSV": (pyarrow.csv.write_csv, partial(pyarrow.csv.read_csv, read_options=pyarrow.csv.ReadOptions(use_threads=False))),
        "Parquet": (pyarrow.parquet.write_table, partial(pyarrow.parquet.read_table, use_threads=False)),
    }
    for name, (write, read) in forms.items():
        write(drivers, file := bench.folder / name)
        ours = bench.median("read", "optimize", file, budget=0, horizon=1)[0]
        theirs = sorted(timeit.repeat(partial(read, file), number=1))[2]
        yield name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}"
