"""What is wrong with a table, and what is worth a mention, gathered so it is all said at once."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ubi_ray.errors import InputError
from ubi_ray.tables.numbers import are_one_currency

EXAMPLES = 3
_MOST_LISTED = 30


@dataclass
class Findings:
    faults: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # file, column, rule
    examples: dict[tuple[str, str, str], list[tuple[int, Any]]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)  # rows treated specially, by reason
    notices: set[str] = field(default_factory=set)
    # The file and row where each is first written, by column and sign.
    currencies: dict[tuple[str, str], tuple[str, int]] = field(default_factory=dict)

    def fault(
        self,
        file: str,
        column: str,
        rule: str,
        rows: Sequence[int] = (),
        values: Sequence[Any] = (),
    ) -> None:
        """Record that `rows` break a rule. `values` are the cells in the first few of them."""
        shown = [*values, *[None] * EXAMPLES]
        self._add((file, column, rule), len(rows), zip(rows[:EXAMPLES], shown, strict=False))

    def _add(self, key: tuple[str, str, str], count: int, examples: Iterable[Any]) -> None:
        self.faults[key] += count
        known = [*self.examples.get(key, []), *examples]
        self.examples[key] = sorted(known, key=lambda example: example[0])[:EXAMPLES]

    @classmethod
    def merged(cls, parts: Iterable["Findings"]) -> "Findings":
        whole = cls()
        for part in parts:
            for key, count in part.faults.items():
                whole._add(key, count, part.examples[key])
            whole.counts.update(part.counts)
            whole.notices |= part.notices
            whole.currencies = part.currencies | whole.currencies
        return whole

    def raise_faults(self) -> None:
        if not are_one_currency(sign for _, sign in self.currencies):
            signs = " and ".join(sorted({sign for _, sign in self.currencies}))
            rule = f"money must be in one currency, not {signs}. Convert it, or split the table."
            for (column, sign), (file, row) in self.currencies.items():
                self.fault(file, column, rule, [row], [sign])
        if self.faults:
            raise self.as_error()

    def as_error(self) -> InputError:
        lines = [self._describe(key) for key in sorted(self.faults)]
        if len(lines) > _MOST_LISTED:
            lines[_MOST_LISTED:] = [f"and {len(lines) - _MOST_LISTED:,} more."]
        heading = [f"the input has {len(self.faults):,} problems:"] if len(lines) > 1 else []
        return InputError("\n  ".join(heading + lines))

    def _describe(self, key: tuple[str, str, str]) -> str:
        file, column, rule = key
        place = [file, f"column {column!r}"] if column else [file]
        rows = [
            f"row {row}" + ("" if value is None else f" ({str(value)[:60]!r})")
            for row, value in self.examples[key]
        ]
        if (more := self.faults[key] - len(rows)) > 0:
            rows[-1] += f" and {more:,} more ({self.faults[key]:,} rows in all)"
        return f"{', '.join(place + rows)}: {rule}"
