"""The records that one stage hands to the next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded
from ubi_ray.earnback.history import OfferHistory
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.errors import RunError
from ubi_ray.model.dynamics import CHANNELS
from ubi_ray.model.panel import Panel, Timing
from ubi_ray.options.groups import (
    ColumnOptions,
    DateOptions,
    FeatureOptions,
    FileOptions,
    RuleOptions,
)
from ubi_ray.runs.provenance import Conventions
from ubi_ray.runs.sections import AsRead, CarriedColumns, Interval, OverTime
from ubi_ray.runs.stored import StoredRun
from ubi_ray.tables import claims, outputs
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Choices, Layout
from ubi_ray.tables.policies import Policies, Rows
from ubi_ray.tables.schema import AUDIT, PART
from ubi_ray.tables.staging import Staged, part_name
from ubi_ray.tables.storage import Location

if TYPE_CHECKING:  # Commands that estimate nothing use these records too, and need not load it.
    from ubi_ray.causal.time_course import TimeCourse
    from ubi_ray.risk.trained import Feature

# The columns of design/, beside the id, the premium and the first discount.
DESIGN = ("floor", "offer", "planned", "pilot_chance", "predicted_claimants", "predicted_claims")
# A table's discount is the run's own if it is this near, which rounding in an export explains.
ROUNDED_DISCOUNT = 5e-4


@dataclass(frozen=True)
class ReadingOptions:
    """The options that say how a table is read."""

    files: FileOptions
    columns: ColumnOptions
    features: FeatureOptions
    dates: DateOptions
    rules: RuleOptions  # for the columns of a rate card

    @property
    def as_of(self) -> int | None:
        """The day number of `--as-of`, if it was given."""
        return date.fromisoformat(self.dates.as_of).toordinal() if self.dates.as_of else None

    @property
    def choices(self) -> Choices:
        """What the user has settled about the table's columns."""
        columns, features = self.columns, self.features
        return Choices(
            columns.column,
            ignore=columns.ignore,
            categories=features.category,
            audit=columns.audit,
            rated=self.rules.rate_by,
            allowed=features.features,
            date_order=self.files.date_order,
            time_zone=self.dates.time_zone,
        )


class Wanted(NamedTuple):
    """What a run needs of new drivers' policies, to quote for them.

    Attributes:
        kinds: Whether each feature is a category. It is None if only a drivers table will do.
        conventions: How the policies that the run's drivers came from were read.
    """

    kinds: dict[str, bool] | None
    conventions: Conventions


class Tally(NamedTuple):
    """Counts of a policy table's drivers and rows."""

    drivers: int
    latest: int  # rows in the latest period that are in force, whose drivers are the ones priced
    ended: int  # the latest period's other rows
    overlooked: int  # drivers who are in force on --as-of, but have no row in the latest period
    latest_with_discounts: int  # those of them whose discount is not blank
    discounts_followed: int  # rows with a discount, whose driver has a later row
    earned_in_part: int  # rows with a discount, of which less than the whole was earned
    usable: int  # rows that can be trained on
    claimants: int  # usable rows with a claim
    paid: int  # those of them with an amount above 0
    immature: int  # usable rows of whose claims only a share is on record
    long: int  # rows whose exposure is many periods


@dataclass(frozen=True)
class PolicyTable:
    """A policy table that has been checked and dealt into buckets."""

    policies: Policies
    tally: Tally
    features: dict[str, tuple[str, ...] | None]  # those fit to use, each with any labels
    own_scores: bool  # whether its own columns give the scores, so that no model is needed
    as_read: AsRead
    rated: dict[str, str]  # the staged role of each column of a rate card, by its name

    @property
    def name(self) -> str:
        return self.policies.staged.source.name

    @property
    def layout(self) -> Layout:
        return self.policies.staged.layout

    def may_show_a_response(self, timing: Timing | None) -> bool:
        """Return whether any discount may have acted on a row, given the timing if it is stated."""
        at_once = timing == "same" or (timing is None and "trial" in self.layout)
        latest = at_once and self.policies.periods > 1 and self.tally.latest_with_discounts > 0
        return self.tally.discounts_followed > 0 or latest


@dataclass(frozen=True)
class Encoded:
    """The policies as numbers: a part in `folder` for each of the `buckets` that has rows."""

    folder: Location
    buckets: list[int]
    width: int  # the number of features

    @property
    def files(self) -> list[Location]:
        return [outputs.part(self.folder, bucket) for bucket in self.buckets]

    def matrix(self, table: pa.Table) -> Floats:
        """Return the features of some encoded rows, as (rows, features)."""
        matrix = np.empty((len(table), self.width), np.float32, order="F")
        for k in range(self.width):
            matrix[:, k] = table[f"x{k}"].to_numpy()
        return matrix


