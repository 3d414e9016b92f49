"""The sections of a run's summary, which stages return. Their fields' names are stored keys.

docs/reference.md describes the keys that users read. Money is in the input's own unit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, ClassVar, Literal

from ubi_ray.compute.arrays import Ints
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.pricing.card.rows import Card
from ubi_ray.pricing.constraints import Columns


@dataclass(frozen=True)
class PeriodFigures:
    """One period of a table that was made from dated rows. None means that it is not known."""

    period: str
    drivers: int
    exposure: float
    claims: float | None
    reported: float | None  # the share of the period's claims that is on record
    with_trips: int | None  # drivers


@dataclass(frozen=True)
class Delays:
    """How long claims take to be reported. `shares` of them are in within each of the `days`."""

    claims: int  # on which the figures rest
    median_days: int
    days_to_90: int
    days: list[int]
    shares: list[float]


@dataclass(frozen=True)
class Preparation:
    """How dated policies, claims and trips were made into a period table."""

    period: str
    as_of: str
    premium_basis: Literal["row", "period", "year"] | None
    in_force: int
    by_period: list[PeriodFigures]
    delays: Delays | None
    roles: dict[str, str]  # those of the claims and the trips have their table's prefix


@dataclass(frozen=True)
class Prepared:
    """The making of a period table."""

    prepared: Preparation


@dataclass(frozen=True)
class ReadingDetail:
    """What was found in a policy table, beyond its roles and features."""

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
class CarriedColumns:
    """The user's own columns that the drivers table carries."""

    audit_columns: list[str]
    id_columns: tuple[str, ...] = ()
    rated_columns: tuple[str, ...] = ()  # on which a rate card may be drawn

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns that name a driver: their id, and any columns that it was made from."""
        return ("driver_id", *self.id_columns)


@dataclass(frozen=True)
class ModelFit:
    """How well the risk models did on drivers whom they never saw."""

    model: dict[str, dict[str, Any]]  # by target, the single figures of metrics.json


@dataclass(frozen=True, kw_only=True)
class Ratios:
    """Predicted over actual claimants and claim cost, in one period or in all."""

    period: int | str | None = None
    claimants: float | None
    cost: float | None
    by_period: "list[Ratios] | None" = None


@dataclass(frozen=True)
class Calibration:
    """How the scores compare with the claims that the table records."""

    predicted_over_actual: Ratios


@dataclass(frozen=True)
class ChannelResponse:
    """The portfolio's mean response and persistence, for claim probability or for severity."""

    mean: float
    persistence: float
    interval: list[float] | None = None
    noise: float | None = None


@dataclass(frozen=True)
class Response:
    """The response to discounts. `standing_cut` is what a standing 10% discount does to claims."""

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
    """The drivers table that `estimate` wrote, and the period of its first discounts."""

    drivers: int
    response: Response
    first_period: int | str | None = None
    latest_period: int | str | None = None  # of the policy table


@dataclass(frozen=True)
class Interval:
    """An estimate, with the ends of its 95% interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class OverTime:
    """When a discount acts, and how the response wears with each period that a driver is paid."""

    timing: Literal["same", "next"]
    habituation: Interval | None  # as trials measured it, or none if they could not
    share_at_once: float = 1.0  # of a discount's effect; the rest comes a period later
    timing_shown: bool = False  # whether trials show that timing


@dataclass(frozen=True)
class Offered:
    """The terms on which discounts are earned. A run whose discounts have no condition has none."""

    offer: OfferTerms


@dataclass(frozen=True)
class Curve:
    """The share by which a discount cuts the scored claims that it acts on."""

    finding: Literal["curved", "straight", "cannot tell"]
    discounts: list[float]
    falls: list[float]
    sizes: list[float]  # that were compared
    measured: list[Interval]  # at each of those


@dataclass(frozen=True)
class CausalFindings:
    """What the causal estimates showed about scores."""

    randomised: bool
    scores_moved: bool
    curve: Curve | None = None
    who: str | None = None  # the drivers who respond most, in words
    confounded: bool = False  # whether the fall in scores failed its negative control
    refuted: bool = False  # whether claims rule out any real share that is worth paying for


@dataclass(frozen=True)
class Basis:
    """What a saving rests on."""

    evidence: Literal["claims", "scores", "none", "assumed"]
    cautions: list[str]  # to be said beside the saving
    pass_through: Interval | None = None
    lessons: CausalFindings | None = None


@dataclass(frozen=True)
class Span:
    """The drivers and periods that a plan, a frontier or a simulation covers."""

    drivers: int
    horizon: int
    premium: float | None = None
    lapse: float | None = None  # the mean rate
    periods: list[int | str] | None = None  # their labels
    on_menu: bool = False


@dataclass(frozen=True)
class Group:
    """What a plan gives a group. Rewards and the saving are totals, and the rest are means."""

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
    """A group of an audited column, with its means over the largest group's."""

    discount_ratio: float | None  # to the largest group
    claims_ratio: float | None


