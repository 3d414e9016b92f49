"""A run's summary, and the one place that turns it into `summary.json` and back.

The command adds the section that each stage returns. The file lists all the sections' fields side
by side, and leaves out a field that holds its default.
"""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from functools import cache, cached_property
from typing import Any, get_args

from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.model.panel import Timing
from ubi_ray.options.settings import Settings, restore
from ubi_ray.runs.sections import (
    AsRead,
    Basis,
    Bill,
    Calibration,
    CarriedColumns,
    Estimated,
    Evaluated,
    FirstSaving,
    ModelFit,
    Offered,
    OverTime,
    Planned,
    Prepared,
    Quoted,
    SavingInterval,
    Section,
    Settled,
    Simulated,
    Span,
    Traced,
    plain,
)


@dataclass(frozen=True, kw_only=True)
class Input:
    """A table, model or earlier run that a run read."""

    table: str
    name: str
    files: int | None = None
    bytes: int | None = None
    stamp: str  # changes when the input does


@dataclass(frozen=True)
class Header:
    """What every run records: how it was called, and its log."""

    format_version: int
    version: str
    command: str
    options: dict[str, Any]
    inputs: list[Input]
    assumptions: list[str]
    notices: list[str]
    counts: dict[str, int]
    seconds: dict[str, float]
    workers: int
    files: list[str] | None = None  # once the run has finished


@dataclass(frozen=True)
class Summary:
    """A header, and a section from each stage that ran."""

    header: Header
    prepared: Prepared | None = None
    as_read: AsRead | None = None
    carried: CarriedColumns | None = None
    model_fit: ModelFit | None = None
    calibration: Calibration | None = None
    estimated: Estimated | None = None
    basis: Basis | None = None
    over_time: OverTime | None = None
    offered: Offered | None = None
    span: Span | None = None
    planned: Planned | None = None
    saving_interval: SavingInterval | None = None
    first_saving: FirstSaving | None = None
    bill: Bill | None = None
    settled: Settled | None = None
    quoted: Quoted | None = None
    evaluated: Evaluated | None = None
    traced: Traced | None = None
    simulated: Simulated | None = None

    @cached_property
    def settings(self) -> Settings:
        """The options with which the run was made."""
        return restore(self.header.command, self.header.options)

    @property
    def timing(self) -> Timing:
        """The period in which the run took discounts to act. Formats 1 and 2 knew only "next"."""
        return self.over_time.timing if self.over_time else "next"

    @property
    def offer(self) -> OfferTerms | None:
        """The terms on which the run's discounts are earned, or None if they have no condition."""
        return self.offered.offer if self.offered else None

    @property
    def starts_in_latest(self) -> bool:
        """Whether the run's first discounts are for the latest period of its own policy table."""
        if not (estimated := self.estimated):
            return False
        if estimated.latest_period is None and self.as_read:  # as in formats 1 and 2
            return [str(estimated.first_period)] == self.as_read.reading.periods[-1:]
        return (
            estimated.first_period is not None and estimated.first_period == estimated.latest_period
        )

    def plus(self, section: Section) -> "Summary":
        """Return the summary with this section in place of any other of its kind."""
        change: dict[str, Any] = {_PLACES[type(section)]: section}
        return replace(self, **change)

    def to_json(self) -> dict[str, Any]:
        """Return the content of `summary.json`."""
        return {name: value for each in plain(self).values() for name, value in each.items()}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Summary":
        """Return the summary in the content of `summary.json`.

        A section that lacks a field is None. Raise ValueError if a field has the wrong type.
        """
        present = {
            place: content
            for kind, place in _PLACES.items()
            if all(each.name in content for each in fields(kind) if each.default is MISSING)
        }
        return _validator()({"header": content, **present})


@cache
def _validator() -> Callable[[Any], Summary]:
    """Return the function that checks a summary's types. It is slow to build, so it is kept."""
    from pydantic import TypeAdapter

    return TypeAdapter(Summary).validate_python


_PLACES = {get_args(each.type)[0]: each.name for each in fields(Summary)[1:]}
