"""Stage a table: check and type its rows, and regroup them by driver into buckets.

A *bucket* is a hash partition of the drivers. Each shard reads some of the input's pieces and
writes rows for all buckets (see `spills`). Afterwards a bucket holds every row of its drivers,
whichever files they came from, so duplicates, joins and histories need nothing from any other
bucket. Hashing also spreads the work evenly.

In a *staged* table each column is named after its role, and holds either float64 or text. An
*excerpt* is a sample of its drivers with all their rows, which is gathered along the way.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Bools, Floats, Ints, Keys
from ubi_ray.errors import InputError
from ubi_ray.tables import cells, days, ids, limits, spills
from ubi_ray.tables.findings import EXAMPLES, Findings
from ubi_ray.tables.layout import Layout, named
from ubi_ray.tables.numbers import DecimalMarks, currencies, is_plain
from ubi_ray.tables.period_labels import PeriodError
from ubi_ray.tables.schema import AUDIT, FEATURE, PART, RESERVED, SPARE, key
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.spills import Section, Spill
from ubi_ray.tables.storage import Location
from ubi_ray.tables.text_files import Batch

# Columns added to every staged row: the index of its piece, its row number as the user sees it,
# its index among the piece's rows, and the hash of its driver's id.
PIECE, ROW, ORDINAL, KEY = "_piece", "_row", "_ordinal", "_key"
_NO_CEILING = np.uint64(2**64 - 1)
_FEW_RUNS = 64  # up to this many runs of rows are reordered as slices, which copies nothing
# The roles whose cells must all be in one currency.
_MONEY = ("premium", "claim_amount", "severity", "baseline_severity")


class Excerpt(NamedTuple):
    """A sample of whole histories: every row of the drivers whose hash is below `ceiling`."""

    tables: tuple[pa.Table, ...] = ()
    ceiling: np.uint64 = _NO_CEILING

    def plus(self, other: "Excerpt", size: int) -> "Excerpt":
        """Return both excerpts as one, with the ceiling lowered to leave at most `size` rows."""
        ceiling, tables = min(self.ceiling, other.ceiling), (*self.tables, *other.tables)
        keys = [table[KEY].to_numpy() for table in tables]
        if sum(map(len, keys)) > size:
            ceiling = min(ceiling, np.partition(np.concatenate(keys), size)[size])
        kept = [t.filter(pa.array(k < ceiling)) for t, k in zip(tables, keys, strict=True)]
        return Excerpt((pa.concat_tables(kept).combine_chunks(),) if kept else (), ceiling)


@dataclass
class Receipt:
    """What one shard found and wrote while it staged its pieces."""

    findings: Findings = field(default_factory=Findings)
    rows: dict[int, int] = field(default_factory=dict)  # the number of rows in each piece
    # Each period label, with a file and row in which it appears, for error messages.
    periods: dict[str, tuple[str, int]] = field(default_factory=dict)
    excerpt: Excerpt = field(default_factory=Excerpt)
    spills: list[Spill] = field(default_factory=list)
    latest_day: int = 0  # of a table of trips


@dataclass(frozen=True)
class Staged:
    """A table that is staged under `folder`, with the methods to write and read its buckets.

    It holds no rows itself. Every shard calls `write`, and then `refine` if `bands` are wider than
    one bucket. Once the caller has filled in `spills` and `rows_before`, `read` returns any bucket.
    """

    source: Source
    pieces: Sequence[Piece]
    layout: Layout
    folder: Location
    buckets: int
    decimal: str | None = None  # the decimal mark, "." or ",", if the user gave one
    excerpt_size: int = 0  # the most rows in the excerpt
    rows_before: Sequence[int] = field(default=())  # the rows before each piece, then the total
    spills: Sequence[Spill] = ()

    def write(self, shard: int, shards: int) -> Receipt:
        """Check and write the pieces that fall to shard number `shard`, and return its receipt."""
        receipt = Receipt()
        largest_first = sorted(range(len(self.pieces)), key=lambda k: -self.pieces[k].size)
        own = sorted(largest_first[shard::shards])
        size = self._excerpt_quota(own)

        def tables() -> Iterator[pa.Table]:
            for done, index in enumerate(own):
                progress.reached(done / len(own))
                for table in self.checked(index, receipt):
                    if size:
                        receipt.excerpt = receipt.excerpt.plus(Excerpt((table,)), size)
                    yield table

        receipt.spills = self._deal(tables(), self.bands, f"dealt/{shard}")
        return receipt

    def _excerpt_quota(self, own: Sequence[int]) -> int:
        """Return the most rows that a shard with these pieces adds to the excerpt.

        The shards' excerpts are merged, so each needs only its pieces' share. A margin allows for
        chance and for rough sizes. Where it falls short, the excerpt is smaller but still fair.
        """
        by_size = sum(self.pieces[k].size for k in own) / max(sum(p.size for p in self.pieces), 1)
        share = max(by_size, len(own) / max(len(self.pieces), 1))
        expected = share * self.excerpt_size
        return min(self.excerpt_size, int(1.25 * expected + 8 * expected**0.5))

    @property
    def bands(self) -> range:
        """Return the bands of buckets into which `write` partitions the rows."""
        return spills.first_bands(self.buckets)

    @property
    def bulk(self) -> list[str]:
        """Return the staged columns that are seldom read, and so are stored compressed."""
        return [role.name for _, role in self.layout.prefixed(FEATURE, SPARE)]

    def refine(self, shard: int, shards: int) -> dict[int, list[Spill]]:
        """Partition this shard's share of the bands into single buckets, and return the new spills.

        They are keyed by task number. Sorting all shards' results by it keeps the rows in order.
        """
        loads = list(enumerate(spills.loads(self.spills, self.bands)))[shard::shards]
        return {
            number: self._deal([pa.concat_tables(self._rows(load))], band, f"refined/{number}")
            for number, (band, load) in loads
        }

    def _deal(self, tables: Iterable[pa.Table], bands: range, name: str) -> list[Spill]:
        """Write typed rows to spills called `name-N`, each in the bucket that its hash gives."""
        count = np.uint64(self.buckets)
        rows = ((table, (table[KEY].to_numpy() % count).view(np.int64)) for table in tables)
        return spills.deal(rows, bands, self.bulk, self.folder / name)

    def _rows(self, sections: Iterable[Section], features: bool = True) -> list[pa.Table]:
        """Return a table for each section, with the feature and spare columns if `features`."""
        return self.folder.each(lambda section: section.read(features), sections)

    def checked(self, index: int, receipt: Receipt) -> Iterator[pa.Table]:
        """Yield the rows of the piece at `index` as staged tables.

        Their faults, their number and their period labels are recorded on `receipt`.
        """
        piece, findings = self.pieces[index], receipt.findings
        file, marks = self.source.name_of(piece), None
        receipt.rows[index] = 0
        for batch in self.source.batches(piece, findings, whole=True):
            if not len(batch.rows):
                continue
            if not self._has_same_columns(batch, file, findings):
                return
            marks = marks or DecimalMarks(self.decimal, batch.semicolons)
            columns = self._typed(batch, file, marks, piece.row_groups is None, findings)
            ordinals = receipt.rows[index] + np.arange(len(batch.rows))
            receipt.rows[index] += len(batch.rows)
            if "period" in columns and len(receipt.periods) <= limits.CATEGORIES:
                labels = columns["period"].unique().drop_null()
                firsts = pc.index_in(labels, columns["period"]).to_numpy()
                for label, row in zip(labels.to_pylist(), batch.rows[firsts], strict=True):
                    receipt.periods.setdefault(label, (file, int(row)))
            if "driver_id" in columns:
                hashes = self._hashes(columns)
            else:
                hashes = {KEY: ids.scramble((ordinals + (index << 40)).astype(np.uint64), 0)}
            origin = {
                PIECE: np.full(len(ordinals), index, np.int32),
                ROW: batch.rows,
                ORDINAL: ordinals,
            }
            yield pa.table({**columns, **origin, **hashes})

    def _hashes(self, columns: dict[str, pa.Array]) -> dict[str, Keys]:
        """Return the hashes that staged rows keep of their driver's id."""
        in_parts = self.layout.prefixed(PART)
        return {KEY: ids.hashes(self.matchable(columns) if in_parts else columns["driver_id"])}

    def matchable(self, table: Any) -> pa.Array:
        """Return each row's id in the loose form in which ids are matched between tables.

        `table` is a staged table or a dict of its columns.
        """
        if parts := self.layout.prefixed(PART):
            return ids.joined([ids.loosely(table[role.name]) for _, role in parts])
        return ids.loosely(table["driver_id"])

    def _has_same_columns(self, batch: Batch, file: str, findings: Findings) -> bool:
        """Return whether a batch has the layout's columns, and record a fault for any mismatch."""
        own, expected = (
            {key(n): n for n in names} for names in (named(batch.names), self.layout.names)
        )
        for name in own.keys() ^ expected.keys():
            rule = "must be in every part of the table, or in none."
            findings.fault(file, own.get(name) or expected[name], rule)
        if len(named(batch.names)) < len(batch.names):
            unnamed = (c for n, c in zip(batch.names, batch.columns, strict=True) if not named([n]))
            if any(column.null_count < len(column) for column in unnamed):
                findings.notices.add(f"{self.source.name}: a column with no name was left out.")
        return own.keys() == expected.keys()

    def _typed(
        self, batch: Batch, file: str, marks: DecimalMarks, trim_ids: bool, findings: Findings
    ) -> dict[str, pa.Array]:
        """Return a batch's columns by role, converted to their types, and record their faults."""
        raw = batch.by_key()
        numeric = [name for name, role in self.layout.columns if role.kind in ("number", "count")]
        text = {
            n: cells.as_text(raw[key(n)]) for n in numeric if not cells.holds_numbers(raw[key(n)])
        }
        settled = marks.settle(text)
        typed: dict[str, pa.Array] = {}
        for name, role in self.layout.columns:
            if (column := raw.get(key(name))) is None:
                typed[role.name] = None  # an id of several columns, made below
                continue
            ledger = Findings() if role.lenient else findings

            def report_fault(
                mask: Any,
                rule: str,
                name: str = name,
                column: Any = column,
                ledger: Findings = ledger,
            ) -> None:
                if len(places := np.flatnonzero(mask)):
                    shown = column.take(places[:EXAMPLES]).to_pylist()
                    ledger.fault(file, name, rule, batch.rows[places].tolist(), shown)

            if role.kind in ("number", "count"):
                typed[role.name] = cells.to_numbers(
                    text.get(name, column), role, settled.get(name), report_fault
                )
            elif role.kind == "date":
                typed[role.name] = cells.to_years(column, role)
            elif role.kind == "day":
                typed[role.name] = days.to_days(column, role, report_fault)
            else:
                own = days.local_dates(column, role.clock) if role.kind == "period" else column
                typed[role.name] = cells.to_text(own, role, trim_ids, report_fault)
            if role.name in _MONEY and name in text and not is_plain(text[name]):
                for sign, place in currencies(text[name]).items():
                    findings.currencies.setdefault((name, sign), (file, int(batch.rows[place])))
        if typed.get("driver_id", "") is None:
            typed["driver_id"] = ids.joined([typed[r.name] for _, r in self.layout.prefixed(PART)])
        return typed

    @property
    def _schema(self) -> pa.Schema:
        """Return the Arrow schema of the staged rows."""
        roles = (role for _, role in self.layout.columns)
        fields = [(role.name, pa.float64() if role.is_numeric else pa.string()) for role in roles]
        origin = [(PIECE, pa.int32()), (ROW, pa.int64()), (ORDINAL, pa.int64()), (KEY, pa.uint64())]
        return pa.schema(fields + origin)

    def read(self, bucket: int, features: bool = True) -> pa.Table:
        """Return a bucket's rows in input order, with the feature and spare columns if asked."""
        skipped = () if features else (FEATURE, SPARE)
        wanted = [name for name in self._schema.names if not name.startswith(skipped)]
        tables = self._rows(spills.sections(self.spills, bucket), features)
        return self.in_order([t.select(wanted) for t in tables or [self._schema.empty_table()]])

    def in_order(self, tables: Sequence[pa.Table]) -> pa.Table:
        """Return staged rows as one table, in the order of the input.

        If the input has no id, each row's number in the whole table, from 1, becomes its
        `driver_id`.
        """
        table = _by_piece(pa.concat_tables(tables or [self._schema.empty_table()]))
        if "driver_id" not in self.layout:
            before = np.array(self.rows_before, np.int64)[table[PIECE].to_numpy()]
            counted = pa.array(before + table[ORDINAL].to_numpy() + 1).cast(pa.string())
            table = table.drop_columns(KEY).append_column(KEY, pa.array(ids.hashes(counted)))
            table = table.add_column(0, "driver_id", counted)
        return table

    def refusal(self, error: PeriodError, receipt: Receipt) -> InputError:
        """Return the error for a period that cannot be read, naming its file and row."""
        file, row = receipt.periods[error.label] if error.label else (self.source.name, 0)
        rows = [row] if error.label else []
        receipt.findings.fault(file, self.layout.name_of("period"), str(error), rows, [error.label])
        return receipt.findings.as_error()

    def fault(self, findings: Findings, table: pa.Table, mask: Bools, role: str, rule: str) -> None:
        """Record that the rows of `table` under `mask` break a rule in the column for `role`.

        The fault names the file and the rows that they came from.
        """
        if not mask.any():
            return
        table = table.filter(pa.array(mask))
        for index in pc.unique(table[PIECE]).to_pylist():
            own = table.filter(pc.equal(table[PIECE], index))
            shown = own[role][:EXAMPLES].to_pylist() if role in own.column_names else []
            shown = [None if value != value else value for value in shown]
            if any(each.name == role and each.kind == "day" for _, each in self.layout.columns):
                shown = [value and days.iso(value) for value in shown]
            file = self.source.name_of(self.pieces[index])
            findings.fault(file, self.layout.name_of(role), rule, own[ROW].to_pylist(), shown)


