"""Stage trips in a compact form, drop those that were sent twice, and sum the rest by slot.

Trips far outnumber policies, so each bucket's trips are dealt further, into *partitions* of bounded
size. Partition p belongs to bucket p modulo the number of buckets, and holds all the trips of its
drivers. A staged trip keeps only numbers: its driver's hashes, a hash that identifies it, its day,
its origin and the values to be summed.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Bools, Buffer, Floats, Ints, Keys
from ubi_ray.compute.compiled import kernel
from ubi_ray.tables import cells, hints, ids, spills
from ubi_ray.tables.dated.terms import Slots
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Column, Opened
from ubi_ray.tables.numbers import DecimalMarks
from ubi_ray.tables.schema import AUDIT, FEATURE, PART, Role, key
from ubi_ray.tables.staging import KEY, PIECE, ROW, Receipt, Staged, numbers
from ubi_ray.tables.text_files import Batch

SUM = "sum:"  # the prefix of the roles that are summed, beside the distance
REPEATED = "trips sent twice, left out"
UNKNOWN = "trips of drivers with no policy, left out"
UNCOVERED = "trips outside any cover, left out"
PARTITION_BYTES = 48e6  # of staged trips, on average
_FAN_OUT = 512  # the most partitions that are dealt in one round
# The hashes of a driver's id as it is spelt, of what identifies the trip, and of its start time.
_SPELT, _TRIP, _MOMENT = "_spelt", "_trip", "_moment"
_OFTEN = 0.05  # a share of trips beyond which a likeness is the table's way, and not a resending
_COUNT_RULE = (
    "must be a number that is not negative. Correct it, or leave it blank if it is unknown."
)
# What makes a row a repeat: its id, its id and its day, or nothing.
Identity = Literal["trip", "trip and day", "none"]


def to_be_summed(trips: Opened, counts: Sequence[str]) -> Opened:
    """Return the table with a role to be summed for each numeric feature, and no other features.

    Ids and the columns that come from folders' names are left out. The `counts` cannot be negative.
    """
    layout, columns = trips.layout, []
    folders = {name for file in trips.source.files for name in file.partitions}
    left_out = dict(layout.left_out)
    for name, role in layout.columns:
        if not role.name.startswith((FEATURE, AUDIT)):
            columns.append(Column(name, role))
        elif name in layout.roles.values() or role.name.startswith(AUDIT):
            continue
        elif role.kind != "number" or name in folders or hints.suggests(name, "id"):
            left_out[name] = "is not a quantity"
        elif key(name) in map(key, counts):
            columns.append(Column(name, Role(SUM + name, low=0, rule=_COUNT_RULE)))
        else:
            columns.append(Column(name, Role(SUM + name)))
    return trips._replace(layout=replace(layout, columns=tuple(columns), left_out=left_out))


def partition_count(size: float, buckets: int) -> int:
    """Return how many partitions `size` unpacked bytes of trips need: a multiple of `buckets`."""
    return buckets * max(math.ceil(size / PARTITION_BYTES / buckets), 1)


class Sums(NamedTuple):
    """A bucket's trips, summed by slot."""

    trips: Floats  # how many each slot has
    values: Floats  # (columns, slots), with NaN where no trip gave a value
    blanks: Ints  # how many trips left each column blank
    negatives: Ints  # and how many had a value below 0