@dataclass(frozen=True)
class Band:
    """The drivers whose discount falls by a share of premium from `rise_from` to `rise_to`."""

    band: str  # in words
    rise_from: float
    rise_to: float
    drivers: int
    premium: float
    premium_change: float  # what they pay more than today, in all
    largest_rise: float  # as a share of premium, or 0 if nobody pays more
    largest_rise_amount: float


@dataclass(frozen=True)
class Impact:
    """How the first discounts compare with today's, for everyone and by audited group."""

    overall: list[Band]
    by_group: dict[str, dict[str, list[Band]]]
    discounted_today: int | None  # drivers, or none if the table does not say, and 0 is taken


@dataclass(frozen=True)
class PlanFigures:
    """The figures behind the report. The lists of numbers are by period."""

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
    impact: Impact | None = None


@dataclass(frozen=True)
class PilotFigures:
    """The pilot's size and cost, and the smallest fall in claims that it can detect."""

    drivers: int
    spend: float
    cost: float  # by which it lowers the saving
    detectable_fall: float | None = None  # as a share of the paid drivers' claimants


@dataclass(frozen=True)
class HoldoutFigures:
    """The holdout's size and cost, and the smallest fall in claims that it can detect."""

    drivers: int
    controls: int  # those among them who would have been paid
    cost: float
    detectable_fall: float | None


@dataclass(frozen=True)
class RateTable:
    """Each segment's discounts by period, and what they cost against individual discounts."""

    reason: ClassVar = "segment_rate"
    individual_cost: float
    costs_at_most: float
    rates: dict[str, list[float]]

    @property
    def by_row(self) -> list[list[float]]:
        """The discounts of each segment, by period."""
        return list(self.rates.values())

    def row_of(self, table: Columns) -> Ints:
        """Return the index of each driver's segment, or -1 if it has no rates."""
        return table.segment_indices(tuple(self.rates))

    def as_columns(self, sizes: Sequence[int]) -> dict[str, Sequence[Any]]:
        """Return the columns of rate_table.csv, given the number of drivers in each segment."""
        by_period = enumerate(zip(*self.rates.values(), strict=True), 1)
        discounts = {f"discount_{t}": own for t, own in by_period}
        return {"segment": list(self.rates), "drivers": sizes, **discounts}


@dataclass(frozen=True)
class ShareKept:
    """The share of the individual plan's saving that a card of at most so many rows keeps."""

    most_rows: int
    rows: int
    share: float | None  # none if the individual plan saves nothing
    margin: float | None  # half of its 95% interval


@dataclass(frozen=True)
class Judgement:
    """What cards of several sizes keep, for drivers who did not shape them."""

    shaped_on: int  # drivers
    judged_on: int
    kept: list[ShareKept]


@dataclass(frozen=True)
class RateCard:
    """A card, with each row's discounts by period, and what it costs against individual ones."""

    reason: ClassVar = "card_rate"
    card: Card
    by_row: list[list[float]]
    drivers: list[int]  # in each row
    off_card: int  # drivers whose own limits, or a draw, give them another first discount
    individual_cost: float
    judgement: Judgement | None  # none if there were too few drivers

    def row_of(self, table: Columns) -> Ints:
        """Return the index of each driver's row, or -1 unless they are in exactly one."""
        return self.card.row_of(table)


Filed = RateTable | RateCard  # rates that can be looked up


@dataclass(frozen=True)
class Planned:
    """A plan and its proof. The lists of numbers are by period."""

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
    rate_card: RateCard | None = None

    @property
    def filed(self) -> Filed | None:
        """The rate table or the card that the plan follows, if it follows either."""
        return self.by_segment or self.rate_card


