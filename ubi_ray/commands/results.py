"""What the commands return."""

import os
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias

from ubi_ray.errors import InputError
from ubi_ray.runs.sections import AsRead, ReadingDetail
from ubi_ray.runs.summary import Summary
from ubi_ray.tables.storage import Location

if TYPE_CHECKING:
    import pandas as pd


class ArrowStream(Protocol):
    """A table from pyarrow, Polars, DuckDB or any other library that speaks Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Path: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | ArrowStream"


@dataclass(frozen=True)
class Result:
    """A finished run. Printing it gives the same summary as the command line.

    Attributes:
        out: The folder that holds the results.
        summary: The content of its summary.json.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.score("demo-run/policies", model="demo-run", out="result")
        >>> result.summary["files"]
        ['scores']
        >>> scores = result.table("scores")
    """

    out: str
    summary: dict[str, Any] = field(repr=False)

    def table(self, name: str) -> "pd.DataFrame":
        """Read a result table, such as "plan", "scores" or "frontier", into memory."""
        import pandas as pd
        import pyarrow as pa

        from ubi_ray.tables.outputs import read_batches

        summary = Summary.from_json(self.summary)
        out, files = (
            Location.of(self.out, summary.settings.cluster.s3_endpoint),
            summary.header.files or [],
        )
        if name in files and (batches := list(read_batches(out / name))):
            return pa.concat_tables(batches).to_pandas()
        if f"{name}.csv" not in files:
            raise InputError(f"{self.out}: has no table {name!r}. It holds: {', '.join(files)}.")
        with (out / f"{name}.csv").open() as file:
            return pd.read_csv(file, dtype={"segment": str}, keep_default_na=False, na_values=[""])

    @classmethod
    def of(cls, result: "Result") -> Self:
        """Return a run as this kind of result, with its figures taken from its summary."""
        names = (each.name for each in fields(cls)[2:])
        figures = {name: result.summary[name] for name in names if name in result.summary}
        return cls(result.out, result.summary, **figures)

    def __str__(self) -> str:
        from ubi_ray.report.terminal import closing_summary

        return closing_summary(Summary.from_json(self.summary), str(Location.of(self.out)))


@dataclass(frozen=True)
class PreparationResult(Result):
    """A table with a row for each driver and period. `table("policies")` reads it.

    Attributes:
        as_of: The last day that it covers, such as "2025-12-31".
        in_force: The number of drivers whose policy is in force on that day.
        premium_basis: What the given premium was taken to pay for: "row", "period" or "year". It is
            None if there was no premium.
        by_period: For each `period`, its `drivers`, `exposure` and `claims`, the share of those
            that is `reported`, and the drivers `with_trips`. None means that it is not known.

    Example:
        >>> import pandas as pd
        >>> term = {"driver_id": "A", "start_date": "2025-01-01", "end_date": "2025-12-31"}
        >>> terms = pd.DataFrame([term])
        >>> result = ubi_ray.prepare(terms, period="half", as_of="2025-12-31", out="halves")
        >>> result.in_force, [each["period"] for each in result.by_period]
        (1, ['2025H1', '2025H2'])
    """

    as_of: str
    in_force: int
    premium_basis: str | None
    by_period: list[dict[str, Any]]

    @classmethod
    def of(cls, result: Result) -> Self:
        figures = (result.summary["prepared"][each.name] for each in fields(cls)[2:])
        return cls(result.out, result.summary, *figures)


@dataclass(frozen=True)
class PlanResult(Result):
    """A finished run with a plan. Money is in the input's unit, and totals are at present value.

    Attributes:
        status: "optimal" if the proven gap is within the one asked for, and otherwise "feasible".
        cost: Rewards plus expected claims under the plan, less any premium that it keeps.
        baseline_cost: Expected claims with no discounts.
        saving: The baseline cost less the cost.
        lower_bound: No plan within the rules can cost less than this.
        gap: The cost less the lower bound, as a share of the cost.
        budget: The budget in each period.
        spend: The expected rewards in each period.
        shadow_prices: What one more unit of budget would save, in each period.
        evidence: What the response rests on: "claims", "scores", "none" or "assumed".
        saving_range: The ends of the saving's 95% range, or None if the response is assumed.
        first_saving: What the first period's offers alone save, in the period in which they act.
            The rest of the saving is a projection.
        first_saving_range: The ends of that saving's 95% range, or None likewise.
        spend_range: With earn-back offers, the ends of the 95% range of the first period's bill.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.optimize("demo-run/drivers", budget="1%", out="plan-result")
        >>> low, high = result.saving_range
        >>> low <= result.saving <= high, result.lower_bound <= result.cost
        (True, True)
    """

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
    first_saving: float | None = None
    first_saving_range: list[float] | None = None
    spend_range: list[float] | None = None


@dataclass(frozen=True)
class EvaluationResult(Result):
    """What random discounts did. `table("effects")` has the figures.

    Attributes:
        verdict: Whether claims were "lowered", "not lowered", or it is "undecided".
        more_driver_periods: If it is undecided, about how many more would decide it.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.evaluate("demo-run/policies", model="demo-run", out="evaluation")
        >>> result.verdict in ("lowered", "not lowered", "undecided")
        True
        >>> effects = result.table("effects")
    """

    verdict: str
    more_driver_periods: int | None


@dataclass(frozen=True)
class SettlementResult(Result):
    """What a run's first offers came to. `table("payouts")` has each driver's reward.

    Attributes:
        period: The period that was settled.
        offers: The number of drivers who had an offer.
        paid: The number of them who are owed anything.
        owed: The sum of their rewards.
        by_reason: For each reason that applies to anyone, its `drivers` and what they are `owed`.
        forecast: The rewards that the run expected in that period.
        forecast_range: The ends of the run's 95% range for them, or None if it gave none.
        most_owed: What would be owed had every offer been paid in full.
        over_budget: The amount by which the bill exceeds the period's budget, or 0.
        doubts: What to look into before anyone is paid.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.settle("demo-run", "demo-run/policies", out="bill")
        >>> result.period, 0 < result.paid <= result.offers, result.owed < result.most_owed
        (2026, True, True)
    """

    period: int | str
    offers: int
    paid: int
    owed: float
    by_reason: dict[str, dict[str, float]]
    forecast: float
    forecast_range: list[float] | None
    most_owed: float
    over_budget: float
    doubts: list[str]


@dataclass(frozen=True)
class QuoteResult(Result):
    """The offers to drivers who came after a run. `table("offers")` reads them.

    Attributes:
        drivers: The number of drivers who were quoted for.
        offers: The number of them who get a discount.
        held_out: The number of them who are in the holdout.
        added_spend: The expected rewards that the offers add to the run's first period.
        budget_left: What the run left of that period's budget. A budget that is a share of premium
            has grown by that share of the new drivers'.
        over_budget: The amount by which the added spend exceeds that, or 0.
        spend_range: With earn-back offers, the ends of the 95% range of the added bill.

    Example, after `ubi_ray.demo()`:
        >>> import pandas as pd
        >>> new = pd.read_parquet("demo-run/policies").query("period == 2026").head(50)
        >>> new["driver_id"] += "-new"
        >>> result = ubi_ray.quote("demo-run", new, out="joiners")
        >>> result.drivers, result.added_spend >= 0
        (50, True)
    """

    drivers: int
    offers: int
    held_out: int
    added_spend: float
    budget_left: float
    over_budget: float
    spend_range: list[float] | None = None


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if there are no faults.

    Attributes:
        faults: Each way in which the run breaks its rules or misstates its figures.
        cost: The plan's cost as it was replayed, or NaN if it could not be.
        lower_bound: The bound as it was recomputed, or NaN likewise.
        notes: Anything that could not be checked.

    Example, after `ubi_ray.demo()`:
        >>> found = ubi_ray.verify("demo-run")
        >>> found.faults, found.lower_bound <= found.cost
        ([], True)
    """

    faults: list[str]
    cost: float
    lower_bound: float
    notes: list[str]

    @property
    def ok(self) -> bool:
        """Whether the run has no faults."""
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
    """Why one driver got their plan. Printing it gives `text`.

    Attributes:
        reason: The word for why their first discount is what it is, as in plan/.
        discounts: Their discount in each period.
        expected_saving: Their cost with no discounts less their cost under the plan.
        text: The account in plain words.
        card_row: Their row of the rate card, or None if the run has no card.

    Example, after `ubi_ray.demo()`:
        >>> explanation = ubi_ray.explain("demo-run", "D00000050")
        >>> explanation.driver_id, len(explanation.discounts)
        ('D00000050', 8)
    """

    driver_id: str
    reason: str
    discounts: list[float]
    expected_saving: float
    text: str = field(repr=False)
    card_row: int | None = None

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Inspection:
    """How a policy table would be read. Printing it gives the same as the command line.

    Attributes:
        roles: The column that fills each role.
        features: The columns that the models would learn from.
        left_out: Each column that would not be used, with the reason.
        claim_roles: The column that fills each role in a separate table of claims.
        drivers: The number of drivers in any period.
        periods: The periods' labels, in order.
        priced: The number of drivers in the latest period, who would be priced.
        notices: What a run would warn of.

    Example, after `ubi_ray.demo()`:
        >>> found = ubi_ray.inspect("demo-run/policies")
        >>> found.periods, "Insured.sex" in found.left_out
        (['2023', '2024', '2025', '2026'], True)
    """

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
