"""What a run says of itself, as typed records, and the one place that makes them `summary.json`.

Each stage adds a section. The file lists all the sections' fields side by side, and leaves out a
field that holds its default.
"""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

from ubi_ray.options.settings import restored
from ubi_ray.options.values import Settings


@dataclass(frozen=True, kw_only=True)
class Input:
    table: str
    name: str
    files: int | None = None
    bytes: int | None = None
    stamp: str  # changes when the input does


@dataclass(frozen=True)
class Header:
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
class ReadingDetail:
    left_out: dict[str, str]  # each column with the reason
    claim_roles: dict[str, str]  # in a table of claims
    drivers: int
    periods: list[str]
    priced: int


@dataclass(frozen=True)
class AsRead:
    """How a policy table was read. Columns are spelt as in the file."""

    roles: dict[str, str]
    features: list[str]
    reading: ReadingDetail


@dataclass(frozen=True)
class Carried:
    """The user's own columns that the drivers table carries."""

    audit_columns: list[str]
    id_columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class ModelFit:
    model: dict[str, dict[str, Any]]  # by target, the single figures of metrics.json


@dataclass(frozen=True, kw_only=True)
class Ratios:
    period: int | str | None = None
    claimants: float | None
    cost: float | None
    by_period: "list[Ratios] | None" = None


@dataclass(frozen=True)
class Calibration:
    predicted_over_actual: Ratios


@dataclass(frozen=True)
class ChannelResponse:
    mean: float
    persistence: float
    interval: list[float] | None = None
    noise: float | None = None


@dataclass(frozen=True)
class Response:
    source: Literal["assumed", "measured"]
    estimator: str
    standing_cut: float
    probability: ChannelResponse
    severity: ChannelResponse
    detected: bool | None = None
    confidence: float | None = None
    saturation: float = 0.0


@dataclass(frozen=True)
class Estimated:
    drivers: int
    response: Response
    first_period: int | str | None = None


@dataclass(frozen=True)
class Interval:
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Curve:
    """The share by which a discount cuts the next period's scored claims."""

    finding: Literal["curved", "straight", "cannot tell"]
    discounts: list[float]
    falls: list[float]
    sizes: list[float]  # that were compared
    measured: list[Interval]  # at each of those


@dataclass(frozen=True)
class Lessons:
    """What comparing like with like showed."""

    randomised: bool
    scores_moved: bool
    curve: Curve | None = None
    who: str | None = None  # responds most, in words


@dataclass(frozen=True)
class Basis:
    """What a saving rests on."""

    evidence: Literal["claims", "scores", "none", "assumed"]
    cautions: list[str]  # to be said beside the saving
    pass_through: Interval | None = None
    lessons: Lessons | None = None


@dataclass(frozen=True)
class Span:
    drivers: int
    horizon: int
    premium: float | None = None
    lapse: float | None = None  # the mean rate
    periods: list[int | str] | None = None  # their labels
    on_menu: bool = False


@dataclass(frozen=True)
class Group:
    group: int | str
    drivers: int
    share_discounted: float
    first_discount: float
    mean_discount: float
    expected_claims: float
    rewards: float
    saving: float


@dataclass(frozen=True)
class AuditedGroup(Group):
    discount_ratio: float | None  # to the largest group
    claims_ratio: float | None


@dataclass(frozen=True)
class PlanFigures:
    """The lists of numbers are by period."""

    claims_without: list[float]
    claims: list[float]
    discounted: list[float]
    falling: list[float]  # drivers whose discount is lower than in the period before
    saving_if_half_response: float
    saving_if_no_response: float
    break_even_response: float | None
    saving_by_rule: dict[str, float]
    by_risk_decile: list[Group]
    audit: dict[str, list[AuditedGroup]]
    in_force: list[float] | None = None
    claims_prevented: list[float] | None = None  # among the drivers who would have stayed anyway
    premium_kept: list[float] | None = None  # net of expenses


@dataclass(frozen=True)
class PilotFigures:
    drivers: int
    spend: float
    cost: float  # by which it lowers the saving
    detectable_fall: float | None = None  # as a share of the paid drivers' claimants


@dataclass(frozen=True)
class HoldoutFigures:
    drivers: int
    controls: int  # those among them who would have been paid
    cost: float
    detectable_fall: float | None


@dataclass(frozen=True)
class RateTable:
    individual_cost: float
    costs_at_most: float
    rates: dict[str, list[float]]


