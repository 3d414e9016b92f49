"""Opening policies, claims and trips, with the checks that need only their headers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from ubi_ray.errors import InputError
from ubi_ray.stages.records import ReadingOptions
from ubi_ray.tables import layout, rating, schema
from ubi_ray.tables.layout import Choices, Layout, Opened
from ubi_ray.tables.meaning.claims_table import likely_claim_columns
from ubi_ray.tables.periods import MONTHS
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.text_files import Batch

if TYPE_CHECKING:  # so that `inspect` does not wait for XGBoost
    from ubi_ray.runs.model_folder import StoredModel

_CLAIMS, _TRIPS = "claims.", "trips."  # mark a --column as that table's alone


@dataclass(frozen=True)
class Given:
    """A table's first rows, with what is settled about its columns so far."""

    source: Source
    pieces: Sequence[Piece]
    first: Batch
    roles: tuple[schema.Role, ...]
    choices: Choices

    @classmethod
    def of(cls, source: Source, roles: tuple[schema.Role, ...], choices: Choices) -> "Given":
        pieces = source.pieces()
        first = layout.first_rows(source, pieces, empty_is_fine=choices.prefix == _CLAIMS)
        return cls(source, pieces, first, roles, choices)

    @cached_property
    def layout(self) -> Layout:
        return layout.find_roles(self.source.name, self.first, self.roles, self.choices)

    def has_column(self, name: str) -> bool:
        return bool(layout.spelt(name, layout.named(self.first.names)))

    def settled(self, columns: Mapping[str, str]) -> "Given":
        """Return the table with these columns fixed for their roles."""
        choices = replace(self.choices, columns={**self.choices.columns, **columns})
        return replace(self, choices=choices)

    def with_labels(self, names: Sequence[str]) -> "Given":
        """Return the table with these features read as labels."""
        categories = (*self.choices.categories, *names)
        return replace(self, choices=replace(self.choices, categories=categories))

    def opened(self, kinds: Mapping[str, bool] | None, lenient: bool = False) -> Opened:
        """Return the table ready to stage, with the features named in `kinds`, or all if None."""
        table = Opened(self.source, self.pieces, self.layout)
        choices = replace(self.choices, kinds=kinds, lenient=lenient)
        return rating.with_rated_columns(layout.with_other_columns(table, choices), choices)


@dataclass(frozen=True)
class Inputs:
    """A policy table with any claims and trips, opened but not yet read, and how to read them."""

    policies: Given
    claims: Given | None
    options: ReadingOptions
    trips: Given | None = None
    kinds: Mapping[str, bool] | None = None  # a given model's features: whether each is a category
    scores_suffice: bool = False  # whether the table's own scores make a model needless
    lenient: bool = False  # whether a faulty feature is left out, instead of stopping the run
    learns_from_features: bool = False  # whether they are wanted even with no discount column

    @property
    def name(self) -> str:
        return self.policies.source.name

    @property
    def is_dated(self) -> bool:
        """Whether the policies are terms with dates, which have yet to be cut into periods."""
        return self.policies.roles is schema.TERMS

    @property
    def size(self) -> float:
        """The rough size in bytes of the period table, which sets the number of shards.

        A term is taken to last a year. Trips are summed a part at a time, so they count for little.
        """
        policies, claims, trips = (
            sum(piece.size for piece in table.pieces) if table else 0
            for table in (self.policies, self.claims, self.trips)
        )
        period = self.options.dates.period
        rows_a_term = 1 + 12 / MONTHS[period] if period and self.is_dated else 1
        return policies * rows_a_term + claims + trips / 64

    def has(self, role: str) -> bool:
        """Return whether a column of any of the tables fills a role."""
        tables = (self.policies, self.claims, self.trips)
        return any(role in table.layout for table in tables if table)

    @property
    def lack_of_claims(self) -> str | None:
        """A message on what to do if no claims were recognised, and otherwise None."""
        if self.claims or self.has("claim_count") or self.has("claim_amount"):
            return None
        likely = likely_claim_columns(self.policies.first, self.policies.layout)
        found = [
            f"If {' or '.join(map(repr, names))} holds the {what}, give --column {role}={names[0]}."
            for role, what in (
                ("claim_count", "number of claims"),
                ("claim_amount", "claims' cost"),
            )
            if (names := likely[role])
        ]
        own = " ".join(found) or "Name yours with --column claim_count=NAME."
        return (
            f"{self.name}: has no 'claim_count' column to train on. {own} You can also give a "
            "table of claims with --claims, a --model, or 'probability' and 'severity' columns."
        )

    def needed_for_pricing(self, found: layout.Layout) -> tuple[str, ...]:
        """Return the roles `found` that a priced row must fill, since no option stands in."""
        stated = self.options.columns
        stand_ins = {"premium": stated.premium, "probability": None, "severity": stated.severity}
        return tuple(role for role, one in stand_ins.items() if one is None and role in found)

    def for_model(self, model: "StoredModel | None") -> "Inputs":
        """Return the inputs set to read a model's features, or with None to train a new model."""
        if model:
            return replace(
                self, kinds={f.name: f.labels is not None for f in model.design.features}
            )
        if advice := self.lack_of_claims:
            raise InputError(advice)
        return self

    @property
    def has_own_scores(self) -> bool:
        """Whether the table's own columns give the scores, so that no model is needed."""
        severity = self.has("severity") or self.options.columns.severity is not None
        return self.scores_suffice and self.has("probability") and severity


