"""A policy table, staged and joined to its claims."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.dynamics import Array
from ubi_ray.errors import InputError
from ubi_ray.steps.reading import Opened, choices, open_table, stage
from ubi_ray.steps.run import Run
from ubi_ray.tables import ids, periods, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Choices
from ubi_ray.tables.periods import Calendar, PeriodError
from ubi_ray.tables.staging import Staged, codes, numbers


class Inputs(NamedTuple):
    policies: Opened
    claims: Opened | None

    @property
    def size(self) -> int:
        return self.policies.size + (self.claims.size if self.claims else 0)

    def has(self, role: str) -> bool:
        return role in self.policies.layout or (
            self.claims is not None and role in self.claims.layout
        )


class Rows(NamedTuple):
    """One bucket of policies. The arrays hold NaN where a value is unknown."""

    table: pa.Table
    drivers: Array  # the same number on all of a driver's rows
    places: Array  # on the calendar
    claimed: Array
    amounts: Array
    exposure: Array

    def numbers(self, role: str, otherwise: float | None = None) -> Array:
        return numbers(self.table, role, otherwise)


def _places(table: pa.Table, known: dict[str, int]) -> Array:
    """Each row's period, or -1 for a label that has already been reported as a fault."""
    if "period" not in table.column_names:
        return np.zeros(len(table), np.intp)
    found = pc.index_in(table["period"], pa.array(known, pa.string()))
    return np.array([*known.values(), -1])[pc.fill_null(found, -1).to_numpy()]


@dataclass(frozen=True)
class Policies:
    staged: Staged
    calendar: Calendar | None
    claims: Staged | None = None
    claim_places: dict[str, int] = field(default_factory=dict)
    exposure_unit: float = 1.0

    @property
    def periods(self) -> int:
        return self.calendar.length if self.calendar else 1

    @property
    def labels(self) -> list[str]:
        """Of the periods, in order. A table without periods has one, with an empty label."""
        return [str(self.calendar.label(k)) for k in range(self.periods)] if self.calendar else [""]

    def rows(self, bucket: int, features: bool = False, findings: Findings | None = None) -> Rows:
        table, findings = self.staged.read(bucket, features), findings or Findings()
        drivers = codes(table["driver_id"])
        places = _places(table, self.calendar.places if self.calendar else {})
        counts, amounts = numbers(table, "claim_count"), numbers(table, "claim_amount")
        if self.claims:
            listed, paid = self._join(self.claims, bucket, table, places, findings)
            counts = counts if "claim_count" in table.column_names else listed
            amounts = paid if "claim_amount" in self.claims.layout else amounts
        elif "claim_count" not in table.column_names and "claim_amount" in table.column_names:
            counts = np.nan_to_num(amounts) != 0
        claimed = np.where(amounts > 0, 1.0, np.sign(counts.astype(float)))
        findings.counts["rows with an amount but no claim count, taken as claimants"] += (
            (amounts > 0) & ~(counts > 0)
        ).sum()
        exposure = numbers(table, "exposure", self.exposure_unit) / self.exposure_unit
        return Rows(table, drivers, places, claimed, amounts, exposure)

    def _join(
        self, staged: Staged, bucket: int, table: pa.Table, places: Array, findings: Findings
    ) -> tuple[Array, Array]:
        """Each policy row's number of listed claims, and their total."""
        claims, own = staged.read(bucket), ids.single(table["driver_id"]).dictionary_encode()
        # An exact match comes first, so that 007 and 7 can be two drivers.
        exact = pc.index_in(claims["driver_id"], own.dictionary)
        loose_own, loose = ids.loosely(own.dictionary), ids.loosely(claims["driver_id"])
        counted = pc.value_counts(loose_own)
        shared = counted.field("values").filter(pc.greater(counted.field("counts"), 1))
        doubtful = pc.and_(exact.is_null(), pc.is_in(loose, shared)).to_numpy()
        rule = "could be either of two drivers. Write it exactly as the policy table does."
        staged.fault(findings, claims, doubtful, "driver_id", rule)
        driver = pc.fill_null(pc.coalesce(exact, pc.index_in(loose, loose_own)), -1).to_numpy()
        place = (
            _places(claims, self.claim_places) if self.calendar else np.zeros(len(claims), np.intp)
        )
        keys = pc.fill_null(own.indices, -1).to_numpy().astype(np.int64) * self.periods + places
        wanted = driver.astype(np.int64) * self.periods + place
        possible = (driver >= 0) & (place >= 0) & (place < self.periods)
        rows = pc.fill_null(
            pc.index_in(pa.array(wanted, mask=~possible), pa.array(keys)), -1
        ).to_numpy()
        findings.counts["claims with no policy, left out"] += (rows < 0).sum()
        amounts = numbers(claims, "claim_amount", 0.0)[rows >= 0]
        listed = np.bincount(rows[rows >= 0], minlength=len(table))
        return listed, np.bincount(rows[rows >= 0], amounts, len(table)).astype(float)


def open_inputs(run: Run, policies: Any) -> Inputs:
    chosen, claims = choices(run.settings), None
    source = run.source(policies, "policies")
    if run.settings.claims is not None:
        claims_source = run.source(run.settings.claims, "claims")
        names = open_table(claims_source, (), Choices(), empty_is_fine=True).layout.names
        # A --column applies to whichever of the two tables has that column.
        theirs = {
            role.name: name
            for role in schema.CLAIMS
            if schema.key(name := chosen.columns.get(role.name, "")) in map(schema.key, names)
        }
        claims = open_table(claims_source, schema.CLAIMS, Choices(theirs), empty_is_fine=True)
        if "claim_amount" in theirs:
            ours = {role: name for role, name in chosen.columns.items() if role != "claim_amount"}
            chosen = replace(chosen, columns=ours)
    opened = open_table(source, schema.POLICIES, chosen)
    if claims and "driver_id" not in opened.layout:
        raise InputError(
            f"{source.name}: has no 'driver_id' column to join --claims on. "
            "Name it with --column driver_id=NAME."
        )
    return Inputs(opened, claims)


def stage_policies(run: Run, inputs: Inputs) -> tuple[Policies, Findings]:
    staged, (findings, _, labels) = stage(run, inputs.policies, "policies")
    order, policies = run.settings.date_order, Policies(staged, None)
    try:
        if labels:
            policies = Policies(staged, calendar := periods.calendar(labels, order))
            if empty := sorted(set(range(calendar.length)) - set(calendar.places.values())):
                findings.notices.add(
                    f"No row is in {len(empty)} of the {calendar.length} periods, such as "
                    f"{calendar.label(empty[0])}. They count as periods with no score and no "
                    "discount."
                )
        if inputs.claims:
            staged, (more, _, labels) = stage(run, inputs.claims, "claims")
            findings = Findings.merged([findings, more])
            if policies.periods > 1 and "period" not in staged.layout:
                rule = "has no 'period' column, but the policies cover several periods. Add one."
                findings.fault(staged.source.name, "", rule)
            places = policies.calendar.locate(labels, order) if policies.calendar else {}
            policies = replace(policies, claims=staged, claim_places=places)
    except PeriodError as error:
        file, row = labels[error.label] if error.label else (staged.source.name, 0)
        rows = [row] if error.label else []
        findings.fault(file, staged.layout.name_of("period"), str(error), rows, [error.label])
        findings.raise_faults()
    return policies, findings
