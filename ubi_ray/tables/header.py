"""Recognise the header, a totals row and unnamed columns in a text file or a sheet."""

import re
from collections.abc import Sequence

from ubi_ray.tables.schema import KNOWN_NAMES, key

LOOKAHEAD = 100  # the header is looked for in this many rows at the top

_TOTALS = re.compile(
    r"(grand |sub)?(totals?|totaal|totale|sum|summe|gesamt|somme)( général)?:?", re.I
)
_NUMBER = re.compile(r"[-+]?\d[\d.,]*")
_UNNAMED = re.compile(r"|unnamed: ?\d+|__index_level_\d+__|\.\.\.\d+", re.IGNORECASE)


def known_names(row: Sequence[str]) -> int:
    """Return how many of a row's cells are the name or alias of a role.

    A row with at least as many numbers is data, in which "Premium" is only a label, and counts 0.
    """
    known = sum(key(cell) in KNOWN_NAMES for cell in row)
    return known if known > sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in row) else 0


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """Return the index of the header among a file's first rows, or None if they are all empty.

    The candidates are the first five rows that have over 60% as many filled cells as the fullest.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    wide = [place for place, count in enumerate(filled) if count > 0.6 * max(filled)]
    # A title may be as wide as a narrow table, but it names fewer of the columns that we know.
    return max(wide[:5], key=lambda place: known_names(rows[place]), default=None)


def is_totals(row: Sequence[object]) -> bool:
    """Return whether the row's first filled cell is a word such as "Total" or "Summe"."""
    first = next((text for cell in row if cell is not None and (text := str(cell).strip())), "")
    return bool(_TOTALS.fullmatch(first))


def is_unnamed(name: str) -> bool:
    """Return whether a name is empty, or what pandas, Arrow or R calls a column without one."""
    return bool(_UNNAMED.fullmatch(name.strip()))
