"""Read delimited text as batches of text cells, detecting its encoding, delimiter and header.

Wherever a function takes `name`, it is the file's name in messages.
"""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ubi_ray.compute.arrays import Ints
from ubi_ray.errors import InputError
from ubi_ray.tables import header, limits
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.schema import key

_BLOCK_BYTES = 1 << 24  # the most text that is read for one batch
_PEEK_BYTES = 1 << 16  # a read that is just enough to learn that a batch is not the last
_LINE_END = re.compile(rb"\r\n|\r|\n")
# From an undecodable byte, as Python escapes it, to its Windows-1252 letter.
_WESTERN = {0xDC00 + k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(128, 256)}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Batch(NamedTuple):
    """Some rows of a table as raw columns, before any role or type is applied."""

    names: list[str]
    columns: list[pa.Array]
    rows: Ints  # each row's number in its file, from 1, as the user would see it
    semicolons: bool = False  # a sign that the file may use decimal commas

    def by_key(self) -> dict[str, pa.Array]:
        """Return the columns under the `key` of their names, by which names are matched."""
        return dict(zip(map(key, self.names), self.columns, strict=True))


class _LimitedReader:
    """Reads a file from its start, and unpacks it if it is gzipped.

    It raises InputError as soon as the data unpacks too far, or a line is too long.
    """

    def __init__(self, file: IO[bytes], name: str) -> None:
        file.seek(0)
        packed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        self._file, self._stream = file, gzip.GzipFile(fileobj=file) if packed else file
        self._name, self._line = name, 0

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        if self._stream.tell() > max(limits.GZIP_FREE_BYTES, limits.GZIP_RATIO * self._file.tell()):
            raise InputError(f"{self._name}: {limits.UNPACKS_TOO_FAR}")
        for start in range(0, len(data), limits.LINE_BYTES // 4):
            piece = data[start : start + limits.LINE_BYTES // 4]
            self._line = 0 if b"\n" in piece or b"\r" in piece else self._line + len(piece)
            if self._line >= limits.LINE_BYTES:
                raise InputError(f"{self._name}: has a line longer than the limit of 1 MiB.")
        return data


def read_text(
    file: IO[bytes], name: str, encoding: str | None, findings: Findings, whole: bool = True
) -> Iterator[Batch]:
    """Yield an empty batch that carries the header, then the file's rows in batches of text.

    A file with no header yields nothing. `encoding` is used unless the file's first bytes show
    another. Set `whole` to False if only the first batches may be taken, so that the reads after
    the first start small.
    """
    start = _LimitedReader(file, name).read(2 * limits.LINE_BYTES)
    encoding = _detect_encoding(start) or encoding or "utf-8"
    text = start.decode(encoding, "replace").removeprefix("\ufeff")
    if "\0" in text[:4096]:
        raise InputError(f"{name}: is not a CSV, Parquet or xlsx file. Save it as one of those.")
    delimiter, rows, line_ends = _dialect(text)
    if (header_row := header.find_header(rows)) is None:
        return
    names = rows[header_row]
    if "\ufffd" in "".join(names) and encoding == "utf-8":
        names = _dialect(_decode_with_fallback(start, name, findings))[1][header_row]
    widths = Counter(len(row) for row in rows[header_row + 1 :] if any(row))
    if set(widths) == {len(names) + 1}:
        # Either each row ends in a delimiter, or R left its row names' column without a header.
        trailing = not any(row[-1].strip() for row in rows[header_row + 1 :] if row)
        names = [*names, ""] if trailing else ["", *names]
    elif set(widths) == {len(names) - 1} and not names[-1].strip():
        names = names[:-1]
    if len(names) > limits.COLUMNS:
        raise InputError(f"{name}: has {len(names):,} columns; the limit is {limits.COLUMNS:,}.")
    yield Batch(names, [pa.array([], pa.string())] * len(names), np.zeros(0, np.int64))
    first_row = header_row + 2
    for block in _blocks(_LimitedReader(file, name), encoding, line_ends[header_row], whole):
        batch, count = _parse(block, first_row, delimiter, names, name, findings)
        first_row += count
        yield batch


def _detect_encoding(start: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark or by UTF-16's zero bytes, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > 0.35 * len(start[:200]) and min(even, odd) < 3:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_with_fallback(content: bytes, name: str, findings: Findings) -> str:
    """Return the text of bytes that are not valid UTF-8, and record a notice of that.

    If most of the bytes beyond ASCII look like UTF-8, only the invalid ones are read as
    Windows-1252. Otherwise they all are.
    """
    findings.notices.add(
        f"{name} is not all UTF-8, so the rest was read as Windows-1252 (Western European). "
        "If its letters come out wrong, name its code page with --encoding."
    )
    valid = content.decode(errors="ignore")
    accented = len(valid) - len(valid.encode("ascii", "ignore"))
    mostly_utf8 = accented > len(content) - len(valid.encode())
    return content.decode("utf-8" if mostly_utf8 else "ascii", "surrogateescape").translate(
        _WESTERN
    )


def _dialect(text: str) -> tuple[str, list[list[str]], list[int]]:
    """Return the delimiter that best fits the first rows, those rows, and the line each ends on.

    A first line such as `sep=;` settles the delimiter. Otherwise the best is the one that gives
    several columns, then the most known names in the header, then the most rows as wide as the
    header.
    """
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    best: tuple[Any, str, list[list[str]], list[int]] = ((-1,), ",", [], [])
    for delimiter in declared[1] if declared else ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        rows: list[list[str]] = []
        line_ends = []
        try:
            for row in reader:
                rows.append([] if declared and not rows else row)
                line_ends.append(reader.line_num)
                if len(rows) == header.LOOKAHEAD:
                    break
        except csv.Error:
            pass  # a runaway quote: the rows before it still tell the delimiter
        if len(text) > limits.LINE_BYTES and 2 < len(rows) < header.LOOKAHEAD:
            rows.pop()  # it may have been cut short
        if (header_row := header.find_header(rows)) is not None:
            width = len(rows[header_row])
            alike = sum(len(row) == width for row in rows[header_row:])
            score = (width > 1, header.known_names(rows[header_row]), alike, width)
            if score > best[0]:
                best = (score, delimiter, rows, line_ends)
    return best[1:]


def _blocks(stream: _LimitedReader, encoding: str, skip: int, whole: bool) -> Iterator[bytes]:
    """Yield the text after the first `skip` lines as UTF-8, in blocks that end between rows.

    Input that is said to be UTF-8 already is passed on without being validated.
    """
    decoder = (
        None
        if codecs.lookup(encoding).name == "utf-8"
        else codecs.getincrementaldecoder(encoding)()
    )
    held, size = b"", 2 * limits.LINE_BYTES  # small at first, as many callers want one batch
    later = _BLOCK_BYTES if whole else _PEEK_BYTES
    while data := stream.read(size):
        held += decoder.decode(data).encode() if decoder else data
        for _ in range(skip):
            held = held[end.end() :] if (end := _LINE_END.search(held)) else b""
        skip, size, cut = 0, later, _last_row_end(held)
        later = min(2 * later, _BLOCK_BYTES)
        if cut:
            yield held[:cut]
            held = held[cut:]
    if held:
        yield held


def _count(data: bytes, character: str, end: int = -1) -> int:
    """Return how often a character occurs in the first `end` bytes, or by default in all.

    This is several times quicker than `bytes.count`.
    """
    return int(np.count_nonzero(np.frombuffer(data, np.uint8, end) == ord(character)))


def _last_row_end(data: bytes) -> int:
    """Return the offset just after the last line ending that is outside quotes, or 0 if none is."""
    newline = b"\n" if b"\n" in data else b"\r"
    cut = last = data.rfind(newline, 0, len(data) - (newline == b"\r")) + 1
    in_quotes = b'"' in data and _count(data, '"', cut) % 2
    while in_quotes:
        if not cut or last - cut > limits.LINE_BYTES:
            return last  # no cell is this long, so the odd quote is a stray one
        earlier = data.rfind(newline, 0, cut - 1) + 1
        in_quotes, cut = (in_quotes + data.count(b'"', earlier, cut)) % 2, earlier
    return cut


def _parse(
    block: bytes, first_row: int, delimiter: str, names: list[str], name: str, findings: Findings
) -> tuple[Batch, int]:
    """Return a block of text as a batch, and the number of rows in the block, skipped or not.

    `first_row` is the number of the block's first row in the file. A row with the wrong number of
    cells is skipped, and is a fault unless it is empty or a totals row.
    """
    ragged: list[int] = []

    def on_ragged(row: Any) -> str:
        """Record a row that has the wrong number of cells, and tell Arrow to skip it."""
        ragged.append(row.number - 1)
        if not row.text.strip(f'{delimiter}" \t\r\n\x1a'):
            findings.counts["empty rows skipped"] += 1
        elif header.is_totals(row.text.replace('"', "").split(delimiter)):
            findings.counts["totals rows skipped"] += 1
        else:
            rule = (
                f"must have {len(names)} cells, as the header does. Look for a stray {delimiter!r} "
                "or quote."
            )
            findings.fault(name, "", rule, [first_row + row.number - 1], [row.text])
        return "skip"

    places, quoted = [str(header_row) for header_row in range(len(names))], b'"' in block
    table = pa.csv.read_csv(
        pa.py_buffer(_as_utf8(block, name, findings)),
        # One thread, or ragged rows would not know their numbers.
        pa.csv.ReadOptions(use_threads=False, block_size=4 * len(block) + 1, column_names=places),
        pa.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=quoted,
            ignore_empty_lines=False,
            invalid_row_handler=on_ragged,
        ),
        pa.csv.ConvertOptions(
            column_types=dict.fromkeys(places, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    count, columns = len(table) + len(ragged), [column.combine_chunks() for column in table.columns]
    rows = first_row + np.delete(np.arange(count), ragged)
    if quoted and max(_count(block, "\n"), _count(block, "\r")) > count:
        # An unclosed quote silently swallows later rows, so look for a cell that holds a whole row.
        separator = "\\" + delimiter if delimiter == "|" else delimiter
        whole_row = rf"[\r\n]([^\r\n{separator}]*{separator}){{{min(len(names) - 1, 50)}}}"
        for column, cells in zip(names, columns, strict=True):
            if len(
                bad := np.flatnonzero(
                    pc.fill_null(pc.match_substring_regex(cells, whole_row), False)
                )
            ):
                rule = "opens a quote that is not closed, and so takes in the rows below."
                findings.fault(name, column, rule, rows[bad].tolist())
    return Batch(names, columns, rows, delimiter == ";"), count


def _as_utf8(block: bytes, name: str, findings: Findings) -> bytes:
    """Return the block as valid UTF-8, reading it as Windows-1252 where it is not."""
    try:
        block.isascii() or block.decode()
    except UnicodeDecodeError:
        return _decode_with_fallback(block, name, findings).encode()
    return block