@dataclass(frozen=True)
class SavingInterval:
    """The 95% range of the plan's saving."""

    saving_range: list[float] | None  # none if the response is assumed


@dataclass(frozen=True)
class FirstSaving:
    """What the first period's offers alone save in the period in which they act, and its range."""

    first_saving: float
    first_saving_range: list[float] | None  # none if the response is assumed


@dataclass(frozen=True)
class Bill:
    """What the first period's earn-back offers may cost."""

    spend_range: list[float]  # which holds the real bill with a probability of 95%
    most_spend: float  # if every stake is earned in full


@dataclass(frozen=True)
class Payouts:
    """The drivers who share a reason for what they are owed, and its total."""

    drivers: int
    owed: float


@dataclass(frozen=True)
class Settled:
    """What a run's first offers came to, beside what the run forecast."""

    period: int | str
    offers: int
    paid: int  # drivers who are owed anything
    owed: float
    by_reason: dict[str, Payouts]
    forecast: float
    forecast_range: list[float] | None  # none if the run gave no range
    most_owed: float  # had every offer been paid in full
    period_budget: float
    over_budget: float  # by how much, or 0
    doubts: list[str]  # to be looked into before anyone is paid


@dataclass(frozen=True)
class Quoted:
    """The offers to drivers who came after a run, and what they add to its first period's spend."""

    quoted_by: str  # "card_rate", "segment_rate" or "shadow_prices"
    offers: int  # drivers with a discount
    held_out: int
    added_spend: float
    budget_left: float  # by the run, with the new premium's share if the budget is a share
    over_budget: float  # by how much the added spend exceeds that, or 0


@dataclass(frozen=True)
class EffectRow:
    """The total effect of random discounts on one outcome, with its 95% interval."""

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
    """The effects of the discounts from `least` to `most`, over all periods."""

    least: float
    most: float
    mean: float
    effects: list[EffectRow]


@dataclass(frozen=True)
class Evaluated:
    """The verdict on a history's trials, and the effects behind it."""

    verdict: Literal["lowered", "not lowered", "undecided"]
    more_driver_periods: int | None  # about how many would decide it
    fall_looked_for: float | None  # in claimants
    effects: list[EffectRow]
    effects_by_size: list[SizeRows]
    verdict_interval: list[float] | None = None  # of claimants, valid however often one looks
    less_than_predicted: bool = False
    not_random: bool = False  # whether the arms plainly differed beforehand


@dataclass(frozen=True)
class FrontierPoint:
    """The best plan at one budget for each period."""

    budget: float
    cost: float
    lower_bound: float
    saving: float
    gap: float
    shadow_price: float


@dataclass(frozen=True)
class Frontier:
    """The saving at each budget, and the budget beyond which more money buys nothing."""

    points: list[FrontierPoint]
    saturation_budget: float
    saturation_saving: float


@dataclass(frozen=True)
class Traced:
    """The frontier, and the cost with no discounts that its savings are measured from."""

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
    earned_share: float | None = None  # rewards over stakes, if there were earn-back offers


@dataclass(frozen=True)
class ScenarioOutcome:
    """One scenario's budget by year, and how each strategy did in it."""

    description: str
    budget: list[float]
    policies: dict[str, StrategyOutcome]
    earn_back: float | None = None  # the cut that offers asked for, if discounts had to be earned


@dataclass(frozen=True)
class Comparison:
    """How each strategy did in each scenario."""

    scenarios: dict[str, ScenarioOutcome]
    reprice_options: str | None = None  # that `adaptive` stands for


@dataclass(frozen=True)
class Simulated:
    """The results of a simulation."""

    simulation: Comparison


Section = (
    Prepared
    | AsRead
    | CarriedColumns
    | ModelFit
    | Calibration
    | Estimated
    | Basis
    | OverTime
    | Offered
    | Span
    | Planned
    | SavingInterval
    | FirstSaving
    | Bill
    | Settled
    | Quoted
    | Evaluated
    | Traced
    | Simulated
)


def plain(value: Any) -> Any:
    """Return records as dictionaries without their defaults, and numpy's numbers as Python's."""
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
