"""Decide each column's role from the header, the first rows and the user's options.

The result is the table's *layout*: which columns are read, and as what. `schema` defines the roles,
and the prefixes that mark feature, audit, id part and spare columns. Rules that need whole
histories are in `meaning`.
"""

import difflib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from ubi_ray.errors import InputError
from ubi_ray.tables import dates, days, header, hints, ids, numbers
from ubi_ray.tables.cells import as_text
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.schema import ALSO_FEATURES, AUDIT, FEATURE, PART, SPARE, Role, key
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.text_files import Batch

_SAMPLE_CELLS = 200  # filled cells that are enough to judge a column's type
_MOST_PARTS = 4  # columns after `driver_id` that are tried as its parts
KEPT_FOR_AUDIT = "is kept for audit, and is a feature only if --features lists it"


@dataclass(frozen=True)
class Choices:
    """What has been decided about the columns, by the user's options or by a rule in `meaning`."""

    # The column's name for each role. An empty name means that no column has that role.
    columns: Mapping[str, str] = field(default_factory=dict)
    prefix: str = ""  # what marks a --column as this table's alone, such as "trips."
    ignore: Sequence[str] = ()
    categories: Sequence[str] = ()  # features to read as labels, even if they look like numbers
    audit: Sequence[str] = ()  # columns to keep for the report's audit
    protects: bool = True  # whether sex, race and the like are looked for, and kept for audit
    rated: Sequence[str] = ()  # columns on which a rate card is drawn
    allowed: Sequence[str] = ()  # the only features, if any are named
    kinds: Mapping[str, bool] | None = None  # a model's features: whether each is a category
    date_order: str | None = None  # "dmy" or "mdy"
    time_zone: str | None = None  # in which a time that is marked with a zone has its date
    lenient: bool = False  # the features are optional, so a bad cell in one does not stop the run


class Column(NamedTuple):
    """A column that is read, and its role. Once staged, it goes by the role's name."""

    name: str  # as in the file
    role: Role


@dataclass(frozen=True)
class Layout:
    """The columns of one table and their roles. `"premium" in layout` tests for a role."""

    names: tuple[str, ...]  # all the named columns
    columns: tuple[Column, ...]  # the ones that we read
    left_out: Mapping[str, str] = field(default_factory=dict)  # why each is not a feature, by name

    def __contains__(self, role: str) -> bool:
        return any(column.role.name == role for column in self.columns)

    def name_of(self, role: str) -> str:
        """Return the file's name for the column with this role, or `role` if no column has it."""
        return next((column.name for column in self.columns if column.role.name == role), role)

    def column_of(self, role: str) -> Column:
        """Return the column with this role, which must be there."""
        return next(column for column in self.columns if column.role.name == role)

    def prefixed(self, *prefixes: str) -> list[Column]:
        """Return the columns whose role starts with one of these prefixes, such as `FEATURE`."""
        return [column for column in self.columns if column.role.name.startswith(prefixes)]

    def names_under(self, prefix: str) -> list[str]:
        """Return the names of the roles that start with `prefix`, with the prefix removed."""
        return [role.name.removeprefix(prefix) for _, role in self.prefixed(prefix)]

    @property
    def clock_notices(self) -> set[str]:
        """Return a sentence for each column whose dates depend on a time zone, if none is given."""
        said = set()
        for name, role in self.columns:
            if role.clock.at_midnight:
                said.add(
                    f"{name!r} holds a local midnight that was stored in UTC, so each time is "
                    "taken as the nearest date. To convert it yourself, give --time-zone."
                )
            elif zone := role.clock.stored_in:
                said.add(
                    f"Times in {name!r} are dated in {zone}, as they are stored. If days begin in "
                    "another zone, give it, as in --time-zone Europe/Paris."
                )
        return said

    @property
    def roles(self) -> dict[str, str]:
        """Return the file's column name for each role, leaving out the prefixed roles."""
        return {role.name: name for name, role in self.columns if ":" not in role.name}


class Opened(NamedTuple):
    """A table whose layout is known, and which is ready to be staged."""

    source: Source
    pieces: Sequence[Piece]
    layout: Layout

    @property
    def size(self) -> int:
        """Return the table's rough size in bytes, once unpacked."""
        return sum(piece.size for piece in self.pieces)


def named(names: Sequence[str]) -> tuple[str, ...]:
    """Return a header's names, trimmed, without those of unnamed columns such as an index."""
    return tuple(name.strip() for name in names if not header.is_unnamed(name))


def spelt(name: str, names: Sequence[str]) -> list[str]:
    """Return the columns that `name` refers to, spelt as they are in the header `names`.

    That is one column, or several if `name` has the form `A+B`. The list is empty if any is
    missing.
    """
    by_key = {key(each): each for each in names}
    parts = [name] if key(name) in by_key else name.split("+")
    return [by_key[key(part)] for part in parts] if by_key.keys() >= set(map(key, parts)) else []


