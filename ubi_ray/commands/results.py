"""What the commands return."""

import os
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias

from ubi_ray.errors import InputError
from ubi_ray.runs.summary import AsRead, ReadingDetail, Summary
from ubi_ray.tables.storage import Location

if TYPE_CHECKING:
    import pandas as pd


class ArrowStream(Protocol):
    """A table from pyarrow, Polars, DuckDB or any other library that speaks Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Table: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | ArrowStream"


@dataclass(frozen=True)
class Result:
    """A finished run. Printing it gives the same summary as the command line."""

    out: str
    summary: dict[str, Any] = field(repr=False)

    def table(self, name: str) -> "pd.DataFrame":
        """Read a result table, such as "plan", "scores" or "frontier", into memory."""
        import pandas as pd
        import pyarrow as pa

        from ubi_ray.tables.outputs import read_batches

        summary = Summary.from_json(self.summary)
        out, files = Location.of(self.out, summary.settings.s3_endpoint), summary.header.files or []
        if name in files and (batches := list(read_batches(out / name))):
            return pa.concat_tables(batches).to_pandas()
        if f"{name}.csv" not in files:
            raise InputError(f"{self.out}: has no table {name!r}. It holds: {', '.join(files)}.")
        with (out / f"{name}.csv").open() as file:
            return pd.read_csv(file, dtype={"segment": str}, keep_default_na=False, na_values=[""])

    @classmethod
    def of(cls, result: "Result") -> Self:
        figures = {each.name: result.summary[each.name] for each in fields(cls)[2:]}
        return cls(result.out, result.summary, **figures)

    def __str__(self) -> str:
        from ubi_ray.report.terminal import closing_summary

        return closing_summary(Summary.from_json(self.summary), str(Location.of(self.out)))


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
    evidence: str = "assumed"
    saving_range: list[float] | None = None


@dataclass(frozen=True)
class EvaluationResult(Result):
    """What random discounts did. `table("effects")` has the figures."""

    verdict: str  # on claims: "lowered", "not lowered" or "undecided"
    more_driver_periods: int | None  # about how many would decide it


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


@dataclass(frozen=True)
class Inspection:
    """How a policy table would be read. Printing it gives the same as the command line."""

    roles: dict[str, str]
    features: list[str]
    left_out: dict[str, str]
    claim_roles: dict[str, str]
    drivers: int
    periods: list[str]
    priced: int
    notices: list[str]

    def __str__(self) -> str:
        from ubi_ray.report.terminal import how_it_was_read

        detail = self.left_out, self.claim_roles, self.drivers, self.periods, self.priced
        return how_it_was_read(AsRead(self.roles, self.features, ReadingDetail(*detail)))
