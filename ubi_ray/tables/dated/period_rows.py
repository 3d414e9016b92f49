"""Put one bucket's period table together, from its terms, its claims and its trips."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.model.reporting import ReportingPattern
from ubi_ray.tables import claims as listed_claims
from ubi_ray.tables import dates, ids, limits, schema
from ubi_ray.tables.cover import YEAR_DAYS
from ubi_ray.tables.dated.terms import Periods, PolicyTerms, Slots, TermConventions, begun
from ubi_ray.tables.dated.trips import StagedTrips, Sums
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Column
from ubi_ray.tables.schema import AUDIT, FEATURE, key
from ubi_ray.tables.staging import KEY, Staged, codes, id_columns, numbers

UNCOVERED = "claims outside any cover, left out"
DISCOUNT_CHANGED = "periods in which the discount changed, taken at the last one"
# The roles that a slot takes from the term of its last day on cover.
_CARRIED = (
    *("discount", "trial", "earned", "probability", "severity"),
    *("min_discount", "max_discount", "segment"),
)


class ByPeriod(NamedTuple):
    """Sums over rows, for each period from the latest back. Those of several buckets add up."""

    drivers: Floats
    exposure: Floats
    observed: Floats  # the exposure times the share of its claims that is on record
    claims: Floats
    with_trips: Floats  # drivers
    in_force: Floats


class Written(NamedTuple):
    """One bucket's rows of the period table, and what was found in making them."""

    table: pa.Table
    by_period: ByPeriod
    sums: Sums | None


