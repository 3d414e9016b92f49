"""A staged policy table, joined to its claims, with one row for each driver and period."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.tables import claims as listed_claims
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.periods import Calendar, look_up
from ubi_ray.tables.staging import Staged, codes, numbers

LONG_EXPOSURE = 2.5  # periods. Beyond it a row is a fleet, or many years rolled into one.


class Rows(NamedTuple):
    """Some drivers' policies. The arrays hold NaN where a value is unknown."""

    table: pa.Table
    drivers: Ints  # the same number on all of a driver's rows
    places: Ints  # on the calendar, or -1 for a label that is reported as a fault
    counts: Floats
    amounts: Floats
    exposure: Floats

    def numbers(self, role: str, otherwise: float | None = None) -> Floats:
        return numbers(self.table, role, otherwise)

    @property
    def claimed(self) -> Floats:
        return np.where(self.amounts > 0, 1.0, np.sign(self.counts))

    @property
    def paid(self) -> Floats:
        """The amounts, with a blank or negative one as nothing."""
        return np.nan_to_num(self.amounts).clip(0)

    @property
    def usable(self) -> Bools:
        """The rows from which one driver's chance of claiming can be learnt."""
        return ~np.isnan(self.claimed) & (self.exposure > 0) & (self.exposure <= LONG_EXPOSURE)

    @property
    def slots(self) -> Ints:
        """The same number on a driver's rows in one period, and -1 on rows that have a fault."""
        slots = self.drivers.astype(np.int64) * (self.places.max(initial=0) + 1) + self.places
        return np.where((self.drivers < 0) | (self.places < 0), -1, slots)

    def joined(self) -> "Rows":
        """A driver's rows in one period as one: claims and exposure summed, the rest the last's."""
        _, back, slot = np.unique(self.slots[::-1], return_index=True, return_inverse=True)
        last, slot = len(slot) - 1 - back, slot[::-1]
        order = np.argsort(last)
        kept = last[order]

        def total(values: Floats) -> Floats:
            known = np.bincount(slot, ~np.isnan(values)) > 0
            return np.where(known, np.bincount(slot, np.nan_to_num(values)), np.nan)[order]

        sums = map(total, (self.counts, self.amounts, self.exposure))
        return Rows(self.table.take(kept), self.drivers[kept], self.places[kept], *sums)


@dataclass(frozen=True)
class Policies:
    staged: Staged
    calendar: Calendar | None = None
    claims: Staged | None = None
    claim_places: dict[str, int] = field(default_factory=dict)  # from `Calendar.locate`
    exposure_unit: float = 1.0
    in_parts: bool = False  # whether some drivers have several rows in a period
    unreported: tuple[int, ...] = ()  # the places of periods whose claims are not known

    @property
    def periods(self) -> int:
        return self.calendar.length if self.calendar else 1

    @property
    def labels(self) -> list[str]:
        """Of the periods, in order. A table without periods has one, with an empty label."""
        return [str(self.calendar.label(k)) for k in range(self.periods)] if self.calendar else [""]

    def has(self, role: str) -> bool:
        """Whether the policies or their claims fill a role. Listed claims can always be counted."""
        listed = self.claims is not None and role in ("claim_count", *self.claims.layout.roles)
        return listed or role in self.staged.layout

    def rows(self, bucket: int, features: bool = False, findings: Findings | None = None) -> Rows:
        claims = self.claims.read(bucket, features=False) if self.claims else None
        rows = self.rows_of(self.staged.read(bucket, features), claims, findings or Findings())
        return rows.joined() if self.in_parts else rows

    def rows_of(self, table: pa.Table, claims: pa.Table | None, findings: Findings) -> Rows:
        drivers = codes(table["driver_id"])
        places = look_up(table, self.calendar.places if self.calendar else {})
        counts, amounts = numbers(table, "claim_count"), numbers(table, "claim_amount")
        if self.claims and claims is not None:
            claims = listed_claims.latest_valuations(claims, findings)
            owners = listed_claims.owners(self.claims, claims, self.staged, table, findings)
            policy_rows = self._policy_rows(claims, owners, table, drivers, places)
            findings.counts[listed_claims.UNMATCHED] += int((policy_rows < 0).sum())
            paid, policy_rows = (
                numbers(claims, "claim_amount", 0.0)[policy_rows >= 0],
                policy_rows[policy_rows >= 0],
            )
            if "claim_count" not in table.column_names:
                counts = np.bincount(policy_rows, minlength=len(table)).astype(float)
            if "claim_amount" in self.claims.layout:
                amounts = np.bincount(policy_rows, paid, len(table)).astype(float)
        elif "claim_count" not in table.column_names and "claim_amount" in table.column_names:
            counts = (np.nan_to_num(amounts) != 0).astype(float)
        if self.unreported:
            unknown = np.isin(places, self.unreported)
            counts, amounts = (np.where(unknown, np.nan, each) for each in (counts, amounts))
        findings.counts["rows with an amount but no claim count, taken as claimants"] += int(
            ((amounts > 0) & ~(counts > 0)).sum()
        )
        exposure = numbers(table, "exposure", self.exposure_unit) / self.exposure_unit
        return Rows(table, drivers, places, counts, amounts, exposure)

    def _policy_rows(
        self, claims: pa.Table, owners: Ints, table: pa.Table, drivers: Ints, places: Ints
    ) -> Ints:
        """The row on which each claim falls, or -1: its driver's last to begin by then."""
        begins, longest = places, 0
        when: Ints = np.zeros(len(claims), np.intp)
        if self.calendar and "period" in claims.column_names:
            when = look_up(claims, self.claim_places)
            if self.calendar.starts:
                begins, longest = look_up(table, self.calendar.starts), 365
        keys, wanted = (
            (who.astype(np.int64) << 32) + at for who, at in ((drivers, begins), (owners, when))
        )
        order = np.argsort(keys, kind="stable")
        before = np.searchsorted(keys[order], wanted, side="right") - 1
        policy_rows, since = (
            np.append(order, -1)[before],
            wanted - np.append(keys[order], 0)[before],
        )
        return np.where((owners >= 0) & (when >= 0) & (since <= longest), policy_rows, -1)
