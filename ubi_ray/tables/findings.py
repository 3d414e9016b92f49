"""What is wrong with a table, and what is worth a mention, gathered so it is all said at once."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ubi_ray.errors import InputError

EXAMPLES = 3
_MOST_LISTED = 30


@dataclass
class Findings:
    faults: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # file, column, rule
    examples: dict[tuple[str, str, str], list[tuple[int, Any]]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)  # rows treated specially, by reason
    notices: set[str] = field(default_factory=set)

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
        return whole

    def raise_faults(self) -> None:
        lines = [self._describe(key) for key in sorted(self.faults)]
        if len(lines) > _MOST_LISTED:
            lines[_MOST_LISTED:] = [f"and {len(lines) - _MOST_LISTED:,} more."]
        if len(lines) > 1:
            raise InputError("\n  ".join([f"the input has {len(self.faults):,} problems:", *lines]))
        if lines:
            raise InputError(lines[0])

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
