"""The one declaration of every option: its name, checked type, kind of value, meaning and default.

Each option is a keyword argument, a flag with dashes for underscores, and a TOML key. An instance
of a group holds checked values, and a stage is given only the groups that it needs. `commands` says
which command takes which option. After a change here, run `make stub`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from ubi_ray.options import commas, parsing
from ubi_ray.options.declaration import (
    FOLDER,
    NAME,
    NAMES,
    RATE,
    SHARE,
    SWITCH,
    Kind,
    number,
    numbers,
    one_of,
    option,
    whole,
    words,
)
from ubi_ray.options.parsing import Money

MOST_PERIODS = 120
STRATEGIES = ("none", "uniform", "safest", "riskiest", "paper", "adaptive", "oracle")
SCENARIOS = ("a", "b", "c", "d", "placebo")

_RESPONSE, _AMOUNTS = parsing.number(0, 100), parsing.listed(parsing.money)
_THE_SCENARIOS, _THE_TABLES = "the scenario's", "the table's, or 0"


@dataclass(frozen=True, kw_only=True)
class BudgetOptions:
    """How much may be spent, and over how long."""

    title: ClassVar = "Budget"
    budget: Sequence[Money] = option(
        numbers("B", _AMOUNTS, commas.lopsided_amounts),
        "The most to spend on rewards in each period: an amount, a share of premium such as 2%, "
        "or a list with one for each period.",
    )
    budgets: Sequence[Money] = option(
        numbers("B,B,...", _AMOUNTS, commas.disordered_frontier),
        "The budgets to compare. Each is an amount or a share of premium, for every period.",
    )
    segment_budget: Mapping[str, Sequence[Money]] = option(
        Kind(
            "NAME=B",
            parsing.assignments("NAME=B", _AMOUNTS),
            "Mapping[str, Numbers] | Names",
            repeats=True,
        ),
        "A budget for one segment's drivers, which holds as well as the total.",
        {},
    )
    horizon: int = option(whole(1, MOST_PERIODS, "T"), "The number of periods to plan.", 8)
    interest: float = option(
        RATE, "The interest rate for each period, which brings costs to present value.", 0.0
    )


@dataclass(frozen=True, kw_only=True)
class RuleOptions:
    """Which discounts a plan may give."""

    title: ClassVar = "Rules on discounts"
    max_discount: float = option(RATE, "The largest discount that anyone may get.", 0.2)
    tiers: Sequence[float] = option(
        numbers("A,B,...", parsing.listed(parsing.rate), commas.jumps_above(0.99)),
        "The only discounts allowed, such as 0,5%,10%.",
        (),
        unset="any discount",
    )
    max_change: float | None = option(
        RATE, "How far a driver's first discount may be from their current one.", unset="no limit"
    )
    standing: bool = option(SWITCH, "Give each driver one discount for the whole horizon.", False)
    by_segment: bool = option(
        SWITCH, "Give everyone in a segment the same discounts, and write a rate table.", False
    )
    rate_by: Sequence[str] = option(
        NAMES,
        "A column on which to draw a rate card, whose rows then set the discounts.",
        (),
        unset="each driver has discounts of their own",
    )
    rate_rows: int = option(whole(1, 100), "The most rows that the rate card may have.", 12)


@dataclass(frozen=True, kw_only=True)
class OfferOptions:
    """What a driver must do to get their discount."""

    title: ClassVar = "Earn-back offers"
    earn_back: float | None = option(
        Kind("CUT", parsing.positive_rate, "float | str"),
        "Make each discount a stake, which is earned in full by cutting harsh events by this "
        "share, such as 30%. The budget then holds expected rewards. It implies --timing same.",
        unset="as the drivers table was estimated, or else no condition",
    )
    least_distance: float | None = option(
        SHARE,
        "The share of their usual distance that a driver must record to earn anything, where the "
        "table has a distance.",
        unset="50%",
    )


@dataclass(frozen=True, kw_only=True)
class SettlementOptions:
    """Which of a table's driving a run's offers are settled on."""

    title: ClassVar = "Settlement"
    for_period: str | None = option(
        Kind("LABEL", str, "int | str"),
        "The period of the table that the offers were for, where the run does not record it.",
        unset="the run's first period, or the table's only one",
    )


@dataclass(frozen=True, kw_only=True)
class ResponseOptions:
    """How each driver's response to discounts is found."""

    title: ClassVar = "Response to discounts"
    assume_response: Sequence[float] | None = option(
        numbers("X[,Y]", parsing.pair(_RESPONSE), commas.jumps_above(3)),
        "The response to assume until the history can show one. At 1.25, a 10% discount cuts "
        "claim probability and severity by 12.5% each, in the period in which it acts. The paper "
        "takes 1 to 3. Two numbers set probability and severity apart.",
    )
    assume_persistence: Sequence[float] = option(
        numbers("X[,Y]", parsing.pair(parsing.rate), commas.jumps_above(0.99)),
        "The share of a change in risk that lasts into the next period, to go with "
        "--assume-response.",
        (0.3, 0.3),
    )
    estimator: Literal["pooled", "absolute", "qcqp"] = option(
        one_of("pooled", "absolute", "qcqp"),
        "How responses are fitted: pooled over drivers by empirical Bayes, or for each driver "
        "alone as in the paper, by a compiled search (absolute) or by SCIP (qcqp).",
        "pooled",
    )
    timing: Literal["same", "next"] | None = option(
        one_of("same", "next"),
        "The period in which a discount acts: its own, or the next.",
        unset="what a trial shows, or else next",
    )
    habituation: float | None = option(
        SHARE,
        "The share of a driver's response that is lost with each period in which they are paid.",
        unset="measured or from the table, or else 0",
    )
    pass_through_prior: Sequence[float] | None = option(
        numbers("LOW,HIGH", parsing.pair(parsing.rate, True), commas.jumps_above(1)),
        "Your own prior on the share of a fall in scores that is a real fall in claims: anywhere "
        "from LOW to HIGH, such as 30%,80%. Claims then update it.",
        unset="a printed prior, with a mean of 0.74",
    )