def find(name: str, option: str, names: Sequence[str], table: str) -> str:
    """Return the header's spelling of `name`, or raise an InputError that blames `option`."""
    by_key = {key(each): each for each in names}
    if key(name) not in by_key:
        near = difflib.get_close_matches(key(name), by_key, 1)
        hint = f"Did you mean {by_key[near[0]]!r}?" if near else f"It has: {', '.join(names[:60])}."
        raise InputError(f"{table}: has no column {name!r}, which {option} names. {hint}")
    return by_key[key(name)]


def first_rows(source: Source, pieces: Sequence[Piece], empty_is_fine: bool = False) -> Batch:
    """Return the table's first batch that has rows.

    Raise InputError if there is none. With `empty_is_fine`, a table that has a header and no rows
    gives an empty batch instead.
    """
    first, findings = None, Findings()
    for piece in pieces:
        for batch in source.batches(piece, findings):
            if len(batch.rows):
                return batch
            first = first or batch
    if first is None or not empty_is_fine:
        findings.raise_faults()
        raise InputError(
            f"{source.name}: the table is empty. Give it a header and at least one row."
        )
    return first


def open_table(source: Source, roles: Sequence[Role], choices: Choices) -> Opened:
    """Return the table with its columns matched to `roles` by name. No features are included."""
    pieces = source.pieces()
    layout = find_roles(source.name, first_rows(source, pieces), roles, choices)
    return Opened(source, pieces, layout)


def find_roles(table: str, first: Batch, roles: Sequence[Role], choices: Choices) -> Layout:
    """Return a layout of the columns that fill `roles`, the id's parts and the audit columns.

    A role takes the column that `choices` gives it, or else the first that has its name or an
    alias. `table` is the table's name in messages, and `first` is its first batch. Raise InputError
    if a name is repeated or unknown, or if a required role has no column.
    """
    names = named(first.names)
    for repeated, count in Counter(map(key, names)).items():
        if count > 1:
            raise InputError(f"{table}: {count} columns are named {repeated!r}. Rename one.")
    if unknown := set(choices.columns) - {role.name for role in roles}:
        raise InputError(
            f"--column: {min(unknown)!r} is not a role in {table}. "
            f"The roles are: {', '.join(role.name for role in roles)}."
        )
    wanted = {role: name for role, name in choices.columns.items() if name.strip()}
    parts = spelt(wanted.get("driver_id", ""), names)
    chosen = {"driver_id": "+".join(parts)} if parts else {}
    chosen |= {r: find(n, "--column", names, table) for r, n in wanted.items() if r not in chosen}
    ignored = [find(name, "--ignore", names, table) for name in choices.ignore]
    free = {key(name): name for name in names if name not in (*chosen.values(), *parts, *ignored)}
    columns, findings = [], Findings()
    for role in roles:
        known = () if role.name in choices.columns else (role.name, *role.aliases)
        candidates = (free.get(key(name)) for name in known)
        if name := chosen.get(role.name) or next(filter(None, candidates), None):
            columns.append(Column(name, role))
        elif role.required:
            rule = (
                f"has no {role.name!r} column. Add it, or name yours with --column "
                f"{choices.prefix}{role.name}=NAME."
            )
            findings.fault(table, "", rule)
    findings.raise_faults()
    cells = dict(zip(map(str.strip, first.names), first.columns, strict=True))
    columns = _with_clocks(columns, cells, choices)
    if len(parts) < 2:
        parts = _parts_beside_id(cells) if "driver_id" in free else []
    columns += [Column(name, Role(PART + name, "id", blanks=False)) for name in parts]
    audited = [find(name, "--audit", names, table) for name in choices.audit]
    judged = [name for name in names if choices.protects and name not in ignored]
    audited += [name for name in judged if _is_protected(name, cells[name])]
    columns += [Column(name, Role(AUDIT + name, "category")) for name in dict.fromkeys(audited)]
    return Layout(names, tuple(columns), dict.fromkeys(ignored, "is named in --ignore"))


def _with_clocks(
    columns: list[Column], cells: Mapping[str, pa.Array], choices: Choices
) -> list[Column]:
    """Return the columns with a clock for each day or period, judged from their first `cells`."""
    of_days = (cells[name] for name, role in columns if role.kind == "day")
    order, zone = choices.date_order or days.order_in_columns(of_days), choices.time_zone
    return [
        Column(name, replace(role, clock=days.clock_of(cells[name], order, zone)))
        if role.kind in ("day", "period")
        else Column(name, role)
        for name, role in columns
    ]


def _filled(column: pa.Array) -> pa.Array:
    """Return a sample of a column's first values that are not blank, as text."""
    try:
        return numbers.blanks_to_null(as_text(column.drop_null()[: 10 * _SAMPLE_CELLS])).drop_null()
    except pa.ArrowException:  # such as raw bytes
        return pa.array([], pa.string())


