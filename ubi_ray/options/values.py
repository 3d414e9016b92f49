"""Every option's checked value. `groups` defines their names, defaults and help."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

Money = float | str  # an amount, or a share of premium such as "2%"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """An option that a command does not take holds its default."""

    command: str
    recorded: Mapping[str, Any]  # this command's own options, as the summary keeps them
    given: frozenset[str]

    out: str
    overwrite: bool
    resume: bool
    seed: int
    csv: bool
    config: str | None
    workers: int | None
    address: str | None
    wait: float
    s3_endpoint: str | None

    column: Mapping[str, str]
    ignore: Sequence[str]
    audit: Sequence[str]
    sheet: str | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    claims: Any  # a path, or a table in memory
    claims_sheet: str | None
    premium: float | None
    severity: float | None
    date_order: Literal["dmy", "mdy"] | None

    features: Sequence[str]
    category: Sequence[str]
    harsh: Sequence[str]
    recipe: Literal["calibrated", "paper"]
    tune: int
    model: str | None
    assume_response: Sequence[float] | None
    assume_persistence: Sequence[float]
    estimator: Literal["pooled", "absolute", "qcqp"]
    time_limit: float | None
    after: Sequence[str]
    lapse: float | None
    retention: bool
    expense_ratio: float | None

    budget: Sequence[Money]
    budgets: Sequence[Money]
    horizon: int
    max_discount: float
    gap: float
    interest: float
    tiers: Sequence[float]
    max_change: float | None
    segment_budget: Mapping[str, Sequence[Money]]
    standing: bool
    by_segment: bool
    pilot: float
    holdout: float
    warm_start: str | None
    method: Literal["bundle", "subgradient", "exact"]
    grid_points: int
    step_size: float
    step_decay: float
    max_rounds: int
    spend_tolerance: float
    price_tolerance: float

    drivers: int
    world: Literal["telematics", "direct"]
    scenario: Sequence[str] | None
    policies: Sequence[str] | None
    repeats: int
    response_range: Sequence[float] | None
    persistence_range: Sequence[float] | None
    premium_range: Sequence[float] | None
    unresponsive: float
    unresponsive_segment: float
    gaming: float
    saturation: float | None
    lapse_response: float | None
    noise: float
