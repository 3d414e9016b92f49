"""List the files of an input table, and read them in batches whatever their format.

A *piece* is the unit of reading that one shard takes on: a whole text file or workbook, one member
of a zip file, or some consecutive row groups of a Parquet file.
"""

import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ubi_ray.compute.arrays import Bools
from ubi_ray.errors import InputError
from ubi_ray.tables import archives, header, table_formats
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.parquet_files import read_parquet
from ubi_ray.tables.ranges import BlockCache
from ubi_ray.tables.storage import Location, translating_storage_errors
from ubi_ray.tables.text_files import Batch, read_text

_PIECE_BYTES = 1 << 24  # Parquet row groups are added to a piece until it reaches this size
# The errors that a damaged file can raise while it is parsed.
_DAMAGED = (
    *(pa.ArrowInvalid, EOFError, zlib.error, UnicodeError, OSError),
    *(zipfile.BadZipFile, NotImplementedError),  # the last is for an unsupported compression
)
_ZIP = b"PK\x03\x04"


class File(NamedTuple):
    """One file of a table, as it was when listed. `size` is in bytes."""

    location: Location
    name: str  # for messages
    size: int
    stamp: str  # changes when the file does
    partitions: table_formats.Partitions  # from key=value folders, or from a Delta log
    tag: str | None = None  # its ETag, on S3


class Piece(NamedTuple):
    """A part of a table that can be read independently of the rest."""

    file: int  # an index into `Source.files`
    size: int  # roughly, in bytes once unpacked
    row_groups: tuple[int, ...] | None = None  # of a Parquet file
    rows_before: int = 0  # its rows are numbered from one more than this
    member: str | None = None  # of a zip file


@dataclass(frozen=True)
class Source:
    """An input table's files, with the user's --encoding and --sheet for reading them."""

    name: str
    files: tuple[File, ...]
    encoding: str | None = None
    sheet: str | None = None
    cache: BlockCache = field(default_factory=BlockCache, compare=False, repr=False)
    may_end_in_totals: bool = True  # if not, a last row that begins with "Total" is data

    @classmethod
    def at(
        cls,
        location: Location,
        encoding: str | None = None,
        name: str = "",
        sheet: str | None = None,
    ) -> "Source":
        """Return the table in a file or folder, without hidden files or any that a log removes.

        `name`, if given, replaces the paths in messages. Raise InputError if nothing is there.
        """
        seen: list[str] = []

        def is_skipped(path: str) -> bool:
            seen.append(path)
            return archives.is_hidden(path)

        with translating_storage_errors(location):
            found = location.files(skip=is_skipped)
            if not found and not location.exists():
                raise InputError(f"{location}: no such file or folder. Check the path.")
            current = table_formats.current_files(location, seen)
        if current is None:
            current = {path: _partitions(path) for path in found}
        files = []
        for path, partitions in current.items():
            if (details := found.get(path)) is None:
                raise InputError(f"{location}: its log lists {path}, which is not in the folder.")
            file = location / path if path else location
            if details.get("islink"):
                details = file.filesystem.info(file.path)
            stamp = str((tag := details.get("ETag")) or details.get("mtime"))
            files.append(File(file, name or str(file), details["size"], stamp, partitions, tag))
        return cls(name or str(location), tuple(files), encoding, sheet)

    def name_of(self, piece: Piece) -> str:
        """Return the name of a piece's file for messages, with its path inside any zip file."""
        name = self.files[piece.file].name
        return f"{name}/{piece.member}" if piece.member else name

    def _open(self, file: File) -> IO[bytes]:
        return file.location.open_listed(file.size, file.tag, self.cache)

    def pieces(self) -> list[Piece]:
        """Return the table's pieces in order. This reads the start or the footer of every file."""
        if not self.files:
            return []
        by_file = self.files[0].location.each(self._pieces_of, range(len(self.files)))
        return [piece for pieces in by_file for piece in pieces]

    def _pieces_of(self, index: int) -> list[Piece]:
        """Return the pieces of the file at `index`, whose format is told by its first bytes."""
        file = self.files[index]
        with translating_storage_errors(file.location), self._open(file) as stream, _parsing(file):
            start = stream.read(4)
            if start == _ZIP and (inside := archives.members(stream, file.name)) is not None:
                return [Piece(index, size, member=path) for path, size in inside.items()]
            if start != b"PAR1":  # so not Parquet; gzip and xlsx are guessed to unpack fivefold
                return [Piece(index, file.size * (5 if start[:2] in (b"\x1f\x8b", b"PK") else 1))]
            footer = pq.read_metadata(stream)
        before, groups, rows = int((footer.metadata or {}).get(b"rows_before", 0)), [], 0
        pieces = []
        for group in range(footer.num_row_groups):
            groups.append(group)
            rows += footer.row_group(group).num_rows
            size = 8 * rows * footer.num_columns
            if size >= _PIECE_BYTES or group == footer.num_row_groups - 1:
                pieces.append(Piece(index, size, tuple(groups), before))
                before, groups, rows = before + rows, [], 0
        return pieces

    def batches(
        self, piece: Piece, findings: Findings, whole: bool = False, only: Collection[str] = ()
    ) -> Iterator[Batch]:
        """Yield a piece's rows in batches, with a column added for each `key=value` folder.

        In text and workbooks, empty rows, repeated headers and a closing totals row are dropped,
        and counted in `findings`. Set `whole` if every batch will be taken. Otherwise little is
        read beyond the batches that are. If `only` names any columns, the others may be left out.
        """
        file = self.files[piece.file]
        with ExitStack() as stack, _parsing(file):
            stream = stack.enter_context(self._open(file))
            if piece.member:
                stream = stack.enter_context(zipfile.ZipFile(stream).open(piece.member))
            for batch in self._read(stream, piece, findings, whole, only):
                extra = {k: v for k, v in file.partitions.items() if k not in batch.names}
                constants = [
                    pa.repeat(pa.scalar(v, pa.string()), len(batch.rows)) for v in extra.values()
                ]
                yield batch._replace(
                    names=[*batch.names, *extra], columns=[*batch.columns, *constants]
                )

    def _read(
        self,
        stream: IO[bytes],
        piece: Piece,
        findings: Findings,
        whole: bool,
        only: Collection[str],
    ) -> Iterator[Batch]:
        """Return a piece's batches from the reader for its format: xlsx, Parquet or text."""
        name, start = self.name_of(piece), stream.read(4) if piece.row_groups is None else b"PAR1"
        stream.seek(0)
        if start == _ZIP:
            from ubi_ray.tables.workbooks import read_workbook

            sheet = read_workbook(stream, name, self.sheet, findings)
            return _drop_non_data_rows(sheet, findings, self.may_end_in_totals)
        if self.sheet is not None:
            findings.notices.add(f"{self.name} is no workbook, so it has no sheet to choose.")
        if start == b"PAR1":
            return read_parquet(stream, name, piece.row_groups, piece.rows_before, whole, only)
        text = read_text(stream, name, self.encoding, findings, whole)
        return _drop_non_data_rows(text, findings, self.may_end_in_totals)


