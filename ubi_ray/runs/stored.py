"""A finished run with a plan, opened again."""

from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.errors import InputError
from ubi_ray.experiment import pilot
from ubi_ray.pricing import problem
from ubi_ray.runs.folder import SUMMARY, read_versioned
from ubi_ray.runs.rules import Rules
from ubi_ray.runs.summary import Planned, Span, Summary
from ubi_ray.tables import outputs
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location


class DamagedRun(InputError):
    """A run whose summary is not whole."""


@dataclass(frozen=True)
class StoredRun:
    folder: Location
    summary: Summary
    planned: Planned
    span: Span

    @classmethod
    def at(cls, folder: Location) -> "StoredRun":
        content = read_versioned(folder / SUMMARY, "a finished run")
        if "shadow_prices" not in content:
            raise InputError(f"{folder}: has no plan. Name a run of optimize, reprice or demo.")
        try:
            summary = Summary.from_json(content)
        except ValueError as error:
            raise DamagedRun(f"{folder / SUMMARY}: is damaged. {error}") from None
        if not (summary.planned and summary.span):
            needed = (each for kind in (Planned, Span) for each in fields(kind))
            lost = next(each.name for each in needed if each.name not in content)
            raise DamagedRun(f"{folder / SUMMARY} lacks {lost!r}.")
        return cls(folder, summary, summary.planned, summary.span)

    @property
    def rules(self) -> Rules:
        return Rules.of(self.summary.settings, self.span.on_menu)

    def by_limit(self, total: list[float], by_segment: dict[str, list[float]]) -> Floats:
        """Budget, spend or shadow prices: the total's, then each segment's."""
        return np.array([total, *(by_segment[segment] for segment in self.rules.segments)], float)

    @property
    def shadow_prices(self) -> Floats:
        return self.by_limit(self.planned.shadow_prices, self.planned.segment_shadow_prices)

    def discounts(self, plan: pa.Table) -> Floats:
        return np.array(
            [numbers(plan, f"discount_{t + 1}") for t in range(self.rules.terms.horizon)]
        )

    def drivers(self, table: pa.Table, plan: pa.Table) -> tuple[Floats, Bools]:
        """The drivers matrix as solved, with the draws as given; and who was drawn."""
        drivers, drawn = self.rules.apply(table), np.zeros(len(table), bool)
        if "holdout" in plan.column_names:
            pilot.hold_out(drivers, plan["holdout"].to_numpy().astype(bool))
        if "pilot" in plan.column_names:
            drawn = plan["pilot"].to_numpy().astype(bool)
            limits = drivers[problem.FIRST_FLOOR], drivers[problem.FIRST_CAP]
            pilot.fix(drivers, drawn, numbers(plan, "discount_1").clip(*limits))
        return drivers, drawn

    def row(self, table: str, driver_id: str) -> pa.Table:
        for batch in outputs.read_batches(self.folder / table):
            if len(found := batch.filter(pc.equal(batch["driver_id"], driver_id))):
                return found
        raise InputError(
            f"{self.folder / table}: has no driver {driver_id!r}. Give the id exactly as it went "
            "in."
        )
