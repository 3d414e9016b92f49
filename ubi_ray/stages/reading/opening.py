"""Opening a policy table and its claims, with the checks that need only their headers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from ubi_ray.errors import InputError
from ubi_ray.options.groups import ColumnOptions, FeatureOptions, FileOptions
from ubi_ray.tables import layout, schema
from ubi_ray.tables.layout import Choices, Layout, Opened
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.text_files import Batch

if TYPE_CHECKING:  # so that `inspect` does not wait for XGBoost
    from ubi_ray.runs.model_folder import StoredModel

_CLAIMS = "claims."  # marks a --column as the claims table's alone


@dataclass(frozen=True)
class ReadingOptions:
    """The options that say how a table is read."""

    files: FileOptions
    columns: ColumnOptions
    features: FeatureOptions

    @property
    def choices(self) -> Choices:
        """What the user has settled about the table's columns."""
        columns, features = self.columns, self.features
        return Choices(
            columns.column,
            columns.ignore,
            features.category,
            columns.audit,
            features.features,
            date_order=self.files.date_order,
        )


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
        first = layout.first_rows(source, pieces, empty_is_fine=roles is schema.CLAIMS)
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

    def opened(self, kinds: Mapping[str, bool] | None, lenient: bool = False) -> Opened:
        """Return the table ready to stage, with the features named in `kinds`, or all if None."""
        table = Opened(self.source, self.pieces, self.layout)
        return layout.with_other_columns(table, replace(self.choices, kinds=kinds, lenient=lenient))


@dataclass(frozen=True)
class Inputs:
    """A policy table and any claims table, opened but not yet read, and how to read them."""

    policies: Given
    claims: Given | None
    options: ReadingOptions
    kinds: Mapping[str, bool] | None = None  # a given model's features: whether each is a category
    scores_suffice: bool = False  # whether the table's own scores make a model needless
    lenient: bool = False  # whether a faulty feature is left out, instead of stopping the run
    learns_from_features: bool = False  # whether they are wanted even with no discount column

    @property
    def name(self) -> str:
        return self.policies.source.name

    @property
    def size(self) -> int:
        tables = (self.policies, self.claims)
        return sum(piece.size for table in tables if table for piece in table.pieces)

    def has(self, role: str) -> bool:
        """Return whether a column of either table fills a role."""
        return any(role in table.layout for table in (self.policies, self.claims) if table)

    def for_model(self, model: "StoredModel | None") -> "Inputs":
        """Return the inputs set to read a model's features, or with None to train a new model."""
        if model:
            return replace(
                self, kinds={f.name: f.labels is not None for f in model.design.features}
            )
        if not (self.claims or self.has("claim_count") or self.has("claim_amount")):
            raise InputError(
                f"{self.name}: has no 'claim_count' column to train on. Name yours with --column "
                "claim_count=NAME, or give --claims, --model, or 'probability' and 'severity' "
                "columns."
            )
        return self

    @property
    def has_own_scores(self) -> bool:
        """Whether the table's own columns give the scores, so that no model is needed."""
        severity = self.has("severity") or self.options.columns.severity is not None
        return self.scores_suffice and self.has("probability") and severity


def open_inputs(policies: Source, claims_table: Source | None, options: ReadingOptions) -> Inputs:
    """Read the first rows of a policy table and any claims table, and give each its `--column`s."""
    own = Given.of(policies, schema.POLICIES, replace(options.choices, columns={}))
    if claims_table is None:
        return Inputs(own.settled(options.columns.column), None, options)
    claims = Given.of(claims_table, schema.CLAIMS, Choices())
    # A --column applies to whichever of the two tables has that column.
    for role, name in sorted(options.columns.column.items(), key=lambda item: _CLAIMS in item[0]):
        shared = role in {each.name for each in schema.CLAIMS}
        if role.startswith(_CLAIMS) or role in ("claim_id", "valuation"):
            claims = claims.settled({role.removeprefix(_CLAIMS): name})
        elif shared and claims.has_column(name):
            claims = claims.settled({role: name})
            if role != "claim_amount" and own.has_column(name):
                own = own.settled({role: name})
        else:
            own = own.settled({role: name})
    return Inputs(own, claims, options)