def _is_protected(name: str, column: pa.Array) -> bool:
    """Return whether the column holds sex, race or the like, by its name and first labels."""
    return hints.is_protected(name, _filled(column).unique()[:20].to_pylist())


def _parts_beside_id(cells: Mapping[str, pa.Array]) -> list[str]:
    """Return the names of the columns that follow `driver_id` and that join to make it, if any.

    Our result tables store an id of several columns in this way, and may be read back as input.
    """
    names = list(cells)
    for count in range(2, min(_MOST_PARTS + 1, len(names))) if names[0] == "driver_id" else ():
        whole, *parts = (_filled(cells[name][:_SAMPLE_CELLS]) for name in names[: count + 1])
        if {len(part) for part in parts} == {len(whole)} and ids.joined(parts).equals(whole):
            return names[1 : count + 1]
    return []


def with_other_columns(table: Opened, choices: Choices) -> Opened:
    """Return the table with its remaining columns added to the layout, as features or spares.

    The features are a model's if `choices.kinds` is given, or else those in `choices.allowed`, or
    else all but the protected ones. A column that is not among the model's or the allowed ones is
    recorded as left out. Unless it is blank or ignored, it is still read as a spare, in case its
    values show that it has a role.
    """
    source, _, layout = table

    def found(names: Sequence[str], option: str) -> list[str]:
        return [find(name, option, layout.names, source.name) for name in names]

    shared = (AUDIT, *ALSO_FEATURES)
    taken = {name for name, role in layout.columns if not role.name.startswith(shared)}
    free = [name for name in layout.names if name not in taken and name not in layout.left_out]
    if choices.kinds is not None:
        features = dict(zip(found(list(choices.kinds), "the model"), choices.kinds, strict=True))
        labelled = [name for name, known_as in features.items() if choices.kinds[known_as]]
        why = "is not one of the model's features" if features else "is not needed beside scores"
    else:
        listed = found(choices.allowed, "--features")
        features = {name: name for name in listed or free if name in free}
        labelled, why = found(choices.categories, "--category"), "is not listed in --features"
    values, left_out = first_values(table, [*features, *free]), dict(layout.left_out)
    if choices.kinds is None and not choices.allowed:
        for name in (name for name in free if _is_protected(name, values[name])):
            left_out[name] = KEPT_FOR_AUDIT
            del features[name]
    columns = []
    for name, known_as in features.items():
        role = infer_role(FEATURE + known_as, name, values[name], choices.date_order)
        if name in labelled:
            role = Role(role.name, "category")
        elif choices.kinds is not None and role.kind == "category":
            role = replace(role, kind="number", bands=True)
        if len(values[name]) or not choices.lenient:
            columns.append(Column(name, replace(role, lenient=choices.lenient)))
    for name in (name for name in free if name not in features and name not in left_out):
        left_out[name] = why
        if len(values[name]):
            role = infer_role(SPARE + name, name, values[name], choices.date_order)
            columns.append(Column(name, replace(role, lenient=True)))
    return table._replace(layout=Layout(layout.names, (*layout.columns, *columns), left_out))


def infer_role(role: str, name: str, values: pa.Array, date_order: str | None) -> Role:
    """Return a role named `role`, of kind number, date or category according to sample `values`.

    A column is numeric if at least half of its values are, so a stray word in it is reported as a
    fault and does not turn it into a category. `name` is the column's name in the file.
    """
    rule = f"must be a number, like the rest. If the column holds labels, give --category {name!r}."
    numeric, filled = numbers.look_like_numbers(values)
    if numeric >= 0.5 * filled:
        return Role(role, "number", rule=rule, bands=True)
    formats = dates.detect_formats(values, date_order)
    return Role(role, "date" if formats else "category", rule=rule, formats=formats)


def first_values(table: Opened, names: Sequence[str]) -> dict[str, pa.Array]:
    """Return a sample of each named column's filled cells, as text.

    It comes from the first batch. Only for columns that are nearly blank there are later batches
    read.
    """

    def batches(only: Sequence[str]) -> Iterator[Batch]:
        for piece in table.pieces if only else ():
            yield from table.source.batches(piece, Findings(), only=only)  # staging reports faults

    values = _gathered(names, islice(batches(names), 1))
    sparse = [name for name, found in values.items() if len(found) < _SAMPLE_CELLS]
    return values | _gathered(sparse, batches(sparse))


def _gathered(names: Sequence[str], batches: Iterable[Batch]) -> dict[str, pa.Array]:
    """Return each named column's filled cells, reading batches until every column has enough."""
    values = dict.fromkeys(names, pa.array([], pa.string()))
    for batch in batches:
        columns = batch.by_key()
        for name, found in values.items():
            if len(found) < _SAMPLE_CELLS and key(name) in columns:
                values[name] = pa.concat_arrays([found, _filled(columns[key(name)])])
        if all(len(found) >= _SAMPLE_CELLS for found in values.values()):
            break
    return values