@dataclass(frozen=True)
class Scores:
    """Where a row's scores come from: the user's own columns first, then the model."""

    modelled: Location | None  # the folder of the model's scores
    severity: float | None  # one for all, wherever there is no other
    own_first: bool = True

    def folder_of(self, bucket: int) -> Location:
        """Return the folder of the model's scores for one bucket, each with its row's position."""
        assert self.modelled
        return self.modelled / f"bucket={bucket}"

    def of(self, bucket: int, rows: Rows) -> Floats:
        """Return the claim probability and severity of a bucket's rows, as (2, rows)."""
        scores = np.full((2, len(rows.table)), np.nan)
        if self.modelled:
            folder, scored = self.folder_of(bucket), np.zeros(len(rows.table), bool)
            for name in folder.files():
                table = outputs.read_file(folder / name)
                positions = table["position"].to_numpy()
                scores[:, positions] = [table[c].to_numpy() for c in CHANNELS]
                scored[positions] = True
            if not scored.all():
                raise RunError(f"{(~scored).sum():,} rows came back from scoring without a score.")
        return self.completed(scores, rows)

    def completed(self, scores: Floats, rows: Rows) -> Floats:
        """Return a model's (2, rows) `scores`, with the rows' own and the one severity put in."""
        for k, name in enumerate(CHANNELS):
            if name in rows.table.column_names and self.own_first:
                scores[k] = rows.numbers(name)
        if self.severity is not None:
            scores[1, np.isnan(scores[1])] = self.severity
        return scores


@dataclass(frozen=True)
class EarlierRun:
    """A run of `--after`, staged in the same buckets as the policies."""

    stored: StoredRun
    first: Staged  # its design/, or else its plan/
    drivers: Staged | None = None  # for a pilot of format 1, which kept no design
    offers: Staged | None = None  # the usual rates in its plan/, if its discounts were earned
    place: int = -1  # of its first period, on the policies' calendar

    def rows(
        self, bucket: int, policies: Staged, rows: Rows, findings: Findings, offers: bool = False
    ) -> tuple[pa.Table, Ints]:
        """Return a bucket's rows of `first` or of `offers`, and each policy row's index there.

        The index is -1 for a driver who was not in the run.
        """
        staged = self.offers if offers and self.offers else self.first
        own = staged.read(bucket)
        owners = claims.owners(staged, own, policies, rows.table, findings)
        places = np.full(rows.drivers.max(initial=-1) + 1, -1)
        places[owners[owners >= 0]] = np.flatnonzero(owners >= 0)
        return own, places[rows.drivers]


@dataclass(frozen=True)
class OfferPeriod:
    """The rows of a policy table in the period of a run's first offers, checked and in buckets."""

    policies: Policies  # of that period alone, with split rows not yet joined
    label: int | str
    terms: OfferTerms | None  # with the table's columns of harsh events named


class ShardHistory(NamedTuple):
    """One shard's panel, with what is needed to write its drivers table."""

    number: int  # of the shard
    panel: Panel
    latest: pa.Table  # the rows of the drivers who are priced
    priced: Ints  # their places in the panel
    offers: OfferHistory | None  # of the same drivers, if the plan is of earn-back offers
    parts: tuple[int, ...]  # the fields of `driving.Parts`, for the rows behind those


@dataclass(frozen=True)
class Histories:
    """Every shard's history. `panels` are those of `shards`, for the estimators."""

    shards: Sharded[ShardHistory]
    panels: Sharded[Panel]
    labels: list[int | str]  # of the panels' periods
    timing: Timing  # as the user stated it, or else as trials or earlier runs have it
    timing_shown: bool  # whether trials show that timing
    earlier: Sequence[EarlierRun]  # the runs of `--after`, from the first to the last
    offer: OfferTerms | None  # the terms on which the plan's discounts are to be earned
    features: "tuple[Feature, ...]"  # of the panels

    @property
    def last_run(self) -> EarlierRun | None:
        """The run of `--after` that planned the latest period, if there is any."""
        return self.earlier[-1] if self.earlier else None

    def over_time(self, course: "TimeCourse") -> OverTime:
        """Return the summary's section on the timing, with the habituation that was measured."""
        measured = Interval(*course.measured) if course.measured else None
        return OverTime(self.timing, measured, course.share_at_once, self.timing_shown)


@dataclass(frozen=True)
class DriversTable:
    """A checked drivers table on storage, with a part for each bucket."""

    folder: Location
    carried: CarriedColumns
    estimated_here: bool  # whether this run wrote it, and so has already described its response


def carried_by(layout: Layout, rated: Iterable[str]) -> CarriedColumns:
    """Return the columns that go from a table to its plan: audited, of the id, and `rated`."""
    parts = tuple(map(part_name, layout.names_under(PART)))
    return CarriedColumns(layout.names_under(AUDIT), parts, tuple(rated))