@dataclass(frozen=True)
class Planned:
    status: Literal["optimal", "feasible"]
    cost: float
    baseline_cost: float
    saving: float
    lower_bound: float
    gap: float
    rounds: int
    budget: list[float]
    spend: list[float]
    shadow_prices: list[float]
    segment_budget: dict[str, list[float]]
    segment_spend: dict[str, list[float]]
    segment_shadow_prices: dict[str, list[float]]
    convergence: list[list[float]]
    insights: PlanFigures
    pilot: PilotFigures | None = None
    holdout: HoldoutFigures | None = None
    steadiness_cost: float | None = None  # of standing discounts, against free ones
    by_segment: RateTable | None = None
    policy_grid: dict[str, Any] | None = None  # of the subgradient method
    dual_bound: float | None = None  # the part of SCIP's bound that can be replayed


@dataclass(frozen=True)
class Doubt:
    saving_range: list[float] | None  # 95%; none if the response is assumed


@dataclass(frozen=True)
class EffectRow:
    period: int | str
    outcome: str
    treated: int
    controls: int
    estimate: float
    low: float
    high: float
    predicted: float | None
    without: float  # the treated drivers' total, had they been controls


@dataclass(frozen=True)
class SizeRows:
    least: float
    most: float
    mean: float
    effects: list[EffectRow]


@dataclass(frozen=True)
class Evaluated:
    verdict: Literal["lowered", "not lowered", "undecided"]
    more_driver_periods: int | None  # that would decide it
    fall_looked_for: float | None  # in claimants
    effects: list[EffectRow]
    effects_by_size: list[SizeRows]


@dataclass(frozen=True)
class FrontierPoint:
    budget: float
    cost: float
    lower_bound: float
    saving: float
    gap: float
    shadow_price: float


@dataclass(frozen=True)
class Frontier:
    points: list[FrontierPoint]
    saturation_budget: float
    saturation_saving: float


@dataclass(frozen=True)
class Traced:
    baseline_cost: float
    frontier: Frontier


@dataclass(frozen=True)
class StrategyOutcome:
    """Totals over the programme's years, as means over the repeats."""

    claims: float
    predicted_claims: float
    rewards: float
    saving: float
    saving_margin: float | None  # half of a 95% interval
    saving_share: float | None
    peak_budget_use: float
    overspent: bool
    by_period: dict[str, list[float]]
    premium_kept: float = 0.0  # net of expenses, from drivers whom discounts kept


@dataclass(frozen=True)
class ScenarioOutcome:
    description: str
    budget: list[float]
    policies: dict[str, StrategyOutcome]


@dataclass(frozen=True)
class Comparison:
    scenarios: dict[str, ScenarioOutcome]
    reprice_options: str | None = None  # that `adaptive` stands for


@dataclass(frozen=True)
class Simulated:
    simulation: Comparison


Section = (
    AsRead
    | Carried
    | ModelFit
    | Calibration
    | Estimated
    | Basis
    | Span
    | Planned
    | Doubt
    | Evaluated
    | Traced
    | Simulated
)


@dataclass(frozen=True)
class Summary:
    header: Header
    as_read: AsRead | None = None
    carried: Carried | None = None
    model_fit: ModelFit | None = None
    calibration: Calibration | None = None
    estimated: Estimated | None = None
    basis: Basis | None = None
    span: Span | None = None
    planned: Planned | None = None
    doubt: Doubt | None = None
    evaluated: Evaluated | None = None
    traced: Traced | None = None
    simulated: Simulated | None = None

    @cached_property
    def settings(self) -> Settings:
        return restored(self.header.command, self.header.options)

    def plus(self, section: Section) -> "Summary":
        change: dict[str, Any] = {_PLACES[type(section)]: section}
        return replace(self, **change)

    def to_json(self) -> dict[str, Any]:
        return {name: value for each in plain(self).values() for name, value in each.items()}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Summary":
        """Raises ValueError if a field has the wrong type. A section with one missing is None."""
        from pydantic import TypeAdapter

        present = {
            place: content
            for kind, place in _PLACES.items()
            if all(each.name in content for each in fields(kind) if each.default is MISSING)
        }
        return TypeAdapter(cls).validate_python({"header": content, **present})


_PLACES = {get_args(each.type)[0]: each.name for each in fields(Summary)[1:]}


def plain(value: Any) -> Any:
    """Records as dictionaries, and numpy's numbers as Python's."""
    if is_dataclass(value):
        pairs = ((each, getattr(value, each.name)) for each in fields(value))
        kept = ((each.name, own) for each, own in pairs if not _is_default(own, each.default))
        return {name: plain(own) for name, own in kept}
    if isinstance(value, Mapping):
        return {name: plain(own) for name, own in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(own) for own in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and bool(value == default)
