"""The closed loop, on the built-in simulated portfolio."""

import time
from collections.abc import Iterator
from typing import Any

from benchmarks.bench import Bench, Row, Target, table, targets
from ubi_ray.cluster.runtime import local_ray

# The paper's mean yearly cost in each scenario, in millions, from 12.44 with no programme.
_PAPER, _PAPER_START = {"a": 9.48, "b": 8.57, "c": 8.93, "d": 9.73}, 12.44
_POLICIES = ["uniform", "safest", "riskiest", "adaptive", "oracle"]


def measure(bench: Bench) -> None:
    header = [
        "Scenario",
        "Year 0",
        "Mean yearly cost",
        "Fall",
        "Mean probability",
        "The paper's fall",
        "Seconds",
    ]
    table(header, _full_size(bench))
    with local_ray(2):
        print("\nTrue saving as a share of claims, with 20,000 drivers:")
        table(["World", "Scenario", *_POLICIES, "adaptive over oracle"], _side_by_side(bench))
        print("\nThe same with 1,000 drivers, as a mean of three seeds:")
        table(["World", "Scenario", "paper", "adaptive"], _against_the_paper(bench))
        targets(_placebo(bench))


def _scenarios(bench: Bench, **options: Any) -> dict[str, Any]:
    return bench.run("simulate", workers=2, **options).summary["simulation"]["scenarios"]


def _full_size(bench: Bench) -> Iterator[Row]:
    for name, theirs in _PAPER.items():
        began = time.perf_counter()
        found = _scenarios(bench, drivers=100_000, scenario=name, policies="adaptive")
        own, seconds = found[name]["policies"]["adaptive"], time.perf_counter() - began
        start, cost = own["by_period"]["claims"][0], (own["claims"] + own["rewards"]) / 8
        first, *later = own["by_period"]["mean_probability"]
        costs = f"{start / 1e6:.2f}M", f"{cost / 1e6:.2f}M", f"{1 - cost / start:.1%}"
        falls = f"{first:.4f} to {sum(later) / 8:.4f}", f"{1 - theirs / _PAPER_START:.1%}"
        yield name, *costs, *falls, f"{seconds:.0f}"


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
