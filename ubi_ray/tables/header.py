"""Finding a table among the titles and totals that surround it in a text file or a sheet."""

import re
from collections.abc import Sequence

from ubi_ray.tables.schema import KNOWN_NAMES, key

LOOKAHEAD = 100  # rows in which the header must be

_TOTALS = re.compile(
    r"(grand |sub)?(totals?|totaal|totale|sum|summe|gesamt|somme)( général)?:?", re.I
)
_UNNAMED = re.compile(r"|unnamed: ?\d+|__index_level_\d+__|\.\.\.\d+", re.IGNORECASE)


def known_names(row: Sequence[str]) -> int:
    return sum(key(cell) in KNOWN_NAMES for cell in row)


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The place of the header among a file's first rows, or None if they are all empty."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    wide = [place for place, count in enumerate(filled) if count > 0.6 * max(filled)]
    # A title may be as wide as a narrow table, but it names fewer of the columns that we know.
    return max(wide[:5], key=lambda place: known_names(rows[place]), default=None)


def is_totals(row: Sequence[object]) -> bool:
    """Whether a table's last row sums up the others: its first filled cell says so."""
    first = next((text for cell in row if cell is not None and (text := str(cell).strip())), "")
    return bool(_TOTALS.fullmatch(first))


def is_unnamed(name: str) -> bool:
    """Whether this is what pandas, R or a spreadsheet calls a column that has no name."""
    return bool(_UNNAMED.fullmatch(name.strip()))