def open_inputs(
    policies: Source, claims: Source | None, options: ReadingOptions, trips: Source | None = None
) -> Inputs:
    """Read the first rows of each table, and give each its `--column`s and `--ignore`s."""
    own = Given.of(policies, schema.POLICIES, replace(options.choices, columns={}))
    if _is_to_be_cut(own, options, trips is not None):
        own = replace(own, roles=schema.TERMS)
    shared = Choices(date_order=options.files.date_order, time_zone=options.dates.time_zone)
    of_claims = schema.DATED_CLAIMS if own.roles is schema.TERMS else schema.CLAIMS
    listed = (_CLAIMS, claims, of_claims), (_TRIPS, trips, schema.TRIPS)
    tables = {"": own} | {
        prefix: Given.of(source, roles, replace(shared, prefix=prefix))
        for prefix, source, roles in listed
        if source
    }
    for role, name in sorted(options.columns.column.items(), key=lambda item: "." in item[0]):
        for prefix in _tables_meant(role, name, tables):
            tables[prefix] = tables[prefix].settled({role.removeprefix(prefix): name})
    if of_trips := tables.get(_TRIPS):
        ignored = options.columns.ignore
        theirs = [name for name in ignored if of_trips.has_column(name)]
        ours = [name for name in ignored if own.has_column(name) or name not in theirs]
        for prefix, names in (("", ours), (_TRIPS, theirs)):
            table = tables[prefix]
            tables[prefix] = replace(table, choices=replace(table.choices, ignore=names))
    return Inputs(tables[""], tables.get(_CLAIMS), options, tables.get(_TRIPS))


def _is_to_be_cut(policies: Given, options: ReadingOptions, has_trips: bool) -> bool:
    """Return whether `--period` applies, as it does unless the table is in periods and undated."""
    if options.dates.period is None:
        return False
    named = {role for role, name in options.columns.column.items() if name}
    for role in schema.POLICIES:
        if role.name not in options.columns.column:
            named |= (
                {role.name} if any(map(policies.has_column, (role.name, *role.aliases))) else set()
            )
    return has_trips or "start_date" in named or "period" not in named


def _tables_meant(role: str, name: str, tables: Mapping[str, Given]) -> list[str]:
    """Return the prefixes of the tables to which `--column role=name` applies.

    With no prefix of its own, it applies to each table that has that role and that column.
    """
    if prefixed := [prefix for prefix in tables if prefix and role.startswith(prefix)]:
        return prefixed
    takers = [prefix for prefix, table in tables.items() if role in {r.name for r in table.roles}]
    holders = [prefix for prefix in takers if tables[prefix].has_column(name)]
    if role == "claim_amount" and _CLAIMS in holders:  # whose amounts replace the policies' own
        return [_CLAIMS]
    return holders or takers[:1] or [""]
