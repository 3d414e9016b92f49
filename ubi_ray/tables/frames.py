"""Make a source of an in-memory table, usually by writing Parquet files that workers can read.

The table may be a pandas DataFrame, or any object that exports an Arrow stream, as Polars does.
"""

import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ubi_ray.tables import limits
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.storage import Location
from ubi_ray.tables.text_files import Batch


def spooled(frame: Any, name: str, location: Location) -> Source:
    """Write `frame` as Parquet parts under `location`, and return them as a source called `name`.

    Each part records how many rows come before it, so that messages number rows as the frame does.
    The files are stamped with a checksum of the content, so that a resumed run can tell that it was
    given the same frame.
    """
    digest = done = 0
    for table in _parts(frame):
        buffer = pa.BufferOutputStream()
        pq.write_table(table.replace_schema_metadata({"rows_before": str(done)}), buffer)
        content = buffer.getvalue().to_pybytes()
        digest = zlib.crc32(content, digest)
        (location / f"{done:012}.parquet").write(content)
        done += len(table)
    files = Source.at(location, name=name).files
    return Source(name, tuple(file._replace(stamp=str(digest)) for file in files))


@dataclass(frozen=True, kw_only=True)
class _InMemory(Source):
    """A table that is read where it is, as one piece."""

    tables: tuple[pa.Table, ...]

    def name_of(self, piece: Piece) -> str:
        return self.name

    def pieces(self) -> list[Piece]:
        return [Piece(0, sum(table.nbytes for table in self.tables), (0,))]

    def batches(
        self, piece: Piece, findings: Findings, whole: bool = False, only: Collection[str] = ()
    ) -> Iterator[Batch]:
        done = 0
        for table in self.tables:
            columns = [column.combine_chunks() for column in table.columns]
            yield Batch(table.column_names, columns, done + 1 + np.arange(len(table)))
            done += len(table)


def in_memory(frame: Any, name: str) -> Source:
    """Return a source called `name` that only this process can read, and that writes nothing."""
    return _InMemory(name, (), tables=tuple(_parts(frame)))


def _parts(frame: Any) -> Iterator[pa.Table]:
    """Yield a table of any kind in parts."""
    return _from_pandas(frame) if hasattr(frame, "iloc") else _from_arrow(frame)


def _starts(rows: int, width: int) -> range:
    """Return the first row of each part. The range's step is the number of rows in a part."""
    return range(0, max(rows, 1), max(1, limits.BATCH_CELLS // max(1, width)))


def _from_pandas(frame: Any) -> Iterator[pa.Table]:
    """Yield a DataFrame in parts. A named index becomes columns, unless its name is taken."""
    named_index = any(level is not None for level in frame.index.names)
    for start in (starts := _starts(*frame.shape)):
        rows = frame.iloc[start : start + starts.step]
        if named_index and not set(frame.index.names) & set(frame.columns):
            rows = rows.reset_index()
        columns = [_to_arrow(rows.iloc[:, k]) for k in range(rows.shape[1])]
        yield pa.table(columns, list(map(str, rows.columns)))


def _to_arrow(column: Any) -> pa.Array:
    """Return a pandas column as an Arrow array, or as text if Arrow has no type for it."""
    if str(column.dtype).startswith("period"):
        column = column.astype("string")
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types, or whole numbers past 64 bits
        return pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)


def _from_arrow(frame: Any) -> Iterator[pa.Table]:
    """Yield, in parts, a table that exports an Arrow stream."""
    whole = pa.RecordBatchReader.from_stream(frame).read_all()
    for start in (starts := _starts(*whole.shape)):
        rows = whole.slice(start, starts.step)
        yield pa.table([_storable(column) for column in rows.columns], rows.column_names)


def _storable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the column with any string views cast to plain strings.

    Polars exports its text as views, which few of Arrow's functions accept.
    """
    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        texts = [chunk.dictionary.cast(pa.string()).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array(texts, pa.string())
    return column.cast(pa.string()) if pa.types.is_string_view(column.type) else column