def _by_piece(table: pa.Table) -> pa.Table:
    """Return the rows sorted by piece, keeping their order within each piece."""
    pieces = table[PIECE].to_numpy()
    if (pieces[1:] >= pieces[:-1]).all():
        return table
    edges = np.flatnonzero(np.diff(pieces, prepend=-1, append=-1))
    if len(edges) > _FEW_RUNS:
        return table.take(np.argsort(pieces, kind="stable"))
    runs = np.argsort(pieces[edges[:-1]], kind="stable")
    return pa.concat_tables(table[edges[run] : edges[run + 1]] for run in runs)


def numbers(table: pa.Table, role: str, otherwise: float | None = None) -> Floats:
    """Return a staged column as floats, with `otherwise` (or NaN) where it is blank or absent."""
    place = table.schema.get_field_index(role)  # since listing a wide table's names is slow
    values = table[place].to_numpy() if place >= 0 else np.full(len(table), np.nan)
    return values if otherwise is None else np.where(np.isnan(values), otherwise, values)


def codes(column: pa.ChunkedArray) -> Ints:
    """Return a code for each value, from 0 in order of first appearance, or -1 for null."""
    return pc.fill_null(ids.single(column).dictionary_encode().indices, -1).to_numpy()


def repeats(keys: Any) -> Bools:
    """Return a mask of the entries whose key occurs more than once. Negative keys never count."""
    ordered = np.sort(keys)
    return np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]) & (keys >= 0)


def id_columns(table: pa.Table) -> dict[str, pa.ChunkedArray]:
    """Return the columns that identify a driver in a result: `driver_id`, and any parts of it."""
    columns = {"driver_id": table["driver_id"]}
    for name in table.column_names:
        if (own := name.removeprefix(PART)) != name:
            columns[part_name(own)] = table[name]
    return columns


def as_written(table: pa.Table, roles: Sequence[str]) -> dict[str, Any]:
    """Return staged columns under their names in a drivers table.

    They are the id, then those of `roles` that the table has, then the audit columns.
    """
    columns = id_columns(table) | {
        role: table[role] for role in roles if role in table.column_names
    }
    for name in table.column_names:
        own = name.removeprefix(AUDIT)
        if own != name and key(own) not in map(key, columns):
            columns[own] = table[name]
    return columns


def part_name(name: str) -> str:
    """Return the name of an id's part in a result, with `_part` added if the name is reserved."""
    return f"{name}_part" if key(name) in RESERVED else name
