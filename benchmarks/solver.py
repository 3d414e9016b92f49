"""The solver's proofs and speed, with 8 periods and a budget of 5 a driver."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.bench import Bench, Target, slowdown, targets
from tests import oracle, portfolios
from ubi_ray.cluster.runtime import local_ray


def measure(bench: Bench) -> None:
    targets(_gaps(bench), _against_peers(bench), _at_scale(bench))


def _gap(what: str, result: Any, most: float) -> Target:
    measured = f"{result.gap:.2e} in {result.summary['seconds']['optimize']:.2f} s"
    return f"Proven gap, {what}", measured, f"{most:.0e}", result.gap <= most


def _gaps(bench: Bench) -> Iterator[Target]:
    for regime in portfolios.REGIMES:
        most, drivers = 1e-3 if regime == "sticky" else 1e-4, portfolios.drivers(100_000, regime)
        result = bench.run("optimize", drivers, budget=500_000)
        oracle.check(result, drivers, 500_000)
        yield _gap(f"100,000 `{regime}`", result, most)
    rng = np.random.default_rng(0)
    drivers = portfolios.drivers(100_000).assign(
        min_discount=rng.choice([0, 0.05], 100_000, p=[0.98, 0.02]),
        max_discount=rng.choice([0.05, 0.1, 0.2], 100_000),
    )
    rules = {"tiers": [0, 0.05, 0.1, 0.2], "interest": 0.04, "budget": [3e5, 7e5, 5e5, 2e5] * 2}
    result = bench.run("optimize", drivers, **rules)
    oracle.check(result, drivers, **rules)
    yield _gap(
        "100,000 `typical` with tiers, floors, caps, interest and uneven budgets", result, 1e-3
    )
    if bench.data:
        options = {"column": "premium=PremTot", "assume_response": 1.25, "budget": 200_000}
        yield _gap(
            "`fremotor`", bench.run("reprice", bench.data / "fremotor.csv.gz", **options), 1e-4
        )


def _race(what: str, ours: tuple[float, Any], theirs: peers.Answer, least: int) -> Target:
    (seconds, result), ratio = ours, theirs.seconds / ours[0]
    measured = (
        f"{ratio:,.1f} times faster ({seconds:.3f} s against {theirs.seconds:.1f} s); our cost "
        f"{result.cost / theirs.cost - 1:+.1e} of theirs; they spent {theirs.budget_use:.3%} of "
        "the budget"
    )
    return (
        what,
        measured,
        f"{least}, at no higher cost",
        ratio >= least and result.cost <= theirs.cost,
    )


def _against_peers(bench: Bench) -> Iterator[Target]:
    drivers = portfolios.drivers(10_000)
    ours = bench.median("optimize", "optimize", drivers, budget=50_000)
    yield _race("Against Ipopt, 10,000", ours, peers.ipopt(drivers, 50_000), 100)
    drivers = portfolios.drivers(1000)
    ours = bench.median("optimize", "optimize", drivers, budget=5000)
    paper = bench.run("optimize", drivers, budget=5000, method="subgradient")
    theirs = peers.Answer(paper.summary["seconds"]["optimize"], paper.cost, max(paper.spend) / 5000)
    yield _race("Against Algorithm 1, 1,000", ours, theirs, 100)


def _at_scale(bench: Bench) -> Iterator[Target]:
    drivers = portfolios.drivers(1_000_000)
    small, large = bench.saved("small", [drivers[:100_000]]), bench.saved("large", [drivers])
    alone = bench.median("optimize", "optimize", large, budget=5e6)
    yield _race("Against price-contour, 1,000,000", alone, peers.contour(drivers, 5e6), 1)

    one = bench.median("optimize", "optimize", small, budget=5e5)[0]
    yield "100,000 to 1,000,000, in process", *slowdown(one, alone[0])
    budgets = np.linspace(1e5, 1e6, 10).tolist()
    ten = bench.median("optimize", "frontier", small, budgets=budgets)[0]
    yield (
        "Ten-point frontier, 100,000",
        f"{ten / one:.1f} times one solve ({ten:.2f} s)",
        "at most 5",
        ten <= 5 * one,
    )
    with local_ray(2):
        tenth, two, one = (
            bench.median("optimize", "optimize", folder, budget=budget, workers=workers)[0]
            for folder, budget, workers in ((small, 5e5, 2), (large, 5e6, 2), (large, 5e6, 1))
        )
    yield "100,000 to 1,000,000, two workers", *slowdown(tenth, two)
    measured = f"{one / two:.2f} times faster ({two:.2f} s against {one:.2f} s)"
    yield "Two workers against one, 1,000,000", measured, "1.7", one >= 1.7 * two
