"""Result tables: folders of Parquet parts, and their CSV copies."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from ubi_ray.tables.storage import Location


def part(folder: Location, number: int) -> Location:
    return folder / f"part-{number:05}.parquet"


def write_part(folder: Location, number: int, tables: Iterable[pa.Table]) -> None:
    """Write one part, if there are any tables. Writing it again replaces it."""
    with ExitStack() as stack:
        writer = None
        for table in tables:
            if writer is None:
                file = stack.enter_context(part(folder, number).open("wb"))
                labels = [
                    f.name for f in table.schema if f.type == pa.string() and f.name != "driver_id"
                ]
                # Drivers are dealt by a hash, so no reader could skip a row group by its range.
                writer = stack.enter_context(
                    pq.ParquetWriter(
                        file, table.schema, use_dictionary=labels, write_statistics=False
                    )
                )
            writer.write_table(table, row_group_size=1 << 17)


def read_file(file: Location) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(file.read())).read(use_threads=False)


def read_part(folder: Location, number: int) -> pa.Table:
    return read_file(part(folder, number))


def read_batches(folder: Location) -> Iterator[pa.Table]:
    """A whole result table, in bounded memory."""
    for name in folder.files():
        if name.endswith(".parquet"):
            with (folder / name).open() as file:
                for batch in pq.ParquetFile(file).iter_batches(1 << 16, use_threads=False):
                    yield pa.Table.from_batches([batch])


def write_csv(tables: Iterable[pa.Table], target: Location) -> None:
    """One CSV file, in which no text can be taken for a formula by a spreadsheet."""
    with target.open("wb") as file:
        for count, table in enumerate(tables):
            columns = [_escape_formulas(c) if c.type == pa.string() else c for c in table.columns]
            names = _escape_formulas(pa.array(table.column_names)).to_pylist()
            options = pa.csv.WriteOptions(include_header=count == 0)
            pa.csv.write_csv(pa.table(columns, names), file, options)


def _escape_formulas(text: pa.Array) -> pa.Array:
    risky = pc.match_substring_regex(text, r"^(\s*[=+\-@]|[\t\r])")
    risky = pc.and_not(risky, pc.match_substring_regex(text, r"^-\d+(\.\d+)?$"))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
