"""Policies side by side in closed loop, on the built-in simulated portfolio."""

from collections.abc import Iterator
from typing import Any

from benchmarks.bench import Bench, Row, Target, table, targets

_POLICIES = ["uniform", "safest", "riskiest", "adaptive", "oracle"]
# What the first release's `adaptive` saved in the telematics world, as a share of claims.
_RELEASED = {"a": 0.047, "b": 0.105, "c": 0.077, "d": 0.020}
_OTHER_WORLDS: dict[str, dict[str, Any]] = {
    "half unresponsive": {"unresponsive": 0.5},
    "half in an unresponsive segment": {"unresponsive_segment": 0.5},
    "all gaming": {"gaming": 1},
    "saturation 15, response 3 to 4.5": {"saturation": 15, "response_range": "3,4.5"},
    "20% lapse": {"lapse": 0.2},
}

Shares = dict[str, float]  # of claims, saved by each policy


def measure(bench: Bench) -> None:
    found = measure_targets(bench)
    print("\nTrue saving as a share of claims, with 20,000 drivers:")
    table(["World", "Scenario", *_POLICIES, "adaptive over oracle"], _side_by_side(bench, found))
    print("\nThe same with 1,000 drivers, as a mean of three seeds:")
    table(["World", "Scenario", "paper", "adaptive"], _against_the_paper(bench))


def measure_targets(bench: Bench) -> dict[tuple[str, str], Shares]:
    """Print the targets alone. Returns what they measured, by world and scenario."""
    found: dict[tuple[str, str], Shares] = {}
    targets(_direct(bench, found), _placebo(bench), _telematics(bench, found))
    return found


def _scenarios(bench: Bench, **options: Any) -> dict[str, Any]:
    return bench.run("simulate", **options).summary["simulation"]["scenarios"]


def _shares(bench: Bench, **options: Any) -> dict[str, Shares]:
    return {
        name: {policy: own["saving_share"] for policy, own in scenario["policies"].items()}
        for name, scenario in _scenarios(bench, **options).items()
    }


def _direct(bench: Bench, found: dict[tuple[str, str], Shares]) -> Iterator[Target]:
    options = {"world": "direct", "scenario": "all", "policies": "adaptive,oracle"}
    for name, saved in _shares(bench, **options).items():
        found["direct", name], ratio = saved, saved["adaptive"] / saved["oracle"]
        yield f"Direct, {name}: adaptive over oracle", f"{ratio:.3f}", "0.95", ratio >= 0.95


def _telematics(bench: Bench, found: dict[tuple[str, str], Shares]) -> Iterator[Target]:
    for name, saved in _shares(bench, scenario="all", policies="adaptive").items():
        found["telematics", name], own, least = saved, saved["adaptive"], _RELEASED[name]
        what = f"Telematics, {name}: adaptive's saving"
        yield what, f"{own:.1%} of claims", f"{least:.1%}", round(own, 3) >= least


def _placebo(bench: Bench) -> Iterator[Target]:
    for world in ("direct", "telematics"):
        found = _scenarios(bench, world=world, scenario="placebo", policies="adaptive")["placebo"]
        most = max(found["policies"]["adaptive"]["by_period"]["rewards"][4:]) / found["budget"][0]
        what = f"Placebo, {world}: most spent from year 4"
        yield what, f"{most:.1%} of the budget", "10%", most <= 0.1


def _side_by_side(bench: Bench, found: dict[tuple[str, str], Shares]) -> Iterator[Row]:
    for world in ("direct", "telematics"):
        rules = _shares(bench, world=world, scenario="all", policies=_POLICIES[:3])
        for name, saved in rules.items():
            yield _row(world, name, saved | found[world, name])
    for world, options in _OTHER_WORLDS.items():
        yield _row(f"direct, {world}", "a", _shares(bench, world="direct", **options)["a"])


def _row(world: str, scenario: str, saved: Shares) -> Row:
    ratio = f"{saved['adaptive'] / saved['oracle']:.0%}" if saved.get("oracle") else ""
    return world, scenario, *(f"{saved[p]:.1%}" if p in saved else "" for p in _POLICIES), ratio


def _against_the_paper(bench: Bench) -> Iterator[Row]:
    options = {"drivers": 1000, "repeats": 3, "policies": "paper,adaptive"}
    for world in ("direct", "telematics"):
        for name, saved in _shares(bench, world=world, scenario="all", **options).items():
            yield world, name, *(f"{share:.1%}" for share in saved.values())
