"""Collect everything that is wrong with a table, so that the user hears of it all at once.

A *fault* is a broken rule, and stops the run. A *notice* is a warning, and does not.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ubi_ray.errors import InputError
from ubi_ray.tables.numbers import are_one_currency

EXAMPLES = 3  # rows shown for each fault
_MOST_LISTED = 30  # faults described in one error message


@dataclass
class Findings:
    """The faults, notices and counts from reading some rows.

    `faults` holds the number of rows that break each rule, and `examples` the first few of them as
    (row number, cell). Both are keyed by (file, column, rule).
    """

    faults: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    examples: dict[tuple[str, str, str], list[tuple[int, Any]]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)  # rows treated specially, by reason
    notices: set[str] = field(default_factory=set)
    # For each (column, currency sign), a file and row in which that sign appears.
    currencies: dict[tuple[str, str], tuple[str, int]] = field(default_factory=dict)

    def fault(
        self,
        file: str,
        column: str,
        rule: str,
        rows: Sequence[int] = (),
        values: Sequence[Any] = (),
    ) -> None:
        """Record that the rows with these numbers break a rule.

        `values` are the cells in the first few of those rows. Leave `column` or `rows` empty for a
        fault of a whole file or column.
        """
        shown = [*values, *[None] * EXAMPLES]
        self._add((file, column, rule), len(rows), zip(rows[:EXAMPLES], shown, strict=False))

    def _add(self, key: tuple[str, str, str], count: int, examples: Iterable[Any]) -> None:
        """Add to a fault's count, and keep the examples with the lowest row numbers."""
        self.faults[key] += count
        known = [*self.examples.get(key, []), *examples]
        self.examples[key] = sorted(known, key=lambda example: example[0])[:EXAMPLES]

    @classmethod
    def merged(cls, parts: Iterable["Findings"]) -> "Findings":
        """Return the findings of several parts, such as shards or buckets, combined into one."""
        whole = cls()
        for part in parts:
            for key, count in part.faults.items():
                whole._add(key, count, part.examples[key])
            whole.counts.update(part.counts)
            whole.notices |= part.notices
            whole.currencies = part.currencies | whole.currencies
        return whole

    def raise_faults(self) -> None:
        """Raise InputError if there is any fault. Money in more than one currency counts as one."""
        if not are_one_currency(sign for _, sign in self.currencies):
            signs = " and ".join(sorted({sign for _, sign in self.currencies}))
            rule = f"money must be in one currency, not {signs}. Convert it, or split the table."
            for (column, sign), (file, row) in self.currencies.items():
                self.fault(file, column, rule, [row], [sign])
        if self.faults:
            raise self.as_error()

    def lines(self) -> list[str]:
        """Return a line for each fault, naming its file, column, example rows and rule."""
        return [self._describe(key) for key in sorted(self.faults)]

    def as_error(self) -> InputError:
        """Return an error that lists the faults, one on each line."""
        lines = self.lines()
        if len(lines) > _MOST_LISTED:
            lines[_MOST_LISTED:] = [f"and {len(lines) - _MOST_LISTED:,} more."]
        heading = [f"the input has {len(self.faults):,} problems:"] if len(lines) > 1 else []
        return InputError("\n  ".join(heading + lines))

    def _describe(self, key: tuple[str, str, str]) -> str:
        """Return one fault's line: its file, column, example rows and rule."""
        file, column, rule = key
        place = [file, f"column {column!r}"] if column else [file]
        rows = [
            f"row {row}" + ("" if value is None else f" ({str(value)[:60]!r})")
            for row, value in self.examples[key]
        ]
        if (more := self.faults[key] - len(rows)) > 0:
            rows[-1] += f" and {more:,} more ({self.faults[key]:,} rows in all)"
        return f"{', '.join(place + rows)}: {rule}"
