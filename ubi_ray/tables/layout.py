"""Which of a table's columns plays which role, decided from its header and first rows."""

import difflib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from ubi_ray.errors import InputError
from ubi_ray.tables import header, numbers
from ubi_ray.tables.cells import as_text
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.schema import AUDIT, FEATURE, Role, key, names_sex
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.text_files import Batch


@dataclass(frozen=True)
class Choices:
    """What the user said about the columns."""

    columns: Mapping[str, str] = field(default_factory=dict)  # by role
    ignore: Sequence[str] = ()
    categories: Sequence[str] = ()
    audit: Sequence[str] = ()
    allowed: Sequence[str] = ()  # the only features, if any are named
    kinds: Mapping[str, bool] | None = None  # a model's features: whether each is a category


class Column(NamedTuple):
    name: str  # as in the file
    role: Role


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]  # all the named columns
    columns: tuple[Column, ...]  # the ones that we read

    def __contains__(self, role: str) -> bool:
        return any(column.role.name == role for column in self.columns)

    def name_of(self, role: str) -> str:
        return next((column.name for column in self.columns if column.role.name == role), role)

    def prefixed(self, prefix: str) -> list[Role]:
        return [role for _, role in self.columns if role.name.startswith(prefix)]

    def plus(self, columns: Sequence[Column]) -> "Layout":
        return Layout(self.names, (*self.columns, *columns))


def _batches(source: Source, pieces: Sequence[Piece]) -> Iterator[Batch]:
    for piece in pieces:
        yield from source.batches(piece, Findings())  # faults are reported by the full read


def named(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name.strip() for name in names if not header.is_unnamed(name))


def _find(name: str, option: str, names: Sequence[str], table: str) -> str:
    by_key = {key(each): each for each in names}
    if key(name) not in by_key:
        near = difflib.get_close_matches(key(name), by_key, 1)
        hint = f"Did you mean {by_key[near[0]]!r}?" if near else f"It has: {', '.join(names[:60])}."
        raise InputError(f"{table}: has no column {name!r}, which {option} names. {hint}")
    return by_key[key(name)]


def find_roles(
    source: Source,
    pieces: Sequence[Piece],
    roles: Sequence[Role],
    choices: Choices,
    empty_is_fine: bool = False,
) -> Layout:
    """The layout of the roles and audit columns."""
    first, findings = None, Findings()
    for piece in pieces:
        for batch in source.batches(piece, findings):
            if first is None or len(batch.rows):
                first = batch
            if len(batch.rows):
                break
        if first is not None and len(first.rows):
            break
    if first is None or not (len(first.rows) or empty_is_fine):
        findings.raise_faults()
        raise InputError(
            f"{source.name}: the table is empty. Give it a header and at least one row."
        )
    names = named(first.names)
    for repeated, count in Counter(map(key, names)).items():
        if count > 1:
            raise InputError(f"{source.name}: {count} columns are named {repeated!r}. Rename one.")
    if unknown := set(choices.columns) - {role.name for role in roles}:
        raise InputError(
            f"--column: {min(unknown)!r} is not a role in {source.name}. "
            f"The roles are: {', '.join(role.name for role in roles)}."
        )
    chosen = {
        role: _find(name, "--column", names, source.name) for role, name in choices.columns.items()
    }
    ignored = [_find(name, "--ignore", names, source.name) for name in choices.ignore]
    free = {key(name): name for name in names if name not in (*chosen.values(), *ignored)}
    columns, findings = [], Findings()
    for role in roles:
        candidates = (free.get(key(name)) for name in (role.name, *role.aliases))
        if name := chosen.get(role.name) or next(filter(None, candidates), None):
            columns.append(Column(name, role))
        elif role.required:
            rule = (
                f"has no {role.name!r} column. Add it, or name yours with --column "
                f"{role.name}=NAME."
            )
            findings.fault(source.name, "", rule)
    findings.raise_faults()
    audited = [_find(name, "--audit", names, source.name) for name in choices.audit]
    audited += [name for name in names if names_sex(name) and name not in ignored]
    audits = [Column(name, Role(AUDIT + name, "category")) for name in dict.fromkeys(audited)]
    return Layout(names, (*columns, *audits))


def find_features(
    source: Source, pieces: Sequence[Piece], layout: Layout, choices: Choices, findings: Findings
) -> Layout:
    """The layout with every remaining column as a feature: a number or a category."""

    def find(names: Sequence[str], option: str) -> list[str]:
        return [_find(name, option, layout.names, source.name) for name in names]

    if choices.kinds is not None:
        names = find(list(choices.kinds), "the model")
        kinds = zip(names, choices.kinds, choices.kinds.values(), strict=True)
    else:
        taken = {name for name, role in layout.columns if not role.name.startswith(AUDIT)}
        taken |= set(find(choices.ignore, "--ignore"))
        names = [n for n in find(choices.allowed, "--features") or layout.names if n not in taken]
        if not choices.allowed:
            for name in filter(names_sex, list(names)):
                names.remove(name)
                findings.notices.add(
                    f"{name!r} is left out of the models and kept for audit. "
                    "To use it, list it in --features."
                )
        forced = find(choices.categories, "--category")
        is_text = _mostly_text(source, pieces, [name for name in names if name not in forced])
        kinds = zip(names, names, (is_text.get(name, True) for name in names), strict=True)
    hint = "must be a number, like the rest. If the column holds labels, give --category {!r}."
    return layout.plus(
        [
            Column(
                name,
                Role(
                    FEATURE + label, "category" if is_category else "number", rule=hint.format(name)
                ),
            )
            for name, label, is_category in kinds
        ]
    )


def _mostly_text(source: Source, pieces: Sequence[Piece], names: list[str]) -> dict[str, bool]:
    """Judged on each column's first values. Stray words are then faults, and not categories."""
    numeric, filled = Counter[str](), Counter[str]()
    for batch in _batches(source, pieces):
        columns = dict(zip(map(key, batch.names), batch.columns, strict=True))
        for name in names:
            if filled[name] < 200 and (column := columns.get(key(name))) is not None:
                text = numbers.blanks_to_null(as_text(column)).drop_null()[:2000]
                count, total = numbers.look_like_numbers(pa.array(text))
                numeric[name] += count
                filled[name] += total
        if all(filled[name] >= 200 for name in names):
            break
    return {name: numeric[name] < 0.5 * filled[name] for name in names}
