"""The options. Each is a keyword argument, a flag with dashes for underscores, and a TOML key."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypedDict

from ubi_ray.options import parsing as p

MOST_PERIODS = 120
STRATEGIES = ("none", "uniform", "safest", "riskiest", "paper", "adaptive", "oracle")
SCENARIOS = ("a", "b", "c", "d", "placebo")

Path = str | os.PathLike[str]
Rate = float | str
Amounts = float | str | Sequence[float | str]
Names = str | Sequence[str]


class Option(NamedTuple):
    value: str  # its name in the help; empty for a switch
    parse: p.Parser
    help: str
    default: Any = None
    repeats: bool = False


def _switch(help: str) -> Option:
    return Option("", p.switch, help, False)


def _names(help: str) -> Option:
    return Option("NAME", p.names, help, (), repeats=True)


def _choice(words: str, help: str) -> Option:
    return Option(words, p.choice(*words.split("|")), help, words.split("|")[0])


class Storage(TypedDict, total=False):
    s3_endpoint: Annotated[str, Option("URL", str, "an S3-compatible store to use in place of AWS")]


class Workers(Storage, total=False):
    workers: Annotated[
        int,
        Option(
            "N", p.whole(0, 4096), "Ray workers, or 0 for this process; chosen by size if not given"
        ),
    ]
    address: Annotated[str, Option("HOST:PORT", str, "an existing Ray cluster")]
    wait: Annotated[
        float,
        Option("SECONDS", p.number(), "how long to wait for the cluster to give workers", 60.0),
    ]


class Configured(TypedDict, total=False):
    config: Annotated[Path, Option("FILE", p.path, "a TOML file of options; flags win")]


class Running(Workers, Configured, total=False):
    out: Annotated[Path, Option("DIR", p.path, "where results go", "run")]
    overwrite: Annotated[bool, _switch("replace a finished run in --out")]
    resume: Annotated[bool, _switch("go on with the unfinished run in --out")]
    seed: Annotated[int, Option("N", p.whole(), "for everything random", 0)]
    csv: Annotated[bool, _switch("also write offers.csv, and each result table as CSV")]


class Reading(TypedDict, total=False):
    column: Annotated[
        Mapping[str, str] | Names,
        Option(
            "ROLE=NAME",
            p.assignments("ROLE=NAME", str),
            "the column that fills a role; A+B for an id of several, or nothing for none",
            {},
            True,
        ),
    ]
    ignore: Annotated[Names, _names("a column to leave out")]
    audit: Annotated[Names, _names("a column by which the report compares discounts")]
    sheet: Annotated[str, Option("NAME", str, "the sheet of a workbook")]
    encoding: Annotated[str, Option("NAME", p.encoding, "of text files that are not Unicode")]
    decimal: Annotated[
        Literal["point", "comma"],
        Option(
            "point|comma",
            p.choice("point", "comma"),
            "the decimal mark, where a file leaves it open",
        ),
    ]


class PolicyColumns(Reading, total=False):
    claims: Annotated[Any, Option("TABLE", p.table, "claims in their own table, a row each")]
    claims_sheet: Annotated[str, Option("NAME", str, "the sheet of the claims' workbook")]
    premium: Annotated[
        float, Option("X", p.number(1e-12, 1e15), "one premium for all, where the table has none")
    ]
    severity: Annotated[
        float,
        Option("X", p.number(0, 1e15), "one severity for all, where the table has no amounts"),
    ]
    date_order: Annotated[
        Literal["dmy", "mdy"],
        Option("dmy|mdy", p.choice("dmy", "mdy"), "for dates such as 01/04/2024"),
    ]


class FeatureChoices(TypedDict, total=False):
    features: Annotated[Names, _names("use only these features")]
    category: Annotated[Names, _names("a feature whose numbers are labels")]
    harsh: Annotated[Names, _names("a count of harsh events: more never lowers a score")]


class Training(FeatureChoices, total=False):
    recipe: Annotated[Literal["calibrated", "paper"], _choice("calibrated|paper", "how to train")]
    tune: Annotated[int, Option("N", p.whole(0, 10_000), "Optuna trials for each model", 0)]


class Scoring(TypedDict, total=False):
    model: Annotated[Path, Option("DIR", p.path, "score with this trained model")]


class Scip(TypedDict, total=False):
    time_limit: Annotated[
        float,
        Option(
            "SECONDS",
            p.number(0.01, 1e6),
            "for SCIP: 2 a driver with --estimator qcqp, 60 in all with --method exact",
        ),
    ]


class Following(TypedDict, total=False):
    after: Annotated[
        Path | Sequence[Path],
        Option("RUN", p.paths, "an earlier run whose first discounts were paid", (), True),
    ]


class Lapsing(TypedDict, total=False):
    lapse: Annotated[
        Rate,
        Option("RATE", p.rate, "the share who leave at each renewal; from the table if not given"),
    ]
    expense_ratio: Annotated[
        Rate, Option("RATE", p.rate, "the share of premium that goes on expenses")
    ]


class Retaining(Lapsing, total=False):
    retention: Annotated[
        bool, _switch("price on who will leave, which is restricted in many places")
    ]


class Assuming(TypedDict, total=False):
    assume_response: Annotated[
        Amounts,
        Option(
            "X[,Y]",
            p.pair(p.number(0, 100)),
            "for a history with no discounts; the paper takes 1 to 3",
        ),
    ]
    assume_persistence: Annotated[
        Amounts, Option("X[,Y]", p.pair(p.rate), "to go with --assume-response", [0.3, 0.3])
    ]


class Estimating(Scip, Following, Retaining, Assuming, total=False):
    estimator: Annotated[
        Literal["pooled", "absolute", "qcqp"],
        _choice("pooled|absolute|qcqp", "how to fit responses"),
    ]


class Horizon(TypedDict, total=False):
    horizon: Annotated[int, Option("T", p.whole(1, MOST_PERIODS), "periods to plan", 8)]
    max_discount: Annotated[Rate, Option("RATE", p.rate, "the largest discount", 0.2)]
    gap: Annotated[
        Rate,
        Option(
            "RATE", p.number(0, 1, percent=True), "stop once the proven gap is this small", 1e-4
        ),
    ]


class RuleOptions(Horizon, Lapsing, total=False):
    interest: Annotated[
        Rate, Option("RATE", p.rate, "for each period, to bring costs to present value", 0.0)
    ]
    tiers: Annotated[Amounts, Option("A,B,...", p.listed(p.rate), "the only discounts allowed", ())]
    max_change: Annotated[
        Rate, Option("RATE", p.rate, "how far the first discount may be from the current one")
    ]
    standing: Annotated[bool, _switch("give each driver one discount for the whole horizon")]
    segment_budget: Annotated[
        Mapping[str, Amounts] | Names,
        Option(
            "NAME=B",
            p.assignments("NAME=B", p.listed(p.money)),
            "a segment's own budget, on top of the total",
            {},
            True,
        ),
    ]


class Budget(TypedDict, total=False):
    budget: Annotated[
        Amounts,
        Option(
            "B",
            p.listed(p.money),
            "for each period: an amount, a share of premium (2%), or a comma list",
        ),
    ]


class Experimenting(TypedDict, total=False):
    pilot: Annotated[
        Rate, Option("SHARE", p.rate, "of the first budget, to spend on random discounts", 0.0)
    ]
    holdout: Annotated[
        Rate, Option("SHARE", p.rate, "of drivers, to keep at their floor as a control group", 0.0)
    ]


class Solving(Budget, RuleOptions, Experimenting, Scip, total=False):
    by_segment: Annotated[
        bool, _switch("give everyone in a segment the same discounts, and write a rate table")
    ]
    warm_start: Annotated[Path, Option("RUN", p.path, "begin from this run's shadow prices")]
    method: Annotated[
        Literal["bundle", "subgradient", "exact"],
        _choice("bundle|subgradient|exact", "how to solve"),
    ]
    grid_points: Annotated[
        int, Option("N", p.whole(2, 401), "subgradient: on each axis, and for the discount", 21)
    ]
    step_size: Annotated[
        float,
        Option(
            "X", p.number(1e-9), "subgradient: the first step, at a spend of twice the budget", 0.5
        ),
    ]
    step_decay: Annotated[
        float, Option("X", p.number(0, 1), "subgradient: step k is divided by k to this power", 0.5)
    ]
    max_rounds: Annotated[int, Option("N", p.whole(1), "subgradient: the most rounds", 100)]
    spend_tolerance: Annotated[
        Rate, Option("RATE", p.rate, "subgradient: how near the budget to stop", 1e-3)
    ]
    price_tolerance: Annotated[
        float, Option("X", p.number(), "subgradient: how small a step to stop at", 1e-3)
    ]


class BuiltIn(TypedDict, total=False):
    drivers: Annotated[
        int, Option("N", p.whole(1), "the size of the built-in simulated portfolio", 20_000)
    ]


class InspectOptions(Storage, Configured, PolicyColumns, FeatureChoices, total=False):
    pass


class TrainOptions(Running, PolicyColumns, Training, total=False):
    pass


class ScoreOptions(Running, PolicyColumns, Scoring, total=False):
    pass


class EstimateOptions(Running, PolicyColumns, Training, Scoring, Estimating, total=False):
    pass


class EvaluateOptions(Running, PolicyColumns, FeatureChoices, Scoring, Following, total=False):
    pass


class OptimizeOptions(Running, Reading, Solving, total=False):
    pass


class RepriceOptions(EstimateOptions, Solving, total=False):
    pass


class DemoOptions(Running, BuiltIn, Solving, total=False):
    pass


class FrontierOptions(Running, Reading, RuleOptions, total=False):
    budgets: Annotated[
        Amounts,
        Option("B,B,...", p.listed(p.money), "each period's budget, at each point of the frontier"),
    ]


class Cycling(Budget, Horizon, Assuming, Experimenting, Retaining, total=False):
    """Those of `reprice` that a simulation passes on to `adaptive`."""


class SimulateOptions(Running, BuiltIn, PolicyColumns, Training, Cycling, total=False):
    world: Annotated[
        Literal["telematics", "direct"], _choice("telematics|direct", "what the discounts move")
    ]
    scenario: Annotated[
        Names,
        Option(
            "a|b|c|d|all|placebo",
            p.listed(p.choice(*SCENARIOS, "all")),
            "the paper's scenarios, or no response; a if not given",
        ),
    ]
    policies: Annotated[
        Names,
        Option(
            "A,B,...",
            p.listed(p.choice(*STRATEGIES)),
            f"from {', '.join(STRATEGIES)}; all but paper if not given",
        ),
    ]
    repeats: Annotated[int, Option("N", p.whole(1, 1000), "seeds to run, for intervals", 1)]
    response_range: Annotated[
        Amounts, Option("LOW,HIGH", p.pair(p.number(0, 100), True), "in place of the scenario's")
    ]
    persistence_range: Annotated[
        Amounts, Option("LOW,HIGH", p.pair(p.rate, True), "in place of the scenario's")
    ]
    premium_range: Annotated[
        Amounts, Option("LOW,HIGH", p.pair(p.number(1e-12), True), "in place of the scenario's")
    ]
    unresponsive: Annotated[Rate, Option("SHARE", p.rate, "of drivers who never respond", 0.0)]
    unresponsive_segment: Annotated[
        Rate,
        Option("SHARE", p.rate, "likewise, but marked by a feature that the insurer sees", 0.0),
    ]
    gaming: Annotated[
        Rate, Option("SHARE", p.rate, "of the response that shows in scores but is not real", 0.0)
    ]
    saturation: Annotated[
        float,
        Option(
            "X", p.number(0, 1000), "how fast larger discounts stop adding; 0 is a straight line"
        ),
    ]
    lapse_response: Annotated[
        float,
        Option(
            "X", p.number(-1000, 1000), "a discount c cuts the lapse rate by X times c of itself"
        ),
    ]
    noise: Annotated[
        float, Option("X", p.number(0, 2), "in what the insurer observes, on a log scale", 0.1)
    ]