@dataclass(frozen=True)
class StagedTrips(Staged):
    """Trips in their compact form. Its `buckets` are partitions."""

    identity: Identity = "trip"

    @property
    def bands(self) -> range:
        return spills.first_bands(self.buckets, _FAN_OUT)

    @property
    def bulk(self) -> list[str]:
        """The columns that shrink when compressed. Trips are read once, and may fill a disk."""
        return [PIECE, KEY, _SPELT, "start_time", *(role.name for _, role in self.summed)]

    @property
    def summed(self) -> list[Column]:
        """The columns that are summed, with the distance first."""
        return [
            *(x for x in self.layout.columns if x.role.name == "distance"),
            *self.layout.prefixed(SUM),
        ]

    def _typed(
        self, batch: Batch, file: str, marks: DecimalMarks, trim_ids: bool, findings: Findings
    ) -> dict[str, pa.Array]:
        """Return a batch's columns by role, and a hash of the start time if an id is lacking."""
        typed = super()._typed(batch, file, marks, trim_ids, findings)
        if "trip_id" not in typed or typed["trip_id"].null_count:
            start = batch.by_key()[key(self.layout.name_of("start_time"))]
            if pa.types.is_timestamp(start.type):  # whose unit may differ from file to file
                start = start.cast(pa.timestamp("ms", start.type.tz), safe=False).cast(pa.int64())
            typed[_MOMENT] = pa.array(ids.exact_hashes(cells.as_text(start)))
        return typed

    def _hashes(self, columns: dict[str, pa.Array]) -> dict[str, Keys]:
        """Return the hashes of each trip's driver, both as matched loosely and as spelt."""
        if self.layout.prefixed(PART):
            return super()._hashes(columns) | {_SPELT: ids.exact_hashes(columns["driver_id"])}
        coded = columns["driver_id"].dictionary_encode("encode")  # since drivers recur
        rules = {KEY: ids.hashes, _SPELT: ids.exact_hashes}
        return {
            name: rule(coded.dictionary)[coded.indices.to_numpy()] for name, rule in rules.items()
        }

    def checked(self, index: int, receipt: Receipt) -> Iterator[pa.Table]:
        """Yield the trips of the piece at `index` in their compact form."""
        names = [role.name for _, role in self.summed]
        for table in super().checked(index, receipt):
            days = numbers(table, "start_time", -1.0).astype(np.int32)
            receipt.latest_day = max(receipt.latest_day, days.max(initial=0))
            kept = (KEY, _SPELT, *names, *[_MOMENT] * ("trip_id" not in self.layout))
            own = {ROW: table[ROW].cast(pa.uint32()), _TRIP: _hash_of_trip(table, names)}
            yield pa.table(
                {name: table[name] for name in (PIECE, *kept)} | own | {"start_time": days}
            )

    def judged_by(self, sample: Sequence[pa.Table], said: set[str]) -> "StagedTrips":
        """Return the trips with the rule for repeats that a `sample` of whole drivers shows."""
        if not sample:
            return self
        table, has_ids = pa.concat_tables(sample), "trip_id" in self.layout
        trip, driver = table[_TRIP].to_numpy(), table[KEY].to_numpy()
        if has_ids:
            coarse = _mixed(driver, trip)
            fine = _mixed(coarse, table["start_time"].to_numpy())
        else:
            coarse, fine = _mixed(driver, table[_MOMENT].to_numpy()), _mixed(driver, trip)
        alike = len(np.unique(fine)) - len(np.unique(coarse))
        if alike <= max(_OFTEN * len(table), 2):
            return self
        if has_ids:
            said.add(
                f"{self.layout.name_of('trip_id')!r} is used again on other days, so a trip is "
                "taken as sent twice only if its day is the same too."
            )
            return replace(self, identity="trip and day")
        said.add(
            "The trips have no id, and different trips share a start time, so none can be shown to "
            "have been sent twice. If they have an id, name it with --column trip_id=NAME."
        )
        return replace(self, identity="none")

    def sums(self, partitions: range, slots: Slots, as_of: int, findings: Findings) -> Sums:
        """Return the sums of some partitions' trips, and count in `findings` those left out."""
        names = [role.name for _, role in self.summed]
        trips, totals = np.zeros(slots.count), np.zeros((2, len(names), slots.count))
        blanks, negatives = np.zeros((2, len(names)), np.int64)
        drivers = slots.terms.one_for_each_driver(["driver_id", KEY])
        for partition in partitions:
            if not (sections := self._rows(spills.sections(self.spills, partition))):
                continue
            table = pa.concat_tables(sections)
            owners = self._owners(table, drivers, findings)
            # The trips that are left out fall in a first, spare slot.
            slot = self._slots_of(table, owners, slots, as_of, findings) + 1
            counted = np.bincount(slot, minlength=slots.count + 1)[1:]
            trips += counted
            for k, values in enumerate(table[name].to_numpy() for name in names):
                blank = np.flatnonzero(np.isnan(values))
                missing = np.bincount(slot[blank], minlength=slots.count + 1)[1:]
                filled = np.nan_to_num(values) if len(blank) else values
                totals[0, k] += np.bincount(slot, filled, slots.count + 1)[1:]
                totals[1, k] += counted - missing
                blanks[k] += missing.sum()
                negatives[k] += np.count_nonzero(slot[values < 0])
        return Sums(trips, np.where(totals[1] > 0, totals[0], np.nan), blanks, negatives)

    def _slots_of(
        self, table: pa.Table, owners: Ints, slots: Slots, as_of: int, findings: Findings
    ) -> Ints:
        """Return the slot of each of a partition's trips, or -1 if it is left out."""
        days = table["start_time"].to_numpy()
        slot = slots.holding(owners, days)
        reasons = {
            REPEATED: self._repeats(table, owners),
            "trips after --as-of, left out": days > as_of,
            UNKNOWN: owners < 0,
            UNCOVERED: slot < 0,
        }
        left_out = np.zeros(len(table), bool)
        for reason, applies in reasons.items():
            findings.counts[reason] += int((applies & ~left_out).sum())
            left_out |= applies
        return np.where(left_out, -1, slot)

    def _owners(self, table: pa.Table, drivers: pa.Table, findings: Findings) -> Ints:
        """Return each trip's driver, or -1. As with claims, an id is matched exactly or loosely."""
        exact = pc.index_in(table[_SPELT], pa.array(ids.exact_hashes(drivers["driver_id"])))
        if exact.null_count:
            keys, counts = np.unique(drivers[KEY].to_numpy(), return_counts=True)
            doubtful = pc.and_(exact.is_null(), pc.is_in(table[KEY], pa.array(keys[counts > 1])))
            rule = "could be either of two drivers. Write it exactly as the policy table does."
            self.fault(findings, table, doubtful.to_numpy(), "driver_id", rule)
            exact = pc.coalesce(exact, pc.index_in(table[KEY], ids.single(drivers[KEY])))
        return exact.fill_null(-1).to_numpy()

    def _repeats(self, table: pa.Table, owners: Ints) -> Bools:
        """Return a mask of the trips that the input gives again later. The last one stands."""
        if self.identity == "none":
            return np.zeros(len(table), bool)
        trips = _mixed(table[_TRIP].to_numpy(), table[KEY].to_numpy() + owners.astype(np.uint64))
        if self.identity == "trip and day":
            trips = _mixed(trips, table["start_time"].to_numpy())
        places = (table[PIECE].to_numpy().astype(np.int64) << 32) + table[ROW].to_numpy()
        return _given_again(trips, places)


