"""A table as the user gave it: its files, split into pieces that can be read apart."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ubi_ray.errors import InputError
from ubi_ray.tables import header, limits
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.storage import Location, reaching
from ubi_ray.tables.text_files import Batch, read_text

if TYPE_CHECKING:
    import pandas as pd

_BATCH_CELLS = 1 << 21
_PIECE_BYTES = 1 << 24


class File(NamedTuple):
    location: Location
    name: str  # for messages
    size: int
    stamp: str  # changes when the file does
    partitions: dict[str, str | None]  # from key=value folders


class Piece(NamedTuple):
    file: int
    size: int  # roughly, in bytes once unpacked
    row_groups: tuple[int, ...] | None = None  # of a Parquet file
    rows_before: int = 0


@dataclass(frozen=True)
class Source:
    name: str
    files: tuple[File, ...]
    encoding: str | None = None

    @classmethod
    def at(cls, location: Location, encoding: str | None = None, name: str = "") -> "Source":
        with reaching(location):
            found = location.files()
            if not found and not location.exists():
                raise InputError(f"{location}: no such file or folder. Check the path.")
        files = []
        for path, details in found.items():
            *folders, last = steps = path.split("/")
            hidden = any(step.startswith(("_", ".", "~$")) and "=" not in step for step in steps)
            if not hidden and not last.endswith(".crc"):
                pairs = [map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder]
                partitions = {k: None if v == "__HIVE_DEFAULT_PARTITION__" else v for k, v in pairs}
                file = location / path if path else location
                if details.get("islink"):
                    details = file.filesystem.info(file.path)
                stamp = str(details.get("ETag") or details.get("mtime"))
                files.append(File(file, name or str(file), details["size"], stamp, partitions))
        return cls(name or str(location), tuple(files), encoding)

    @classmethod
    def spooled(cls, frame: "pd.DataFrame", name: str, location: Location) -> "Source":
        """Write a DataFrame out, some rows at a time, so that workers can read it."""
        digest, step = 0, max(1, _BATCH_CELLS // max(1, frame.shape[1]))
        named_index = any(level is not None for level in frame.index.names)
        for start in range(0, max(len(frame), 1), step):
            rows = frame.iloc[start : start + step]
            if named_index and not set(frame.index.names) & set(frame.columns):
                rows = rows.reset_index()
            columns = [_to_arrow(rows.iloc[:, k]) for k in range(rows.shape[1])]
            buffer = pa.BufferOutputStream()
            table = pa.table(
                columns, list(map(str, rows.columns)), metadata={"rows_before": str(start)}
            )
            pq.write_table(table, buffer)
            content = buffer.getvalue().to_pybytes()
            digest = zlib.crc32(content, digest)
            (location / f"{start:012}.parquet").write(content)
        files = cls.at(location, name=name).files
        return cls(name, tuple(file._replace(stamp=str(digest)) for file in files))

    def pieces(self) -> list[Piece]:
        pieces = []
        for index, file in enumerate(self.files):
            with reaching(file.location), file.location.open() as stream, _parsing(file):
                start = stream.read(4)
                if start != b"PAR1":
                    pieces.append(
                        Piece(index, file.size * (5 if start[:2] in (b"\x1f\x8b", b"PK") else 1))
                    )
                    continue
                footer = pq.read_metadata(stream)
            before, groups, rows = int((footer.metadata or {}).get(b"rows_before", 0)), [], 0
            for group in range(footer.num_row_groups):
                groups.append(group)
                rows += footer.row_group(group).num_rows
                size = 8 * rows * footer.num_columns
                if size >= _PIECE_BYTES or group == footer.num_row_groups - 1:
                    pieces.append(Piece(index, size, tuple(groups), before))
                    before, groups, rows = before + rows, [], 0
        return pieces

    def batches(self, piece: Piece, findings: Findings) -> Iterator[Batch]:
        """A piece's rows, without the empty ones or a closing totals row."""
        file = self.files[piece.file]
        with file.location.open() as stream, _parsing(file):
            if piece.row_groups is not None:
                batches = _read_parquet(stream, file.name, piece)
            else:
                is_workbook = stream.read(4) == b"PK\x03\x04"
                stream.seek(0)
                if is_workbook:
                    from ubi_ray.tables.workbooks import read_workbook

                    batches = read_workbook(stream, file.name, findings)
                else:
                    batches = read_text(stream, file.name, self.encoding, findings)
                batches = _tidied(batches, findings)
            for batch in batches:
                extra = {k: v for k, v in file.partitions.items() if k not in batch.names}
                constants = [
                    pa.repeat(pa.scalar(v, pa.string()), len(batch.rows)) for v in extra.values()
                ]
                yield batch._replace(
                    names=[*batch.names, *extra], columns=[*batch.columns, *constants]
                )


@contextmanager
def _parsing(file: File) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowInvalid, EOFError, zlib.error, UnicodeError, OSError) as error:
        if getattr(error, "errno", None) is not None:
            raise  # the storage failed, not the file
        raise InputError(
            f"{file.name}: could not be read ({error}). It may be damaged or cut short: "
            "export it again, or check --encoding."
        ) from error


def _to_arrow(column: "pd.Series") -> pa.Array:
    if str(column.dtype).startswith("period"):
        column = column.astype("string")
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types, or whole numbers past 64 bits
        return pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)


def _read_parquet(stream: Any, name: str, piece: Piece) -> Iterator[Batch]:
    file, done = pq.ParquetFile(stream), piece.rows_before
    if (width := len(file.schema_arrow)) > limits.COLUMNS:
        raise InputError(f"{name}: has {width:,} columns; the limit is {limits.COLUMNS:,}.")
    for batch in file.iter_batches(
        _BATCH_CELLS // max(width, 1), piece.row_groups, use_threads=False
    ):
        yield Batch(batch.schema.names, batch.columns, np.arange(done, done + len(batch)) + 1)
        done += len(batch)


def _tidied(batches: Iterator[Batch], findings: Findings) -> Iterator[Batch]:
    held = None  # back, until we know whether it is the last
    for batch in batches:
        empty = np.ones(len(batch.rows), bool)
        for column in batch.columns:
            if not empty.any():
                break
            blank = pc.utf8_is_space(column) if column.type == pa.string() else column.is_null()
            empty &= pc.fill_null(blank, True).to_numpy(zero_copy_only=False)
        if empty.any():
            findings.counts["empty rows skipped"] += int(empty.sum())
            batch = _only(batch, ~empty)
        if held is None or len(batch.rows):
            if held is not None and len(held.rows):
                yield held
            held = batch
    if held is not None:
        if len(held.rows) and header.is_totals([column[-1].as_py() for column in held.columns]):
            findings.counts["totals rows skipped"] += 1
            held = _only(held, held.rows < held.rows[-1])
        yield held


def _only(batch: Batch, keep: Any) -> Batch:
    mask = pa.array(keep)
    return batch._replace(columns=[c.filter(mask) for c in batch.columns], rows=batch.rows[keep])
