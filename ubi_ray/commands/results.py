"""What the commands return."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from ubi_ray.errors import InputError
from ubi_ray.tables.storage import Location

if TYPE_CHECKING:
    import pandas as pd

Table: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


@dataclass(frozen=True)
class Result:
    """A finished run. Printing it gives the same summary as the command line."""

    out: str
    summary: dict[str, Any] = field(repr=False)

    def table(self, name: str) -> "pd.DataFrame":
        """Read a result table, such as "plan", "scores" or "frontier", into memory."""
        import pandas as pd
        import pyarrow as pa

        from ubi_ray.tables.results import read_batches

        out = Location.of(self.out, self.summary["options"]["s3_endpoint"])
        if name in self.summary["files"] and (batches := list(read_batches(out / name))):
            return pa.concat_tables(batches).to_pandas()
        if f"{name}.csv" not in self.summary["files"]:
            raise InputError(
                f"{self.out}: has no table {name!r}. It holds: {', '.join(self.summary['files'])}."
            )
        with (out / f"{name}.csv").open() as file:
            return pd.read_csv(file, dtype={"segment": str}, keep_default_na=False, na_values=[""])

    def __str__(self) -> str:
        from ubi_ray.report.terminal import closing_summary

        return closing_summary(self.summary, str(Location.of(self.out)))


@dataclass(frozen=True)
class PlanResult(Result):
    """A finished run with a plan. Each figure has the same name in `summary`."""

    status: str
    cost: float
    baseline_cost: float
    saving: float
    lower_bound: float
    gap: float
    budget: list[float]
    spend: list[float]
    shadow_prices: list[float]


@dataclass(frozen=True)
class Verification:
    """What `verify` found. The figures are its own, and NaN if the tables could not be replayed."""

    faults: list[str]
    cost: float
    lower_bound: float
    notes: list[str]

    @property
    def ok(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if self.faults:
            return "\n".join(["Not verified:", *(f"  - {fault}" for fault in self.faults)])
        proven = (
            f"It costs {self.cost:,.2f}, and no plan can cost less than {self.lower_bound:,.2f}."
        )
        return "\n".join([f"Verified: the plan keeps its rules and budgets. {proven}", *self.notes])


@dataclass(frozen=True)
class Explanation:
    """Why one driver got their plan. Printing it gives the account in plain words."""

    driver_id: str
    reason: str
    discounts: list[float]
    expected_saving: float
    text: str = field(repr=False)

    def __str__(self) -> str:
        return self.text