def _partitions(path: str) -> table_formats.Partitions:
    """Return the columns that the `key=value` folders in a file's path give it."""
    pairs = [map(unquote, folder.split("=", 1)) for folder in path.split("/")[:-1] if "=" in folder]
    return {k: None if v == "__HIVE_DEFAULT_PARTITION__" else v for k, v in pairs}


@contextmanager
def _parsing(file: File) -> Iterator[None]:
    """Turn an error in parsing `file` into an InputError, but let storage failures through."""
    try:
        yield
    except _DAMAGED as error:
        if isinstance(error, PermissionError) or getattr(error, "errno", None) is not None:
            raise  # the storage failed, not the file
        raise InputError(
            f"{file.name}: could not be read ({error}). It may be damaged or cut short: "
            "export it again, or check --encoding."
        ) from error


def _drop_non_data_rows(
    batches: Iterator[Batch], findings: Findings, totals: bool
) -> Iterator[Batch]:
    """Yield the batches without empty rows, repeated headers or, with `totals`, a closing total.

    Each kind is counted in `findings`. If no row is left, one empty batch still carries the header.
    """
    held = None  # each batch waits for the next, since only the last can end in a totals row
    for batch in batches:
        empty = np.ones(len(batch.rows), bool)
        for column in batch.columns:
            if not empty.any():
                break
            blank = pc.utf8_is_space(column) if column.type == pa.string() else column.is_null()
            empty &= pc.fill_null(blank, True).to_numpy(zero_copy_only=False)
        if empty.any():
            findings.counts["empty rows skipped"] += int(empty.sum())
            batch = filter_rows(batch, ~empty)
        if (again := _repeats_header(batch)).any():
            findings.counts["repeated headers skipped"] += int(again.sum())
            batch = filter_rows(batch, ~again)
        if held is None or len(batch.rows):
            if held is not None and len(held.rows):
                yield held
            held = batch
    if held is not None:
        if (
            totals
            and len(held.rows)
            and header.is_totals([column[-1].as_py() for column in held.columns])
        ):
            findings.counts["totals rows skipped"] += 1
            held = filter_rows(held, held.rows < held.rows[-1])
        yield held


def _repeats_header(batch: Batch) -> Bools:
    """Return a mask of the rows that repeat the header, as where exports were pasted together."""
    same = np.full(len(batch.rows), any(name.strip() for name in batch.names))
    # From the last column, since a pasted file's byte-order mark lands in the first.
    for name, column in zip(batch.names[::-1], batch.columns[::-1], strict=True):
        if name.strip() and same.any():
            text = column.cast(pa.string())
            text = text if same.all() else pc.utf8_trim(text, '\ufeff"')
            same &= pc.fill_null(pc.equal(text, name), False).to_numpy(zero_copy_only=False)
    return same


def filter_rows(batch: Batch, keep: Any) -> Batch:
    """Return the batch with only the rows where the mask `keep` is true."""
    mask = pa.array(keep)
    return batch._replace(columns=[c.filter(mask) for c in batch.columns], rows=batch.rows[keep])
