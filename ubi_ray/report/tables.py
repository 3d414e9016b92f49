"""Paragraphs and tables for the terminal, as plain text. Rich draws the tables."""

import io
import textwrap
from collections.abc import Sequence

from rich.console import Console
from rich.padding import Padding
from rich.table import Column, Table
from rich.text import Text

WIDTH = 96  # Prose is wrapped at this many columns, whatever the terminal's size.
_INDENT, _GAP = 2, 3
_UNLIMITED = 100_000  # A table of figures is never wrapped or cut short.


def wrapped(text: str, bullet: str = "") -> str:
    """Return a paragraph wrapped for the terminal, hanging from any `bullet`."""
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,  # so that paths and flags can be copied
        break_on_hyphens=False,
    )


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Return rows as aligned columns. The first `text_columns` are set left, and the rest right."""
    columns = [Column(justify="left" if k < text_columns else "right") for k in range(len(rows[0]))]
    return _draw(columns, rows, _UNLIMITED)


def labelled_text(rows: Sequence[tuple[str, str]]) -> str:
    """Return rows of a label and a text, with each text wrapped beside its label."""
    return _draw([Column(no_wrap=True), Column(overflow="fold")], rows, WIDTH)


def _draw(columns: Sequence[Column], rows: Sequence[Sequence[str]], width: int) -> str:
    """Return an indented table with no rules, at most `width` wide."""
    grid = Table.grid(*columns, padding=(0, _GAP))
    for row in rows:
        grid.add_row(*map(Text, row))  # as Text, so that users' labels are never read as markup
    file = io.StringIO()
    console = Console(file=file, width=width, height=1, color_system=None, force_jupyter=False)
    console.print(Padding.indent(grid, _INDENT))
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())
