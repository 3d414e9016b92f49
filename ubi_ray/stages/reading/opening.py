"""Opening a policy table and its claims, with the checks that need only their headers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ubi_ray.errors import InputError
from ubi_ray.options.values import Settings
from ubi_ray.runs.job import Job
from ubi_ray.tables import layout, schema
from ubi_ray.tables.layout import Choices, Layout, Opened
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.text_files import Batch

if TYPE_CHECKING:  # so that `inspect` does not wait for XGBoost
    from ubi_ray.runs.model_folder import StoredModel

_CLAIMS = "claims."  # marks a --column as the claims table's alone


@dataclass(frozen=True)
class Given:
    """A table, with what is settled about its columns so far."""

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
        choices = replace(self.choices, columns={**self.choices.columns, **columns})
        return replace(self, choices=choices)

    def opened(self, kinds: Mapping[str, bool] | None, lenient: bool = False) -> Opened:
        table = Opened(self.source, self.pieces, self.layout)
        return layout.with_other_columns(table, replace(self.choices, kinds=kinds, lenient=lenient))


@dataclass(frozen=True)
class Inputs:
    policies: Given
    claims: Given | None
    kinds: Mapping[str, bool] | None = None  # the features of a given model
    scores_suffice: bool = False  # whether the table's own scores make a model needless
    lenient: bool = False  # whether the features are only a help

    @property
    def name(self) -> str:
        return self.policies.source.name

    @property
    def size(self) -> int:
        tables = (self.policies, self.claims)
        return sum(piece.size for table in tables if table for piece in table.pieces)

    def has(self, role: str) -> bool:
        return any(role in table.layout for table in (self.policies, self.claims) if table)

    def for_model(self, model: "StoredModel | None") -> "Inputs":
        """Set to read a model's features, or every feature if one is to be trained."""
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

    def has_own_scores(self, settings: Settings) -> bool:
        severity = self.has("severity") or settings.severity is not None
        return self.scores_suffice and self.has("probability") and severity


def choices(settings: Settings) -> Choices:
    return Choices(
        settings.column,
        settings.ignore,
        settings.category,
        settings.audit,
        settings.features,
        date_order=settings.date_order,
    )


def open_inputs(job: Job, policies: Any, scores_suffice: bool = False) -> Inputs:
    settings = job.settings
    source = job.source(policies, "policies")
    own = Given.of(source, schema.POLICIES, replace(choices(settings), columns={}))
    if settings.claims is None:
        return Inputs(own.settled(settings.column), None, None, scores_suffice)
    claims = Given.of(job.source(settings.claims, "claims"), schema.CLAIMS, Choices())
    # A --column applies to whichever of the two tables has that column.
    for role, name in sorted(settings.column.items(), key=lambda item: _CLAIMS in item[0]):
        shared = role in {each.name for each in schema.CLAIMS}
        if role.startswith(_CLAIMS) or role in ("claim_id", "valuation"):
            claims = claims.settled({role.removeprefix(_CLAIMS): name})
        elif shared and claims.has_column(name):
            claims = claims.settled({role: name})
            if role != "claim_amount" and own.has_column(name):
                own = own.settled({role: name})
        else:
            own = own.settled({role: name})
    return Inputs(own, claims, None, scores_suffice)
