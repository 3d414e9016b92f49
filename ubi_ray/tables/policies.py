"""Read a staged policy table back as arrays, joined to its claims.

A *slot* is one driver in one period. A table may split a slot over several rows, as after a change
of car, and `Rows.joined` merges those.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.tables import claims as listed_claims
from ubi_ray.tables.cover import NOT_BEGUN, YEAR_DAYS, Cover, covering, in_force, places_of, spans
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.periods import Calendar, look_up
from ubi_ray.tables.schema import FEATURE
from ubi_ray.tables.staging import Staged, codes, numbers

# The most exposure, in periods, of a row that is trained on. A row with more is taken to be a
# fleet, or many years rolled into one.
LONG_EXPOSURE = 2.5
# `Policies.rows` adds these to a table with features: a column of each slot's exposure in periods
# and, where slots are split, a column under this prefix of each numeric feature's total.
EXPOSURE, TOTAL = "_exposure", "total:"


class Rows(NamedTuple):
    """The policy rows of some drivers, usually those of one bucket.

    Each array has one entry for each row of `table`, with NaN where a value is unknown.
    """

    table: pa.Table
    drivers: Ints  # the same number on all of a driver's rows
    places: Ints  # the period's index on the calendar, or -1 for a label reported as a fault
    counts: Floats  # the number of claims
    amounts: Floats  # their total cost
    exposure: Floats  # the time on cover, in periods
    observed: Floats  # the exposure times the share of its claims that is on record
    priced: Bools  # whether the row is in the latest period, and its policy has not ended

    def take(self, chosen: Bools) -> "Rows":
        """Return the chosen rows alone."""
        arrays: list[Any] = [each[chosen] for each in self[1:]]
        return Rows(self.table.filter(pa.array(chosen)), *arrays)

    def numbers(self, role: str, otherwise: float | None = None) -> Floats:
        """Return a role's column as floats, with `otherwise` (or NaN) where blank or absent."""
        return numbers(self.table, role, otherwise)

    @property
    def claimed(self) -> Floats:
        """Return 1 for a row with a positive claim count or amount, 0 for none, NaN if unknown."""
        return np.where(self.amounts > 0, 1.0, np.sign(self.counts))

    @property
    def paid(self) -> Floats:
        """Return the claim amounts, with 0 for a blank or negative one."""
        return np.nan_to_num(self.amounts).clip(0)

    @property
    def usable(self) -> Bools:
        """Return a mask of the rows to learn from: claims known, and exposure of one driver."""
        return ~np.isnan(self.claimed) & (self.observed > 0) & (self.exposure <= LONG_EXPOSURE)

    @property
    def slots(self) -> Ints:
        """Return a number for each row's driver and period, or -1 if either is unknown."""
        slots = self.drivers.astype(np.int64) * (self.places.max(initial=0) + 1) + self.places
        return np.where((self.drivers < 0) | (self.places < 0), -1, slots)

    def joined(self) -> "Rows":
        """Return one row for each slot, with claims and exposure summed and the rest from its last.

        Only the arrays hold the sums. `table` holds the last row of each slot, unchanged. A slot is
        priced if any of its rows is, and the last of those then stands for it.
        """
        slot = np.unique(self.slots, return_inverse=True)[1]
        last = np.lexsort((self.priced, slot))[np.cumsum(np.bincount(slot)) - 1]
        order = np.argsort(last)
        kept = last[order]

        def total(values: Floats) -> Floats:
            """Return each slot's sum, or NaN if all of its values are unknown."""
            known = np.bincount(slot, ~np.isnan(values)) > 0
            return np.where(known, np.bincount(slot, np.nan_to_num(values)), np.nan)[order]

        counts, amounts, exposure, observed = map(
            total, (self.counts, self.amounts, self.exposure, self.observed)
        )
        own = self.table.take(kept), self.drivers[kept], self.places[kept]
        return Rows(*own, counts, amounts, exposure, observed, self.priced[kept])

    def with_totals(self) -> "Rows":
        """Return the rows with each numeric feature's total over their slot, under `TOTAL`.

        A value that is the same on all of a slot's rows is taken as the slot's own, and counts
        once. If it is blank on some, the rest are scaled up to the slot's exposure.
        """
        _, first, slot = np.unique(self.slots, return_index=True, return_inverse=True)
        table, exposure = self.table, np.bincount(slot, self.exposure)
        for name in self.table.column_names:
            if name.startswith(FEATURE) and table[name].type != pa.string():
                values = self.numbers(name)
                known = ~np.isnan(values)
                covered = np.bincount(slot, self.exposure * known)
                scale = np.divide(exposure, covered, out=np.ones(len(first)), where=covered > 0)
                total = np.bincount(slot, np.nan_to_num(values)) * scale
                total = np.where(np.bincount(slot, known) > 0, total, np.nan)
                differs = np.bincount(slot, values != values[first][slot]) > 0
                total = np.where(differs, total, values[first])
                table = table.append_column(TOTAL + name, pa.array(total[slot]))
        return self._replace(table=table)


