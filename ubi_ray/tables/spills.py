"""The files through which rows are shuffled into buckets: few, large, and read by byte range.

- To *deal* rows is to partition them by bucket.
- A *band* is a run of consecutive buckets. A `range` of bands holds the first bucket of each, so
  its step is a band's width.
- A *spill* is one file of dealt rows. It has a *section* for each band.
- The *bulk* is the columns that few readers want, such as features. It is stored at the end of each
  section, so that it can be skipped.

Rows are first dealt to at most FAN_OUT bands, so that the number of requests to read them grows
with the size of the data, and not with spills times buckets. If there are more buckets than that,
each band is then dealt again to its own buckets, about a spill's worth at a time.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Ints
from ubi_ray.tables.storage import Location

FAN_OUT = 64  # the most bands in the first round of dealing
SPILL_BYTES = 1 << 27  # rows are held in memory until they reach this size, and then written


class Spill(NamedTuple):
    """A spill file, and the index by which its sections are found."""

    file: Location
    bands: range  # the first bucket of each section
    # Byte offsets: section k starts at edges[2k], its bulk at edges[2k + 1], and it ends at
    # edges[2k + 2]. Every shard is sent these, and short tuples pickle smaller than arrays.
    edges: tuple[int, ...]
    sizes: tuple[int, ...]  # of each section, in bytes once unpacked


class Section(NamedTuple):
    """One band's rows in one spill, as two Arrow IPC streams: the main columns, then the bulk.

    `start`, `bulk` and `end` are byte offsets in the file, and `size` is in bytes once unpacked.
    """

    file: Location
    start: int
    bulk: int
    end: int
    size: int

    def read(self, with_bulk: bool) -> pa.Table:
        """Return the section's rows in one read, with the bulk columns only if `with_bulk`."""
        content = pa.py_buffer(self.file.read(self.start, self.end if with_bulk else self.bulk))
        options = pa.ipc.IpcReadOptions(use_threads=False)
        streams = filter(
            len, (content[: self.bulk - self.start], content[self.bulk - self.start :])
        )
        tables = [pa.ipc.open_stream(each, options=options).read_all() for each in streams]
        return pa.table({name: each[name] for each in tables for name in each.column_names})


def first_bands(buckets: int, most: int = 0) -> range:
    """Return the bands for the first round, which cover every bucket: at `most`, or FAN_OUT."""
    return range(0, buckets, -(-buckets // (most or FAN_OUT)))


def deal(
    rows: Iterable[tuple[pa.Table, Ints]], bands: range, bulk: Sequence[str], stem: Location
) -> list[Spill]:
    """Partition rows into `bands`, write them as spills, and return those.

    `rows` yields tables, each with the bucket number of every row. `bulk` names the bulk columns.
    The files are called `stem-0`, `stem-1` and so on. Within a band, rows keep their order.
    """
    spills: list[Spill] = []
    held: list[list[pa.Table]] = [[] for _ in bands]
    size = 0

    def spill() -> None:
        spills.append(_write_spill(held, bands, bulk, stem.parent / f"{stem.name}-{len(spills)}"))

    for table, buckets in rows:
        if size >= SPILL_BYTES:
            spill()
            held, size = [[] for _ in bands], 0
        places = ((buckets - bands.start) // bands.step).astype(np.uint16)
        counts = np.bincount(places, minlength=len(bands))
        table = table.take(np.argsort(places, kind="stable")) if len(bands) > 1 else table
        for slices, end, count in zip(held, np.cumsum(counts), counts, strict=True):
            slices += [table.slice(end - count, count)] if count else []
        size += table.nbytes
    if size:
        spill()
    return spills


def _write_spill(
    held: list[list[pa.Table]], bands: range, bulk: Sequence[str], file: Location
) -> Spill:
    """Write one spill and return its index. `held` has a list of tables for each band."""
    # The main columns are read many times, which from a local disk is quicker uncompressed.
    compressions = None if file.is_local else "lz4", "lz4"
    edges, sizes = np.zeros(2 * len(bands) + 1, np.int64), np.zeros(len(bands), np.int64)
    with file.open("wb") as stream:
        for place, slices in enumerate(held):
            if not slices:
                continue
            table = pa.concat_tables(slices)
            sizes[place] = table.nbytes
            for edge, part in enumerate((table.drop_columns(bulk), table.select(bulk)), 1):
                options = pa.ipc.IpcWriteOptions(
                    compression=compressions[edge - 1], use_threads=False
                )
                if part.num_columns:
                    with pa.ipc.new_stream(stream, part.schema, options=options) as writer:
                        writer.write(part)
                edges[2 * place + edge] = stream.tell()
    return Spill(file, bands, tuple(np.maximum.accumulate(edges).tolist()), tuple(sizes.tolist()))


def sections(spills: Iterable[Spill], bucket: int) -> Iterator[Section]:
    """Yield from each spill the section of the band that starts at `bucket`, unless it is empty."""
    for file, bands, edges, sizes in spills:
        if bucket in bands and sizes[place := bands.index(bucket)]:
            start, bulk, end = edges[2 * place : 2 * place + 3]
            yield Section(file, start, bulk, end, sizes[place])


def loads(spills: Sequence[Spill], bands: range) -> Iterator[tuple[range, list[Section]]]:
    """Yield the tasks of the second round of dealing, each about a spill's worth of rows.

    A task is the range of one band's buckets, and some consecutive sections of that band.
    """
    for first in bands:
        found = list(sections(spills, first))
        turns = np.cumsum([0, *(each.size for each in found)]) // SPILL_BYTES
        for _, load in itertools.groupby(zip(turns, found, strict=False), lambda pair: pair[0]):
            yield range(first, min(first + bands.step, bands.stop)), [each for _, each in load]
