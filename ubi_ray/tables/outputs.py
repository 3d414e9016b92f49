"""Write and read result tables, which are folders of numbered Parquet files called parts."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from ubi_ray.tables.storage import Location


def part(folder: Location, number: int) -> Location:
    """Return the location of a folder's part with this number."""
    return folder / f"part-{number:05}.parquet"


def with_columns(table: pa.Table, columns: Mapping[str, Any]) -> pa.Table:
    """Return a table with more columns after its own. One of the same name replaces its own."""
    return pa.table({**dict(zip(table.column_names, table.columns, strict=True)), **columns})


def write_part(folder: Location, number: int, tables: Iterable[pa.Table]) -> None:
    """Write `tables` as one part, replacing any earlier one. With no tables, write nothing."""
    with ExitStack() as stack:
        writer = None
        for table in tables:
            if writer is None:
                file = stack.enter_context(part(folder, number).open("wb"))
                labels = [
                    f.name for f in table.schema if f.type == pa.string() and f.name != "driver_id"
                ]
                # Drivers are partitioned by a hash, so statistics would let no reader skip rows.
                writer = stack.enter_context(
                    pq.ParquetWriter(
                        file, table.schema, use_dictionary=labels, write_statistics=False
                    )
                )
            writer.write_table(table, row_group_size=1 << 17)


def read_file(file: Location) -> pa.Table:
    """Return the whole of one Parquet file as a table."""
    return pq.ParquetFile(pa.BufferReader(file.read())).read(use_threads=False)


def read_part(folder: Location, number: int) -> pa.Table:
    return read_file(part(folder, number))


def count_rows(folder: Location, number: int) -> int:
    """Return the number of rows in one part, from its footer."""
    with part(folder, number).open() as stream:
        return int(pq.read_metadata(stream).num_rows)


def read_batches(folder: Location) -> Iterator[pa.Table]:
    """Yield all the rows of a result table in small batches, so that memory stays bounded."""
    for name in folder.files():
        if name.endswith(".parquet"):
            yield from read_file_batches(folder / name)


def read_file_batches(file: Location) -> Iterator[pa.Table]:
    """Yield the rows of one Parquet file in small batches."""
    with file.open() as stream:
        for batch in pq.ParquetFile(stream).iter_batches(1 << 16, use_threads=False):
            yield pa.Table.from_batches([batch])


def write_csv(tables: Iterable[pa.Table], target: Location) -> None:
    """Write `tables` as one CSV file, in which a spreadsheet can take no text for a formula."""
    with target.open("wb") as file:
        for count, table in enumerate(tables):
            columns = [_escape_formulas(c) if c.type == pa.string() else c for c in table.columns]
            names = _escape_formulas(pa.array(table.column_names)).to_pylist()
            options = pa.csv.WriteOptions(include_header=count == 0)
            pa.csv.write_csv(pa.table(columns, names), file, options)


def _escape_formulas(text: pa.Array) -> pa.Array:
    """Return the text with an apostrophe before each cell that could start a formula.

    Plain negative numbers are left as they are.
    """
    risky = pc.match_substring_regex(text, r"^(\s*[=+\-@]|[\t\r])")
    risky = pc.and_not(risky, pc.match_substring_regex(text, r"^-\d+(\.\d+)?$"))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
