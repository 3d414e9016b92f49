"""Read a Parquet file in batches, fetching from S3 little more than the caller consumes."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from ubi_ray.errors import InputError
from ubi_ray.tables import limits
from ubi_ray.tables.ranges import RangedFile
from ubi_ray.tables.schema import key
from ubi_ray.tables.text_files import Batch

# The most rows in a batch when only the start of a file is wanted. It is the usual length of a
# Parquet page, which is the least that can be read.
_SAMPLE_ROWS = 20_000
_SAMPLE_BUFFER = 1 << 14  # bytes of each column that are buffered at a time in that case


def read_parquet(
    stream: Any,
    name: str,
    groups: tuple[int, ...] | None,
    rows_before: int,
    whole: bool,
    only: Collection[str],
) -> Iterator[Batch]:
    """Yield batches from the row groups `groups`, or from all of them if that is None.

    Rows are numbered from `rows_before + 1`. `whole` says that the caller will take every batch, so
    all are fetched at once. Otherwise batches are small and are fetched as they are needed. If
    `only` names any columns, no others are read. `name` is the file's name in error messages.
    """
    file = pq.ParquetFile(stream, pre_buffer=False, buffer_size=0 if whole else _SAMPLE_BUFFER)
    if (width := len(file.schema_arrow)) > limits.COLUMNS:
        raise InputError(f"{name}: has {width:,} columns; the limit is {limits.COLUMNS:,}.")
    size, done, fetched = limits.BATCH_CELLS // max(width, 1), 0, 0.0
    wanted = set(map(key, only))
    columns = [each for each in file.schema_arrow.names if key(each) in wanted] if only else None
    batches = file.iter_batches(
        size if whole else min(size, _SAMPLE_ROWS), groups, columns, use_threads=False
    )
    while True:
        if isinstance(stream, RangedFile) and done >= fetched:
            fetched = np.inf if whole else max(2 * done, _SAMPLE_ROWS)
            stream.prefetch(_spans(file.metadata, groups or (), columns, fetched))
        if (batch := next(batches, None)) is None:
            return
        rows = rows_before + np.arange(done, done + len(batch)) + 1
        yield Batch(batch.schema.names, batch.columns, rows)
        done += len(batch)


def _spans(
    footer: Any, groups: tuple[int, ...], names: list[str] | None, rows: float
) -> Iterator[tuple[int, int]]:
    """Yield the estimated (start, end) byte ranges that hold the first `rows` rows of `groups`.

    There is one range for each row group and each column in `names`, or every column if that is
    None.
    """
    for group in map(footer.row_group, groups):
        if rows <= 0:
            return
        share = 1.25 * rows / max(group.num_rows, 1)  # pages differ in size
        for column in map(group.column, range(group.num_columns)):
            if names is not None and column.path_in_schema not in names:
                continue
            start = column.dictionary_page_offset or column.data_page_offset
            pages, end = column.data_page_offset, start + column.total_compressed_size
            yield start, int(min(end, pages + share * max(end - pages, 1) + 2 * _SAMPLE_BUFFER))
        rows -= group.num_rows
