"""A finished run with a plan, opened again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.dynamics import Array
from ubi_ray.errors import InputError
from ubi_ray.pricing import pilot, problem
from ubi_ray.steps.rules import Rules
from ubi_ray.tables import results
from ubi_ray.tables.run_folder import SUMMARY, read_versioned
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class StoredRun:
    folder: Location
    summary: dict[str, Any]

    @classmethod
    def at(cls, folder: Location) -> "StoredRun":
        summary = read_versioned(folder / SUMMARY, "a finished run")
        if "shadow_prices" not in summary:
            raise InputError(f"{folder}: has no plan. Name a run of optimize, reprice or demo.")
        return cls(folder, summary)

    @property
    def rules(self) -> Rules:
        return Rules.of(self.summary["options"])

    def by_limit(self, name: str) -> Array:
        """Budget, spend or shadow prices: the total's, then each segment's."""
        own = self.summary[f"segment_{name}"]
        return np.array(
            [self.summary[name], *(own[segment] for segment in self.rules.segments)], float
        )

    def discounts(self, plan: pa.Table) -> Array:
        return np.array(
            [numbers(plan, f"discount_{t + 1}") for t in range(self.rules.terms.horizon)]
        )

    def drivers(self, table: pa.Table, plan: pa.Table) -> tuple[Array, Array]:
        """The drivers matrix as solved, with the pilot's draw as given; and who was drawn."""
        drivers, drawn = self.rules.apply(table), np.zeros(len(table), bool)
        if "pilot" in plan.column_names:
            drawn = plan["pilot"].to_numpy().astype(bool)
            limits = drivers[problem.FIRST_FLOOR], drivers[problem.FIRST_CAP]
            pilot.fix(drivers, drawn, numbers(plan, "discount_1").clip(*limits))
        return drivers, drawn

    def row(self, table: str, driver_id: str) -> pa.Table:
        for batch in results.read_batches(self.folder / table):
            if len(found := batch.filter(pc.equal(batch["driver_id"], driver_id))):
                return found
        raise InputError(
            f"{self.folder / table}: has no driver {driver_id!r}. Give the id exactly as it went "
            "in."
        )
