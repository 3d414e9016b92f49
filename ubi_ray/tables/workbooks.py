"""Read one sheet of an xlsx workbook as a batch."""

import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from ubi_ray.errors import InputError
from ubi_ray.tables import header, limits
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.text_files import Batch


def read_workbook(
    file: IO[bytes], name: str, wanted: str | None, findings: Findings
) -> Iterator[Batch]:
    """Yield one batch with all the rows of a sheet, or nothing if every sheet is empty.

    The sheet is the one titled `wanted`, or else the first whose header has the most known names.
    Raise InputError if several sheets each have two or more such names.
    """
    try:
        if (
            sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
            > limits.WORKBOOK_BYTES
        ):
            raise InputError(f"{name}: unpacks to more than the limit of 2 GiB. Save it as CSV.")
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
        titles = _titles(workbook.sheet_names, wanted, name)
        sheets = {title: workbook.get_sheet_by_name(title) for title in titles}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{name}: is not a readable xlsx workbook ({error}).") from error
    tables = {}
    for title, sheet in sheets.items():
        if sheet.width > limits.COLUMNS:
            raise InputError(
                f"{name}: has {sheet.width:,} columns; the limit is {limits.COLUMNS:,}."
            )
        top = [list(map(str, row)) for row in sheet.to_python(False, header.LOOKAHEAD)]
        if (place := header.find_header(top)) is not None:
            tables[title] = place, header.known_names(top[place])
    known = [title for title, (_, count) in tables.items() if count > 1]
    if len(known) > 1:
        raise InputError(
            f"{name}: the sheets {', '.join(map(repr, known))} could each be the table. "
            "Name the one you mean with --sheet, or with --claims-sheet for claims."
        )
    if not tables:
        return
    title = max(tables, key=lambda title: tables[title][1])
    if len(tables) > 1:
        findings.notices.add(f"{name} has several sheets; {title!r} was read.")
    place, cells = tables[title][0], sheets[title].to_python(skip_empty_area=False)
    names = [_text(cell) or "" for cell in cells[place]]
    columns = [_column([row[k] for row in cells[place + 1 :]]) for k in range(len(names))]
    yield Batch(names, columns, np.arange(place + 2, len(cells) + 1))


def _titles(titles: list[str], wanted: str | None, name: str) -> list[str]:
    """Return the titles that match `wanted` in any letter case, or all of them if it is None."""
    if wanted is None:
        return titles
    if found := [title for title in titles if title.strip().lower() == wanted.strip().lower()]:
        return found
    raise InputError(f"{name}: has no sheet {wanted!r}. It has: {', '.join(titles)}.")


def _column(cells: list[object]) -> pa.Array:
    """Return a column as float64 if every filled cell is a number, and otherwise as text."""
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else cell for cell in cells], pa.float64())
    return pa.array(map(_text, cells), pa.string())


def _text(cell: object) -> str | None:
    """Return a cell as text, with a whole float written as an integer, or None if it is empty."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return str(cell) or None
