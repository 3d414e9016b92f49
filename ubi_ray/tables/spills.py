"""Rows on their way to buckets, in few large files that are read by ranges.

A spill is a file of sections, each the rows of one bucket or of a band of buckets. No spill is
dealt to more than FAN_OUT bands, so reading them all takes requests in proportion to their size.
With more buckets than that, the bands are dealt again, a spill's worth at a time.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Ints
from ubi_ray.tables.storage import Location

FAN_OUT = 64
SPILL_BYTES = 1 << 27  # of rows, held in memory until they are written


class Spill(NamedTuple):
    file: Location
    bands: range  # the first bucket of each section
    edges: Ints  # where each section starts, where its bulk does, and at last where all end
    sizes: Ints  # of each section, in bytes once unpacked


class Section(NamedTuple):
    """Two Arrow streams: the columns that every reader wants, then the bulk that few do."""

    file: Location
    start: int
    bulk: int
    end: int
    size: int

    def read(self, with_bulk: bool) -> pa.Table:
        content = pa.py_buffer(self.file.read(self.start, self.end if with_bulk else self.bulk))
        options = pa.ipc.IpcReadOptions(use_threads=False)
        streams = filter(
            len, (content[: self.bulk - self.start], content[self.bulk - self.start :])
        )
        tables = [pa.ipc.open_stream(each, options=options).read_all() for each in streams]
        return pa.table({name: each[name] for each in tables for name in each.column_names})


def first_bands(buckets: int) -> range:
    return range(0, buckets, -(-buckets // FAN_OUT))


def deal(
    rows: Iterable[tuple[pa.Table, Ints]], bands: range, bulk: Sequence[str], stem: Location
) -> list[Spill]:
    """Write tables, given with each row's bucket. A section keeps its rows in their order."""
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
    # The first columns are read again and again, which from a disk is quicker unpacked.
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
    return Spill(file, bands, np.maximum.accumulate(edges), sizes)


def sections(spills: Iterable[Spill], bucket: int) -> Iterator[Section]:
    """Those of a bucket, or of the band that starts with it."""
    for file, bands, edges, sizes in spills:
        if bucket in bands and sizes[place := bands.index(bucket)]:
            start, bulk, end = edges[2 * place : 2 * place + 3].tolist()
            yield Section(file, start, bulk, end, int(sizes[place]))


def loads(spills: Sequence[Spill], bands: range) -> Iterator[tuple[range, list[Section]]]:
    """Each band's buckets, with its sections in order and about a spill's worth at a time."""
    for first in bands:
        found = list(sections(spills, first))
        turns = np.cumsum([0, *(each.size for each in found)]) // SPILL_BYTES
        for _, load in itertools.groupby(zip(turns, found, strict=False), lambda pair: pair[0]):
            yield range(first, min(first + bands.step, bands.stop)), [each for _, each in load]