@kernel
def _given_again(hashes: Buffer, places: Buffer) -> Buffer:
    """Return a mask of the entries whose hash also occurs at a later place."""
    size = 2
    while size < 2 * len(hashes):
        size *= 2
    latest = np.full(size, -1, np.int32)  # a hash table with linear probing
    superseded = np.zeros(len(hashes), np.bool_)
    for entry in range(len(hashes)):
        cell = np.int64(hashes[entry] & np.uint64(size - 1))
        while latest[cell] >= 0 and hashes[latest[cell]] != hashes[entry]:
            cell = (cell + 1) & (size - 1)
        if latest[cell] >= 0 and places[latest[cell]] > places[entry]:
            superseded[entry] = True
            continue
        if latest[cell] >= 0:
            superseded[latest[cell]] = True
        latest[cell] = entry
    return superseded


def _mixed(first: Keys, second: Keys | Ints) -> Keys:
    """Return one hash of two."""
    return ids.scramble(first, 1) ^ second.astype(np.uint64)


def _hash_of_trip(table: pa.Table, summed: Sequence[str]) -> Keys:
    """Return a hash of each trip's id or, where it has none, of its start time and its values."""
    if _MOMENT not in table.column_names:
        return ids.exact_hashes(table["trip_id"])
    content = table[_MOMENT].to_numpy()
    for name in summed:
        content = _mixed(content, numbers(table, name, np.inf).view(np.uint64))
    if "trip_id" not in table.column_names:
        return content
    has_id = table["trip_id"].is_valid().to_numpy()
    return np.where(has_id, ids.exact_hashes(table["trip_id"]), content)
