"""Which options each command takes, and which of them a newcomer needs first."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ubi_ray.options import groups
from ubi_ray.options.declaration import Group, declared_in


@dataclass(frozen=True)
class Command:
    """A public function's options, and how the command line presents it.

    Attributes:
        purpose: A few words for the list of commands.
        arguments: The positional arguments. One that may be left out is in square brackets.
        example: What follows the command's name in a typical call from the shell.
        options: The names of all the options that it takes.
        essentials: The options that the help shows first.
        required: The option that it cannot do without, if there is one.
        defaults: Its own defaults, where they differ from the declared ones.
    """

    purpose: str
    arguments: str
    example: str
    options: set[str]
    essentials: tuple[str, ...] = ()
    required: str | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)


def _all_of(*chosen: type[Group]) -> set[str]:
    """Return the names of all the options in some groups."""
    return {name for group in chosen for name in declared_in(group)}


_RUNNING = _all_of(groups.RunOptions, groups.ClusterOptions)
_READING_DRIVERS = {"column", "ignore", "audit", "sheet", "encoding", "decimal"}
_DATES = _all_of(groups.DateOptions)
_READING_POLICIES = _all_of(groups.ColumnOptions, groups.FileOptions) | _DATES
_FEATURES = _all_of(groups.FeatureOptions)
_TRAINING = _READING_POLICIES | _FEATURES | (_all_of(groups.RiskOptions) - {"model"})
_LEARNING = _all_of(groups.ResponseOptions, groups.LapseOptions)
_OFFERS = _all_of(groups.OfferOptions)
_ESTIMATING = _TRAINING | _LEARNING | _OFFERS | {"model", "after", "time_limit", "rate_by"}
_RULES = _all_of(groups.BudgetOptions, groups.RuleOptions)
_RULES |= {"lapse", "expense_ratio", "habituation", "gap"}
_FILING = {"by_segment", "rate_by", "rate_rows"}
_SOLVING = _all_of(groups.SolverOptions, groups.SubgradientOptions)
_PLANNING = (_RULES - {"budgets"}) | _SOLVING | {"pilot", "holdout"}
# These are the options of `reprice` that a simulation passes on to its `adaptive` strategy.
_ADAPTIVE = {"budget", "horizon", "max_discount", "gap", "pilot", "holdout", "earn_back"}
_ADAPTIVE |= _LEARNING - {"estimator", "timing"}

COMMANDS = {
    "demo": Command(
        "judge a simulated pilot, and make the next offers and a rate card, on Ray",
        "",
        "--out demo-run",
        _RUNNING | _PLANNING | {"drivers"},
        ("budget", "drivers", "out", "overwrite", "workers"),
        defaults={"out": "demo-run", "budget": ["1%"]},
    ),
    "sample": Command(
        "write a simulated insurer's policies, claims and trips, to try the other commands on",
        "",
        "--after pilot --out book-2026",
        {"drivers", "after", "out", "overwrite", "seed", "config", "s3_endpoint"},
        ("drivers", "after", "out"),
        defaults={"out": "book"},
    ),
    "reprice": Command(
        "train, score, estimate and optimize, as far as the table needs each",
        "POLICIES",
        "policies.csv --budget 2% --assume-response 1.25 --holdout 20% --csv",
        _RUNNING | _ESTIMATING | _PLANNING,
        (
            *("budget", "horizon", "max_discount", "earn_back", "assume_response", "holdout"),
            *("after", "out", "csv"),
        ),
        required="budget",
    ),
    "prepare": Command(
        "turn dated policies, claims and trips into a row for each driver and period",
        "POLICIES",
        "policies.csv --claims claims.csv --trips trips --period quarter --as-of 2025-12-31",
        (_RUNNING - {"seed"})
        | (_READING_POLICIES - {"premium", "severity", "audit"})
        | {"category"},
        ("period", "as_of", "claims", "trips", "column", "out"),
        required="period",
        defaults={"out": "prepared"},
    ),
    "inspect": Command(
        "say how a policy table would be read, and train nothing",
        "POLICIES",
        "policies.csv --column premium=Prime",
        _READING_POLICIES | _FEATURES | {"config", "s3_endpoint"},
        ("column", "ignore", "claims"),
    ),
    "train": Command(
        "train models of claim probability and severity",
        "POLICIES",
        "policies.csv --out model",
        _RUNNING | _TRAINING,
        ("out", "column", "claims", "harsh"),
    ),
    "score": Command(
        "score each row with a trained model",
        "POLICIES",
        "policies.csv --model model --out scored",
        _RUNNING | _READING_POLICIES | {"model"},
        ("model", "out", "csv"),
        required="model",
    ),
    "estimate": Command(
        "estimate each driver's response to discounts",
        "POLICIES",
        "policies.csv --assume-response 1.25 --out estimated",
        _RUNNING | _ESTIMATING,
        ("assume_response", "after", "model", "harsh", "out"),
    ),
    "evaluate": Command(
        "measure what random discounts really did",
        "POLICIES",
        "policies.csv --after first --out verdict",
        _RUNNING | _READING_POLICIES | _FEATURES | {"model", "after", "timing", "earn_back"},
        ("after", "harsh", "out"),
    ),
    "optimize": Command(
        "plan discounts within a budget, with a proof",
        "DRIVERS",
        "estimated/drivers --budget 2% --tiers 0,5%,10% --csv",
        _RUNNING | _READING_DRIVERS | _PLANNING | _OFFERS | {"timing", "category"},
        ("budget", "horizon", "max_discount", "out", "csv"),
        required="budget",
    ),
    "frontier": Command(
        "find the saving at each of several budgets",
        "DRIVERS",
        "estimated/drivers --budgets 0.5%,1%,2%",
        _RUNNING | _READING_DRIVERS | (_RULES - {"budget"} - _FILING) | {"earn_back"},
        ("budgets", "horizon", "max_discount", "out"),
        required="budgets",
    ),
    "simulate": Command(
        "try a programme in closed loop, against other policies",
        "[POLICIES]",
        "--world direct --scenario all",
        _RUNNING
        | _TRAINING
        | _ADAPTIVE
        | _all_of(groups.SimulationOptions, groups.ScenarioOptions),
        ("budget", "horizon", "world", "scenario", "earn_back", "policies", "out"),
        defaults={"budget": ["2%"], "assume_response": [1.0, 1.0], "pilot": 0.02},
    ),
    "settle": Command(
        "work out what each driver is owed, from the period's driving",
        "RUN POLICIES",
        "run policies.csv --out settled",
        _RUNNING
        | (_READING_DRIVERS - {"audit"})
        | _DATES
        | {"trips", "date_order", "harsh", "for_period"},
        ("out", "column", "harsh", "for_period"),
        defaults={"out": "settled"},
    ),
    "quote": Command(
        "make offers to drivers who came after a run, with no training or solving",
        "RUN POLICIES",
        "run new_drivers.csv --out quoted",
        (_RUNNING - {"seed"}) | (_READING_POLICIES - {"audit", "severity"}) | {"model"},
        ("out", "column", "model"),
        defaults={"out": "quoted"},
    ),
    "explain": Command(
        "say why a driver got their plan", "RUN DRIVER_ID", "demo-run D00000050", {"s3_endpoint"}
    ),
    "verify": Command(
        "replay a finished run's plan and recompute its proof",
        "RUN",
        "demo-run",
        _all_of(groups.ClusterOptions),
    ),
}
# These are in Python alone, so they have no example for the shell.
FUNCTIONS = {
    "policy": Command("give a driver's decision rule", "RUN DRIVER_ID", "", {"s3_endpoint"}),
    "quoter": Command(
        "load a run to quote from",
        "RUN",
        "",
        {"model", "column", "premium", "premium_basis", "decimal", "date_order", "s3_endpoint"},
    ),
}
PUBLIC = COMMANDS | FUNCTIONS
