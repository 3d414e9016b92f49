"""A finished run with a plan, or a finished quote, opened again."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.errors import InputError
from ubi_ray.pricing import constraints, problem
from ubi_ray.pricing.constraints import Constraints
from ubi_ray.runs.folder import SUMMARY, read_versioned
from ubi_ray.runs.sections import CarriedColumns, Planned, Span
from ubi_ray.runs.summary import Input, Summary
from ubi_ray.tables import outputs
from ubi_ray.tables.drivers import DriverColumns
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location


class DamagedRun(InputError):
    """A run whose summary is not whole."""


@dataclass(frozen=True)
class StoredOffers:
    """The folder and summary of a run or a quote, whose first offers can be settled.

    Attributes:
        first_period: The label of the offers' period, or None if it is not recorded.
        forecast: The rewards that are expected in that period, whose `budget` follows.
    """

    folder: Location
    summary: Summary
    span: Span
    first_period: int | str | None
    forecast: float
    budget: float

    @staticmethod
    def in_folder(folder: Location) -> "StoredOffers":
        """Open the run or the quote in a folder, or raise InputError as `StoredRun.at` does."""
        content = read_versioned(folder / SUMMARY, "a finished run")
        if "added_spend" not in content:
            return StoredRun.at(folder)
        summary = _summary(folder, content)
        if not ((quoted := summary.quoted) and (span := summary.span)):
            raise DamagedRun(f"{folder / SUMMARY}: is damaged.")
        first, left = span.periods[0] if span.periods else None, quoted.budget_left
        return StoredOffers(folder, summary, span, first, quoted.added_spend, left)

    @property
    def carried(self) -> CarriedColumns:
        """The user's own columns that the run's tables carry."""
        return self.summary.carried or CarriedColumns([])


def _summary(folder: Location, content: dict[str, Any]) -> Summary:
    """Return the summary in the content of a folder's summary.json."""
    try:
        return Summary.from_json(content)
    except ValueError as error:
        raise DamagedRun(f"{folder / SUMMARY}: is damaged. {error}") from None


@dataclass(frozen=True)
class StoredRun(StoredOffers):
    """A run that has a plan."""

    planned: Planned

    @classmethod
    def at(cls, folder: Location) -> "StoredRun":
        """Open the run in a folder. Raise InputError if it is damaged or has no finished plan."""
        content = read_versioned(folder / SUMMARY, "a finished run")
        if "shadow_prices" not in content:
            raise InputError(f"{folder}: has no plan. Name a run of optimize, reprice or demo.")
        summary = _summary(folder, content)
        if not ((planned := summary.planned) and summary.span):
            needed = (each for kind in (Planned, Span) for each in fields(kind))
            lost = next(each.name for each in needed if each.name not in content)
            raise DamagedRun(f"{folder / SUMMARY} lacks {lost!r}.")
        if not (planned.spend and planned.budget):
            raise DamagedRun(f"{folder / SUMMARY}: is damaged. It has no spend or no budget.")
        first = summary.estimated.first_period if summary.estimated else None
        return cls(
            folder, summary, summary.span, first, planned.spend[0], planned.budget[0], planned
        )

    @property
    def constraints(self) -> Constraints:
        """The constraints under which the plan was made."""
        settings = self.summary.settings
        return Constraints.of(settings.spending, settings.rules, settings.lapses, self.span.on_menu)

    def as_input(self, table: str) -> Input:
        """Return the record of this run among the inputs of a later one, under the name `table`."""
        return Input(table=table, name=self.folder.url, stamp=repr(self.planned.cost))

    def by_limit(self, total: list[float], by_segment: dict[str, list[float]]) -> Floats:
        """Return the total's figures by period and then each segment's, as (limits, periods)."""
        return np.array(
            [total, *(by_segment[segment] for segment in self.constraints.segments)], float
        )

    @property
    def shadow_prices(self) -> Floats:
        """The shadow price of each budget, as (limits, periods)."""
        return self.by_limit(self.planned.shadow_prices, self.planned.segment_shadow_prices)

    def discounts(self, plan: pa.Table) -> Floats:
        """Return the discounts in some rows of plan/, as (periods, drivers)."""
        return np.array(
            [numbers(plan, f"discount_{t + 1}") for t in range(self.constraints.terms.horizon)]
        )

    def drivers(self, table: pa.Table, plan: pa.Table) -> tuple[Floats, Bools]:
        """Return the drivers matrix that was solved, and who was in the pilot.

        `table` and `plan` are matching rows of drivers/ and plan/. The holdout and the pilot narrow
        the matrix's limits as they did then.
        """
        drivers = self.constraints.drivers_matrix(DriverColumns(table))
        drawn = np.zeros(len(table), bool)
        if "holdout" in plan.column_names:
            constraints.hold_at_floor(drivers, plan["holdout"].to_numpy().astype(bool))
        if "pilot" in plan.column_names:
            drawn = plan["pilot"].to_numpy().astype(bool)
            limits = drivers[problem.FIRST_FLOOR], drivers[problem.FIRST_CAP]
            constraints.fix_first_discount(
                drivers, drawn, numbers(plan, "discount_1").clip(*limits)
            )
        return drivers, drawn

    def row(self, table: str, driver_id: str) -> pa.Table:
        """Return one driver's row of a result table, or raise InputError if they are not in it."""
        for batch in outputs.read_batches(self.folder / table):
            if len(found := batch.filter(pc.equal(batch["driver_id"], driver_id))):
                return found
        raise InputError(
            f"{self.folder / table}: has no driver {driver_id!r}. Give the id exactly as it went "
            "in."
        )
