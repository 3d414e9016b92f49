"""Policies side by side in closed loop, on the built-in simulated portfolio."""

from collections.abc import Iterator
from typing import Any

from benchmarks.bench import Bench, Row, Target, table, targets

_POLICIES = ["uniform", "safest", "riskiest", "adaptive", "oracle"]


def measure(bench: Bench) -> None:
    print("\nTrue saving as a share of claims, with 20,000 drivers:")
    table(["World", "Scenario", *_POLICIES, "adaptive over oracle"], _side_by_side(bench))
    print("\nThe same with 1,000 drivers, as a mean of three seeds:")
    table(["World", "Scenario", "paper", "adaptive"], _against_the_paper(bench))
    targets(_placebo(bench))


def _scenarios(bench: Bench, **options: Any) -> dict[str, Any]:
    return bench.run("simulate", **options).summary["simulation"]["scenarios"]


def _side_by_side(bench: Bench) -> Iterator[Row]:
    worlds: dict[str, dict[str, Any]] = {
        "direct": {"world": "direct"},
        "direct, half unresponsive": {"world": "direct", "unresponsive": 0.5},
        "telematics": {},
    }
    for world, options in worlds.items():
        for name, scenario in _scenarios(bench, scenario="all", **options).items():
            saved = {policy: own["saving_share"] for policy, own in scenario["policies"].items()}
            ratio = f"{saved['adaptive'] / saved['oracle']:.0%}" if "oracle" in saved else ""
            yield world, name, *(f"{saved[p]:.1%}" if p in saved else "" for p in _POLICIES), ratio


def _against_the_paper(bench: Bench) -> Iterator[Row]:
    for world in ("direct", "telematics"):
        options = {"drivers": 1000, "repeats": 3, "policies": "paper,adaptive"}
        for name, scenario in _scenarios(bench, world=world, scenario="all", **options).items():
            yield (
                world,
                name,
                *(f"{own['saving_share']:.1%}" for own in scenario["policies"].values()),
            )


def _placebo(bench: Bench) -> Iterator[Target]:
    for world in ("direct", "telematics"):
        found = _scenarios(bench, world=world, scenario="placebo", policies="adaptive")["placebo"]
        most = max(found["policies"]["adaptive"]["by_period"]["rewards"][4:]) / found["budget"][0]
        yield (
            f"Placebo, {world}: most spent from year 4",
            f"{most:.1%} of the budget",
            "10%",
            most <= 0.1,
        )
