"""Every input is first checked, typed and regrouped by driver into buckets of Arrow files.

Shards each read some pieces and write to all buckets. Afterwards a bucket holds all the rows of
its drivers, whichever files they came from, so repeats, joins and histories need nothing from any
other bucket. Drivers are dealt by a hash of their id, which evens out the work as well.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.dynamics import Array
from ubi_ray.tables import cells, ids, limits
from ubi_ray.tables.findings import EXAMPLES, Findings
from ubi_ray.tables.layout import Layout, named
from ubi_ray.tables.numbers import DecimalMarks
from ubi_ray.tables.schema import FEATURE, key
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.storage import Location
from ubi_ray.tables.text_files import Batch

# Beside the roles: where each row came from, and its driver's hash.
PIECE, ROW, ORDINAL, KEY = "_piece", "_row", "_ordinal", "_key"


class Receipt(NamedTuple):
    """What one shard found as it staged its pieces."""

    findings: Findings
    rows: dict[int, int]  # by piece
    periods: dict[str, tuple[str, int]]  # a file and row for each label


@dataclass(frozen=True)
class Staged:
    source: Source
    pieces: Sequence[Piece]
    layout: Layout
    folder: Location
    buckets: int
    decimal: str | None = None
    rows_before: Sequence[int] = field(default=())  # each piece, once all are counted

    def write(self, shard: int, shards: int) -> Receipt:
        """Stage this shard's share of the pieces."""
        receipt = Receipt(Findings(), {}, {})
        largest_first = sorted(range(len(self.pieces)), key=lambda k: -self.pieces[k].size)
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with ExitStack() as stack:
            writers: dict[int, Any] = {}
            for index in sorted(largest_first[shard::shards]):
                for table in self.checked(index, receipt):
                    homes = table[KEY].to_numpy() % np.uint64(self.buckets)
                    order = np.argsort(homes.astype(np.uint16), kind="stable")
                    ends = np.searchsorted(homes[order], np.arange(self.buckets + 1))
                    table = table.take(order) if self.buckets > 1 else table
                    for bucket in np.flatnonzero(np.diff(ends)).tolist():
                        if bucket not in writers:
                            file = stack.enter_context(
                                (self.folder / f"{bucket}/{shard}.arrow").open("wb")
                            )
                            writers[bucket] = stack.enter_context(
                                pa.ipc.new_file(file, table.schema, options=options)
                            )
                        writers[bucket].write(table[ends[bucket] : ends[bucket + 1]])
        return receipt

    def checked(self, index: int, receipt: Receipt) -> Iterator[pa.Table]:
        """A piece's rows, typed. What is wrong with them goes on the receipt."""
        piece, findings = self.pieces[index], receipt.findings
        file, marks = self.source.files[piece.file].name, None
        receipt.rows[index] = 0
        for batch in self.source.batches(piece, findings):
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
                keys = ids.hashes(columns["driver_id"])
            else:
                keys = ids.scramble((ordinals + (index << 40)).astype(np.uint64), 0)
            origin = {
                PIECE: np.full(len(keys), index, np.int32),
                ROW: batch.rows,
                ORDINAL: ordinals,
            }
            yield pa.table({**columns, **origin, KEY: keys})

    def _has_same_columns(self, batch: Batch, file: str, findings: Findings) -> bool:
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
        self, batch: Batch, file: str, marks: DecimalMarks, by_hand: bool, findings: Findings
    ) -> dict[str, pa.Array]:
        raw = dict(zip(map(key, batch.names), batch.columns, strict=True))
        numeric = [name for name, role in self.layout.columns if role.kind in ("number", "count")]
        text = {
            n: cells.as_text(raw[key(n)]) for n in numeric if not cells.holds_numbers(raw[key(n)])
        }
        settled, typed = marks.settle(text), {}
        for name, role in self.layout.columns:
            column = raw[key(name)]

            def complain(mask: Any, rule: str, name: str = name, column: Any = column) -> None:
                if len(places := np.flatnonzero(mask)):
                    shown = column.take(places[:EXAMPLES]).to_pylist()
                    findings.fault(file, name, rule, batch.rows[places].tolist(), shown)

            if role.kind in ("number", "count"):
                typed[role.name] = cells.to_numbers(
                    text.get(name, column), role, settled.get(name), complain
                )
            else:
                typed[role.name] = cells.to_text(column, role, by_hand, complain)
        return typed

    def read(self, bucket: int, features: bool = True) -> pa.Table:
        """A bucket's rows in the order of the input. Drivers with no id get their row number."""
        fields = [
            (role.name, pa.float64() if role.kind in ("number", "count") else pa.string())
            for _, role in self.layout.columns
        ]
        fields += [
            (PIECE, pa.int32()),
            (ROW, pa.int64()),
            (ORDINAL, pa.int64()),
            (KEY, pa.uint64()),
        ]
        wanted = [
            k for k, (name, _) in enumerate(fields) if features or not name.startswith(FEATURE)
        ]
        options = pa.ipc.IpcReadOptions(included_fields=wanted, use_threads=False)
        tables = [pa.schema([fields[k] for k in wanted]).empty_table()]
        for name in (self.folder / str(bucket)).files():
            with (self.folder / f"{bucket}/{name}").open() as file:
                tables.append(pa.ipc.open_file(file, options=options).read_all())
        table = pa.concat_tables(tables)
        if len(tables) > 2:
            table = table.take(np.argsort(table[PIECE].to_numpy(), kind="stable"))
        if "driver_id" not in self.layout:
            before = np.array(self.rows_before, np.int64)[table[PIECE].to_numpy()]
            counted = pa.array(before + table[ORDINAL].to_numpy() + 1).cast(pa.string())
            table = table.drop_columns(KEY).append_column(KEY, pa.array(ids.hashes(counted)))
            table = table.add_column(0, "driver_id", counted)
        return table

    def fault(self, findings: Findings, table: pa.Table, mask: Array, role: str, rule: str) -> None:
        """Record that some staged rows break a rule, under the file and row they came from."""
        if not mask.any():
            return
        table = table.filter(pa.array(mask))
        for index in pc.unique(table[PIECE]).to_pylist():
            own = table.filter(pc.equal(table[PIECE], index))
            shown = own[role][:EXAMPLES].to_pylist() if role in own.column_names else []
            shown = [None if value != value else value for value in shown]
            file = self.source.files[self.pieces[index].file].name
            findings.fault(file, self.layout.name_of(role), rule, own[ROW].to_pylist(), shown)


def numbers(table: pa.Table, role: str, otherwise: float | None = None) -> Array:
    """A column of numbers, with `otherwise` (or NaN) wherever it is blank or absent."""
    values = table[role].to_numpy() if role in table.column_names else np.full(len(table), np.nan)
    return values if otherwise is None else np.where(np.isnan(values), otherwise, values)


def codes(column: pa.ChunkedArray) -> Array:
    """Equal numbers for equal values, counting up in order of first appearance. Null is -1."""
    return pc.fill_null(ids.single(column).dictionary_encode().indices, -1).to_numpy()


def repeats(keys: Array) -> Array:
    """Which entries share their key with another. Negative keys never do."""
    ordered = np.sort(keys)
    return np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]) & (keys >= 0)