@dataclass(frozen=True)
class Policies:
    """A staged policy table, with what is needed to interpret it: calendar, claims and units.

    It holds no rows itself, so it is cheap to send to workers.
    """

    staged: Staged
    calendar: Calendar | None = None
    claims: Staged | None = None
    claim_places: dict[str, int] = field(default_factory=dict)  # from `Calendar.locate`
    exposure_unit: float = 1.0  # the exposure column's value for one whole period
    cover: Cover = field(default_factory=Cover)
    blanks_are_none: bool = False  # whether a blank claim count means that there was no claim
    in_parts: bool = False  # whether some drivers have several rows in a period
    unreported: tuple[int, ...] = ()  # the places of periods whose claims are not known
    # For each numeric feature, sums over a sample of rows that show whether it follows exposure.
    moments: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    # The same for distance, in units of an average whole period's, if the table has any.
    by_distance: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    uneven: bool = False  # whether some rows cover more or less than one whole period

    @property
    def periods(self) -> int:
        """Return the number of periods, which is 1 for a table with no period column."""
        return self.calendar.length if self.calendar else 1

    @property
    def days(self) -> float:
        """Return the number of days in one period, which is a year unless the calendar shows it."""
        return self.calendar.days if self.calendar else YEAR_DAYS

    @property
    def distance_feature(self) -> str:
        """Return the name of the numeric feature that holds the distance, or "" if none does."""
        layout = self.staged.layout
        column = layout.roles.get("distance")
        held = (role for name, role in layout.prefixed(FEATURE) if name == column)
        return next((role.name.removeprefix(FEATURE) for role in held if role.is_numeric), "")

    @property
    def labels(self) -> list[str]:
        """Return the periods' labels in order, or one empty label if there is no period column."""
        return [str(self.calendar.label(k)) for k in range(self.periods)] if self.calendar else [""]

    def has(self, role: str) -> bool:
        """Return whether the policies or their claims table fill a role.

        A claims table always provides `claim_count`, since its rows can be counted.
        """
        listed = self.claims is not None and role in ("claim_count", *self.claims.layout.roles)
        return listed or role in self.staged.layout

    def rows(self, bucket: int, features: bool = False, findings: Findings | None = None) -> Rows:
        """Read one bucket and return its rows, with their claims, one for each driver and period.

        Split slots are merged only once `in_parts` is set. `features` adds the feature and spare
        columns, with `EXPOSURE` and any `TOTAL`. Faults and counts go to `findings`, if given.
        """
        claims = self.claims.read(bucket, features=False) if self.claims else None
        findings, staged = findings or Findings(), self.staged.read(bucket, features)
        table = self.begun(staged)
        findings.counts[NOT_BEGUN] += len(staged) - len(table)
        return self.one_a_period(self.rows_of(table, claims, findings), features)

    def one_a_period(self, rows: Rows, features: bool) -> Rows:
        """Return the result of `rows_of` as `rows` gives it."""
        if self.in_parts:
            rows = (rows.with_totals() if features else rows).joined()
        if features:
            rows = rows._replace(table=rows.table.append_column(EXPOSURE, pa.array(rows.exposure)))
        return rows

    def begun(self, table: pa.Table) -> pa.Table:
        """Return staged rows without those whose period or cover begins after `--as-of`."""
        if self.cover.as_of is None:
            return table
        places = look_up(table, self.calendar.places if self.calendar else {})
        later = spans(table, self.calendar, places).first > self.cover.as_of
        return table.filter(pa.array((places >= 0) & ~later))

    def written(self, table: pa.Table, places: Ints) -> Floats:
        """Return the time for which each staged row was written, in periods.

        That is its exposure, or else what its end date leaves of the period, or else all of it.
        """
        names = table.column_names
        if "exposure" in names or not ("end_date" in names or "cancel_date" in names):
            return numbers(table, "exposure", self.exposure_unit) / self.exposure_unit
        return np.nan_to_num(spans(table, self.calendar, places).share(), nan=1.0)

    def rows_of(self, table: pa.Table, claims: pa.Table | None, findings: Findings) -> Rows:
        """Return staged policy rows as `Rows`, with a whole period's premium, and slots unmerged.

        `claims` holds the same drivers' rows of the claims table, or is None to leave them out.
        Their number is used unless the policies have their own claim count, and their amounts
        replace the policies'.
        """
        drivers = codes(table["driver_id"])
        places = places_of(table, drivers, self.calendar)
        counts, amounts = self._claims_of(table, drivers, places, claims, findings)
        if self.unreported:
            unknown = np.isin(places, self.unreported)
            counts, amounts = (np.where(unknown, np.nan, each) for each in (counts, amounts))
        findings.counts["rows with an amount but no claim count, taken as claimants"] += int(
            ((amounts > 0) & ~(counts > 0)).sum()
        )
        exposure = written = self.written(table, places)
        reported, cover = numbers(table, "reported", 1.0), self.cover
        if cover.claims_until or cover.pattern:
            own = spans(table, self.calendar, places)
            if cover.claims_until:
                so_far = own._replace(last=own.first + own.whole - 1).share(cover.claims_until)
                exposure = np.where(so_far < 1, np.minimum(written, so_far), written)
            if cover.pattern and (dated := ~np.isnan(own.first)).any():
                reported[dated] = cover.pattern.share_reported(own.first[dated], own.last[dated])
        priced = (places == self.periods - 1) & in_force(table, cover)
        table = self._with_whole_premiums(table, written)
        return Rows(table, drivers, places, counts, amounts, exposure, exposure * reported, priced)

    def _with_whole_premiums(self, table: pa.Table, written: Floats) -> pa.Table:
        """Return the rows with each premium made that of one whole period."""
        basis = self.cover.premium_basis
        if basis == "period" or "premium" not in table.column_names:
            return table
        periods = np.where(written > 0, written, 1.0) if basis == "row" else YEAR_DAYS / self.days
        whole = pa.array(numbers(table, "premium") / periods)
        return table.set_column(table.column_names.index("premium"), "premium", whole)

    def _claims_of(
        self,
        table: pa.Table,
        drivers: Ints,
        places: Ints,
        claims: pa.Table | None,
        findings: Findings,
    ) -> tuple[Floats, Floats]:
        """Return each row's claim count and amount, from its own columns or the claims table."""
        counts = numbers(table, "claim_count", 0.0 if self.blanks_are_none else None)
        amounts = numbers(table, "claim_amount")
        if self.claims and claims is not None:
            claims = listed_claims.on_record(self.claims, claims, self.cover.as_of, findings)
            owners = listed_claims.owners(self.claims, claims, self.staged, table, findings)
            if self.periods > 1 and "period" not in claims.column_names:
                undated = np.isnan(numbers(claims, "loss_date"))
                rule = "must be a date, such as 2025-03-31, since it places the claim in a period."
                self.claims.fault(findings, claims, undated, "loss_date", rule)
            policy_rows = self._policy_rows(claims, owners, table, drivers, places)
            findings.counts[listed_claims.UNMATCHED] += int((policy_rows < 0).sum())
            paid = numbers(claims, "claim_amount", 0.0)[policy_rows >= 0]
            policy_rows = policy_rows[policy_rows >= 0]
            if "claim_count" not in table.column_names:
                counts = np.bincount(policy_rows, minlength=len(table)).astype(float)
            if "claim_amount" in self.claims.layout:
                amounts = np.bincount(policy_rows, paid, len(table)).astype(float)
        elif "claim_count" not in table.column_names and "claim_amount" in table.column_names:
            counts = (np.nan_to_num(amounts) != 0).astype(float)
        return counts, amounts

    def _policy_rows(
        self, claims: pa.Table, owners: Ints, table: pa.Table, drivers: Ints, places: Ints
    ) -> Ints:
        """Return the index of the row of `table` that covers each claim, or -1 if none does.

        That is the driver's row in the claim's period, or else the one whose span holds its date.
        `owners` numbers each claim's driver as `drivers` does each row's.
        """
        has_period = "period" in claims.column_names
        if self.calendar is None or not (has_period or self.periods > 1):
            same = np.zeros(len(table))
            return covering(drivers, same, same, owners, np.zeros(len(claims)))
        when = look_up(claims, self.claim_places) if has_period else numbers(claims, "loss_date")
        first, last, whole = spans(table, self.calendar, places)
        if has_period and not self.calendar.starts:
            first = last = places.astype(float)
        elif self.calendar.starts:
            last = np.where(last == first + whole - 1, last + 1, last)  # for a leap year
        return covering(drivers, first, last, owners, when.astype(float))