@dataclass(frozen=True, kw_only=True)
class ExperimentOptions:
    """The random discounts that a plan gives, and those that earlier plans gave."""

    title: ClassVar = "Experiments"
    holdout: float = option(
        SHARE, "The share of drivers to keep at their least discount, as a control group.", 0.0
    )
    pilot: float = option(
        SHARE, "The share of the first period's budget to spend on random discounts.", 0.0
    )
    after: Sequence[str] = option(
        Kind("RUN", parsing.paths, "Path | Sequence[Path]", repeats=True),
        "An earlier run whose first discounts were paid. Its pilot and holdout count as trials.",
        (),
    )


@dataclass(frozen=True, kw_only=True)
class LapseOptions:
    """How a plan allows for drivers who leave."""

    title: ClassVar = "Lapses"
    lapse: float | None = option(
        RATE, "The share of drivers who leave at each renewal.", unset="from the table"
    )
    retention: bool = option(
        SWITCH,
        "Price on each driver's chance of leaving, which is restricted in many places. It needs "
        "--expense-ratio.",
        False,
    )
    expense_ratio: float | None = option(
        RATE, "The share of premium that goes on expenses, which prices keeping a driver."
    )


@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    """What a table's columns mean, and what stands in for those that it lacks."""

    title: ClassVar = "Columns"
    column: Mapping[str, str] = option(
        Kind(
            "ROLE=NAME",
            parsing.assignments("ROLE=NAME", str),
            "Mapping[str, str] | Names",
            repeats=True,
        ),
        "The column that fills a role, such as premium=Prime. A+B makes an id of several columns, "
        "and an empty name leaves the role unfilled.",
        {},
        unset="found by name and by values",
    )
    ignore: Sequence[str] = option(NAMES, "A column to leave out.", ())
    audit: Sequence[str] = option(
        NAMES,
        "A column by which the report compares discounts.",
        (),
        unset="any of sex, race, religion and the like",
    )
    claims: Any = option(
        Kind("TABLE", parsing.table, "Table"), "A separate table of claims, with a row for each."
    )
    trips: Any = option(
        Kind("TABLE", parsing.table, "Table"),
        "A table of trips, with a row for each trip or day, to be summed by --period.",
    )
    premium: float | None = option(
        number(1e-12, 1e15), "One premium for every driver, where the table has none."
    )
    severity: float | None = option(
        number(0, 1e15), "One claim cost for every claimant, where the table has no amounts."
    )