@dataclass(frozen=True)
class DatedTables:
    """Staged terms, with any claims and trips, and all that is settled about how to cut them."""

    terms: Staged
    claims: Staged | None
    trips: StagedTrips | None
    periods: Periods
    conventions: TermConventions
    pattern: ReportingPattern | None
    needed: tuple[str, ...] = ()  # roles that must be filled in the terms that are in force

    @property
    def has_claims(self) -> bool:
        """Whether there is a claims table, or the terms have claims of their own."""
        return bool(self.claims or {"claim_count", "claim_amount"} & {*self.terms.layout.roles})

    @property
    def carried(self) -> dict[str, Column]:
        """The terms' columns that pass into the period table, by their names there."""
        layout = self.terms.layout
        columns = {
            role.name: Column(name, role) for name, role in layout.columns if role.name in _CARRIED
        }
        used = set(layout.roles.values())
        for column in layout.prefixed(FEATURE) + layout.prefixed(AUDIT):
            if column.name not in used or column.role.name.startswith(AUDIT):
                columns.setdefault(self._free_name(column.name, "policy_"), column)
        return columns

    @property
    def summed(self) -> list[str]:
        """The names in the period table of the trips' columns that are summed."""
        taken = set(map(key, (*self.carried, *self.terms.layout.names_under(schema.PART))))
        names = []
        for name, role in self.trips.summed if self.trips else ():
            if role.name == "distance":
                names.append(role.name)
            elif key(name) in taken:
                names.append(f"trip_{name}")
            else:
                names.append(self._free_name(name, "trip_"))
        return names

    def _free_name(self, name: str, prefix: str) -> str:
        """Return a column's name, with `prefix` if a period table would take it for a role."""
        always = ("driver_id", "period", "exposure")
        for role in schema.POLICIES:
            if key(name) in map(key, (role.name, *(() if role.name in always else role.aliases))):
                return prefix + name
        return name

    def period_rows(self, bucket: int, findings: Findings) -> Written | None:
        """Return one bucket's rows, or None if its terms have faults. Those go to `findings`."""
        terms = PolicyTerms.of(self.terms.read(bucket), self.conventions)
        terms.check(self.terms, self.conventions, findings)
        terms = begun(terms, self.terms, self.periods, findings)
        self._check_priced(terms, findings)
        claims = self.claims and self.claims.read(bucket, features=False)
        if self.claims:
            claims = listed_claims.on_record(self.claims, claims, self.periods.as_of, findings)
        if findings.faults:
            return None
        slots = Slots.of(terms, self.periods)
        closing = slots.closing_term
        columns = self._cover_columns(slots)
        if self.has_claims:
            columns |= (
                self._listed_claims(slots, claims, findings)
                if self.claims
                else self._own_claims(slots)
            )
            shares = self.pattern.share_reported(slots.first, slots.last) if self.pattern else 1.0
            columns["reported"] = slots.total(slots.days * shares) / slots.total(slots.days)
        columns["in_force"] = self._in_force(slots)
        sums = None
        if self.trips:
            partitions = range(bucket, self.trips.buckets, self.terms.buckets)
            sums = self.trips.sums(partitions, slots, self.periods.as_of, findings)
            columns |= dict(zip(self.summed, sums.values, strict=True))
        discounts = numbers(terms.table, "discount", 0.0)
        changed = slots.total(discounts[slots.term] != discounts[closing][slots.slot]) > 0
        findings.counts[DISCOUNT_CHANGED] += int(changed.sum())
        own = terms.table.take(closing)
        table = pa.table(
            id_columns(own)
            | {name: pa.array(values, from_pandas=True) for name, values in columns.items()}
            | {name: _as_given(own, column) for name, column in self.carried.items()}
        )
        return Written(table, self._by_period(slots, columns, sums), sums)

    def _check_priced(self, terms: PolicyTerms, findings: Findings) -> None:
        """Record as faults the terms in force that lack what pricing needs."""
        table, in_force = terms.table, terms.covers(self.periods.as_of)
        for role in self.needed:
            rule = "must be a number where the policy is in force, since those are priced."
            self.terms.fault(findings, table, in_force & np.isnan(numbers(table, role)), role, rule)
        if "premium" in self.needed:
            unpriceable = in_force & (numbers(table, "premium") < schema.PREMIUM.low)
            self.terms.fault(findings, table, unpriceable, "premium", schema.PREMIUM.rule)

    def _cover_columns(self, slots: Slots) -> dict[str, Any]:
        """Return each slot's period, exposure and premium for a whole period."""
        periods, closing = self.periods, slots.closing_term
        days = periods.first_day(slots.period + 1) - periods.first_day(slots.period)
        distinct, places = np.unique(slots.period, return_inverse=True)
        labels = pa.array(map(periods.label, distinct.tolist()), pa.string())
        columns = {
            "period": labels.take(places),
            "exposure": slots.total(slots.days) / days,
        }
        if "premium" in self.terms.layout:
            written = slots.terms.written_days(self.conventions)[closing]
            paid_for: dict[str, Any] = {"row": written, "period": days, "year": YEAR_DAYS}
            share = days / paid_for[self.conventions.premium_basis]
            columns["premium"] = numbers(slots.terms.table, "premium")[closing] * share
        return columns

    def _in_force(self, slots: Slots) -> Any:
        """Return whether each slot has cover on its period's last day, or on `as_of` if sooner."""
        as_of, closing = self.periods.as_of, slots.closing_term
        day = np.minimum(self.periods.first_day(slots.period + 1) - 1, as_of)
        # A term's own status describes it on the day of the extract, and on no earlier one.
        return np.where(
            day == as_of, slots.terms.covers(as_of)[closing], slots.last[slots.closing] == day
        )

    def _listed_claims(
        self, slots: Slots, claims: pa.Table, findings: Findings
    ) -> dict[str, Floats]:
        """Return each slot's number and cost of claims. Rows that share an id are one claim."""
        assert self.claims
        owners = listed_claims.owners(self.claims, claims, self.terms, slots.terms.table, findings)
        slot = slots.holding(owners, numbers(claims, "loss_date"))
        findings.counts[listed_claims.UNMATCHED] += int((owners < 0).sum())
        findings.counts[UNCOVERED] += int(((owners >= 0) & (slot < 0)).sum())
        claim = -1 - np.arange(len(claims))
        if "claim_id" in claims.column_names:
            claim = np.where((own := codes(claims["claim_id"])) >= 0, own, claim)
        counted = np.unique([slot, claim], axis=1)[0]
        columns = {"claim_count": _totals(counted, np.ones(len(counted)), slots)}
        if "claim_amount" in claims.column_names:
            columns["claim_amount"] = _totals(slot, numbers(claims, "claim_amount", 0.0), slots)
        return columns

    def _own_claims(self, slots: Slots) -> dict[str, Floats]:
        """Return each slot's claims, where the terms hold them with no date of loss.

        Each term's claims are put on one of its days, drawn from a hash. Sharing them out would
        make a claimant of the driver in every period. Those that fall after `as_of` are left out.
        """
        terms, columns = slots.terms, {}
        keys = terms.table[KEY].to_numpy() + terms.first.astype(np.uint64)
        days = np.minimum(terms.last, self.conventions.claims_until) - terms.first + 1
        drawn = terms.first + np.floor(ids.draws(keys, 0, "loss") * days)
        slot = slots.holding(terms.drivers, drawn)
        for role in ("claim_count", "claim_amount"):
            if role in self.terms.layout:
                values = numbers(terms.table, role)
                columns[role] = _totals(slot, np.nan_to_num(values), slots)
                if role == "claim_count" and not self.conventions.blanks_are_none:
                    columns[role][slots.total(np.isnan(values)[slots.term]) > 0] = np.nan
        return columns

    def _by_period(self, slots: Slots, columns: dict[str, Any], sums: Sums | None) -> ByPeriod:
        back, none = self.periods.latest - slots.period, np.zeros(slots.count)
        values = (
            none + 1,
            columns["exposure"],
            columns["exposure"] * columns.get("reported", 1.0),
            np.nan_to_num(columns.get("claim_count", columns.get("claim_amount", none) != 0)),
            sums.trips > 0 if sums else none,
            columns["in_force"],
        )
        return ByPeriod(*(np.bincount(back, x, limits.PERIODS).astype(float) for x in values))


def _totals(slot: Ints, values: Floats, slots: Slots) -> Floats:
    """Return the sum of the values that fall in each slot. A slot of -1 leaves one out."""
    return np.bincount(slot + 1, values, slots.count + 1)[1:].astype(float)


def _as_given(terms: pa.Table, column: Column) -> pa.Array:
    """Return a staged column as a user's table has it: with dates as dates, and null blanks."""
    staged = terms[column.role.name]
    if column.role.kind == "date":
        days = pa.array(dates.days_since_1970(staged.to_numpy()), from_pandas=True)
        return days.cast(pa.int32()).cast(pa.date32())
    return pa.array(staged.to_numpy(), from_pandas=True) if column.role.is_numeric else staged