@dataclass(frozen=True, kw_only=True)
class DateOptions:
    """How a policy table's dates become periods, and who is priced."""

    title: ClassVar = "Dates and periods"
    period: Literal["year", "half", "quarter", "month"] | None = option(
        one_of("year", "half", "quarter", "month"),
        "Cut policies that have start and end dates into these calendar periods.",
        unset="the table's own periods",
    )
    as_of: str | None = option(
        Kind("DATE", parsing.day, "str | datetime.date"),
        "The last day that the extract covers, such as 2025-12-31. Policies in force on it are "
        "priced.",
        unset="the day that the data show, or else asked for",
    )
    premium_basis: Literal["row", "period", "year"] | None = option(
        one_of("row", "period", "year"),
        "What the premium column pays for: the row's own time on cover, one period, or a year.",
        unset="found by its values",
    )
    time_zone: str | None = option(
        Kind("ZONE", parsing.time_zone, "str"),
        "The time zone in which days begin, such as Europe/Paris, for times that are stored with "
        "a zone or in UTC.",
        unset="as they are stored",
    )


@dataclass(frozen=True, kw_only=True)
class FeatureOptions:
    """Which columns the models learn from."""

    title: ClassVar = "Features"
    features: Sequence[str] = option(
        NAMES, "A column to use as a feature, and then no others are.", (), unset="all that suit"
    )
    category: Sequence[str] = option(NAMES, "A feature whose numbers are labels.", ())
    harsh: Sequence[str] = option(
        NAMES,
        "A feature that counts harsh events, so that more of it never lowers a score.",
        (),
        unset="found by name",
    )


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read files that leave their own format open."""

    title: ClassVar = "File formats"
    sheet: str | None = option(NAME, "The sheet to read from a workbook.", unset="detected")
    claims_sheet: str | None = option(
        NAME, "The sheet to read from the claims' workbook.", unset="detected"
    )
    encoding: str | None = option(
        NAME._replace(parse=parsing.encoding),
        "The encoding of text files that are not Unicode, such as cp1250.",
        unset="detected",
    )
    decimal: Literal["point", "comma"] | None = option(
        one_of("point", "comma"), "The decimal mark in the files.", unset="detected"
    )
    date_order: Literal["dmy", "mdy"] | None = option(
        one_of("dmy", "mdy"),
        "The order of day and month in dates like 01/04/2024.",
        unset="detected",
    )


@dataclass(frozen=True, kw_only=True)
class RiskOptions:
    """Where the models of claim probability and severity come from."""

    title: ClassVar = "Risk models"
    model: str | None = option(
        FOLDER, "A trained model to score with: a model folder, or a run that holds one."
    )
    recipe: Literal["calibrated", "paper"] = option(
        one_of("calibrated", "paper"),
        "How to train. The paper's recipe oversamples claimants, and is there to compare with.",
        "calibrated",
    )
    tune: int = option(
        whole(0, 10_000), "The number of Optuna trials with which to tune each model.", 0
    )


@dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    """What is simulated, and how often."""

    title: ClassVar = "Simulation"
    drivers: int = option(
        whole(1), "The number of drivers in the built-in simulated portfolio.", 20_000
    )
    portfolio: Literal["typical", "paper"] = option(
        one_of("typical", "paper"),
        "Which built-in simulated portfolio to use. In the paper's, a few drivers have nearly all "
        "the risk. It needs the direct world.",
        "typical",
    )
    world: Literal["telematics", "direct"] = option(
        one_of("telematics", "direct"),
        "What discounts move: harsh events, which a model then scores, or risk directly.",
        "telematics",
    )
    scenario: Sequence[str] | None = option(
        words("a|b|c|d|all|placebo", *SCENARIOS, "all"),
        "Which of the paper's scenarios to run. In the placebo, nobody responds.",
        unset="a, or a drivers table's own values",
    )
    policies: Sequence[str] | None = option(
        words("A,B,...", *STRATEGIES),
        f"The policies to compare, from: {', '.join(STRATEGIES)}.",
        unset="all but paper",
    )
    repeats: int = option(
        whole(1, 1000), "The number of seeds to run. Two or more give intervals.", 1
    )
    noise: float = option(
        number(0, 2), "The standard deviation of the noise in the log of what is observed.", 0.1
    )


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions:
    """How simulated drivers behave, in place of the scenario's own values."""

    title: ClassVar = "Simulated drivers"
    response_range: Sequence[float] | None = option(
        # Above 10, a 10% discount would remove more than all of a driver's risk.
        numbers("LOW,HIGH", parsing.pair(_RESPONSE, True), commas.jumps_above(10)),
        "The range from which each driver's response is drawn.",
        unset=_THE_SCENARIOS,
    )
    persistence_range: Sequence[float] | None = option(
        numbers("LOW,HIGH", parsing.pair(parsing.rate, True), commas.jumps_above(1)),
        "The range from which each driver's persistence is drawn.",
        unset=_THE_SCENARIOS,
    )
    premium_range: Sequence[float] | None = option(
        numbers("LOW,HIGH", parsing.pair(parsing.number(1e-12), True), commas.lopsided_amounts),
        "The range from which each driver's premium is drawn.",
        unset=_THE_SCENARIOS,
    )
    unresponsive: float = option(SHARE, "The share of drivers who never respond.", 0.0)
    unresponsive_segment: float = option(
        SHARE,
        "The share who never respond, and are marked by a feature that the insurer sees.",
        0.0,
    )
    gaming: float = option(
        SHARE, "The share of the response that moves scores but not claims.", 0.0
    )
    saturation: float | None = option(
        number(0, 1000),
        "How quickly larger discounts stop doing more. At 0 the response is a straight line.",
        unset=_THE_TABLES,
    )
    lapse_response: float | None = option(
        number(-1000, 1000),
        "How much discounts keep drivers. At 2, a 10% discount prevents a fifth of lapses.",
        unset=_THE_TABLES,
    )


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where a run's results go, and how it starts."""

    title: ClassVar = "The run"
    out: str = option(FOLDER, "The folder for the results, on disk or on S3.", "run")
    csv: bool = option(
        SWITCH, "Also write each result table as CSV, and a plan's offers as offers.csv.", False
    )
    overwrite: bool = option(SWITCH, "Replace a finished run in --out.", False)
    resume: bool = option(SWITCH, "Go on with the unfinished run in --out.", False)
    seed: int = option(whole(), "The seed for everything random.", 0)
    config: str | None = option(
        FOLDER._replace(placeholder="FILE"),
        "A TOML file of options. Those that are given directly take precedence.",
    )


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """Where the work is done, and where S3 paths lead."""

    title: ClassVar = "Ray and S3"
    workers: int | None = option(
        whole(0, 4096),
        "The number of Ray workers, or 0 to run in this process.",
        unset="chosen by the input's size and the CPUs",
    )
    address: str | None = option(
        NAME._replace(placeholder="HOST:PORT"), "The head of an existing Ray cluster to run on."
    )
    wait: float = option(
        number(placeholder="SECONDS"), "The seconds to wait for the cluster to give workers.", 60.0
    )
    s3_endpoint: str | None = option(
        NAME._replace(placeholder="URL"), "An S3-compatible store to use in place of AWS."
    )


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """How the plan is searched for."""

    title: ClassVar = "Solver"
    gap: float = option(
        RATE, "Stop once the plan is proven to be within this share of the least cost.", 1e-4
    )
    method: Literal["bundle", "subgradient", "exact"] = option(
        one_of("bundle", "subgradient", "exact"),
        "How to solve: by cutting planes (bundle), by the paper's Algorithm 1 (subgradient), or "
        "by SCIP for a tiny problem (exact).",
        "bundle",
    )
    warm_start: str | None = option(
        FOLDER._replace(placeholder="RUN"), "An earlier run whose shadow prices to begin from."
    )
    time_limit: float | None = option(
        number(0.01, 1e6, "SECONDS"),
        "The seconds that SCIP may take: in all for the exact method, and for each driver for the "
        "qcqp estimator.",
        unset="60 for exact, and 2 for qcqp",
    )


@dataclass(frozen=True, kw_only=True)
class SubgradientOptions:
    """The schedule of the paper's Algorithm 1."""

    title: ClassVar = "The subgradient method"
    grid_points: int = option(
        whole(2, 401), "The number of grid points for each state, and for the discount.", 21
    )
    step_size: float = option(
        number(1e-9), "The first step in the shadow prices, if spend is twice the budget.", 0.5
    )
    step_decay: float = option(number(0, 1), "Step k is divided by k to this power.", 0.5)
    max_rounds: int = option(whole(1), "The most rounds to run.", 100)
    spend_tolerance: float = option(
        RATE, "To stop early, spend must be within this share of the budget.", 1e-3
    )
    price_tolerance: float = option(
        number(), "To stop early, the shadow prices must move by no more than this.", 1e-3
    )
