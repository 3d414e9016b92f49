"""The paper's four scenarios on both built-in portfolios, and how concentrated each one's risk is.

It also draws the chart of yearly cost in docs/simulation.md.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.figure import Figure

from benchmarks.bench import Bench, Row, money, table
from benchmarks.risk import REAL_PORTFOLIOS, estimated
from ubi_ray.simulation.exports import true_drivers

_DRIVERS, _PORTFOLIOS = 100_000, ("paper", "typical")
_CHART = Path(__file__).parents[1] / "docs" / "pictures" / "yearly-cost.png"
# The paper's mean yearly cost in each scenario, and its cost in year 0, with no programme.
_PUBLISHED, _PUBLISHED_START = {"a": 9.48e6, "b": 8.57e6, "c": 8.93e6, "d": 9.73e6}, 12.44e6
_RISKIEST = 0.04


def measure(bench: Bench) -> None:
    years = {portfolio: _years(bench, portfolio) for portfolio in _PORTFOLIOS}
    rows = [_costs("The paper, as published", _PUBLISHED_START, _PUBLISHED)]
    for portfolio, own in years.items():
        costs = (own.claims + own.rewards).unstack("scenario")
        rows.append(_costs(f"`--portfolio {portfolio}`", costs.a[0], costs[1:].mean()))
    table(["Mean yearly cost, and its fall", "Year 0", *_PUBLISHED], rows)
    first, *later = years["paper"].mean_probability["a"]
    print("\nIn scenario a of `--portfolio paper`, the mean claim probability falls", end=" ")
    print(f"from {first:.3f} to {np.mean(later):.3f}.")
    header = ["Portfolio", f"Share of expected claims on the riskiest {_RISKIEST:.0%}"]
    table(header, ((name, _concentration(drivers)) for name, drivers in _drivers_tables(bench)))
    _draw(years["paper"])


def _years(bench: Bench, portfolio: str) -> pd.DataFrame:
    """The rows of `adaptive` in periods.csv, by scenario and year."""
    options = {"world": "direct", "scenario": "all", "policies": "adaptive", "drivers": _DRIVERS}
    result = bench.run("simulate", portfolio=portfolio, **options)
    return result.table("periods").set_index(["scenario", "period"])


def _costs(title: str, start: float, later: Any) -> Row:
    cells = (f"{money(later[name])} ({1 - later[name] / start:.0%})" for name in _PUBLISHED)
    return title, money(start), *cells


def _drivers_tables(bench: Bench) -> Iterator[tuple[str, pd.DataFrame]]:
    for portfolio in _PORTFOLIOS:
        drivers = pa.concat_tables(true_drivers(_DRIVERS, 0, portfolio)).to_pandas()
        yield f"`--portfolio {portfolio}`, simulated", drivers
    if bench.data:
        for name in REAL_PORTFOLIOS:
            yield f"`{name}`, real", estimated(bench, bench.data, name).table("drivers")


def _concentration(drivers: pd.DataFrame) -> str:
    claims = drivers.probability * drivers.severity
    return f"{claims.nlargest(round(_RISKIEST * len(claims))).sum() / claims.sum():.0%}"


def _draw(years: pd.DataFrame) -> None:
    """Draw a panel of stacked bars for each scenario, as the paper does."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = figure.subplots(1, len(_PUBLISHED), sharey=True)
    for axes, (name, published) in zip(panels, _PUBLISHED.items(), strict=True):
        own = years.loc[name, ["claims", "rewards"]] / 1e6
        axes.bar(own.index, own.claims, color="#3b6ea5", label="Expected claims")
        axes.bar(own.index, own.rewards, bottom=own.claims, color="#7fbf7b", label="Rewards")
        axes.axhline(published / 1e6, color="black", ls="--", label="The paper's mean after year 0")
        axes.set(title=f"Scenario {name}", xlabel="Year", xticks=own.index)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="Simulated cost, in millions", ylim=(0, 1.05 * years.claims.max() / 1e6))
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    _CHART.parent.mkdir(exist_ok=True)
    figure.savefig(_CHART, dpi=100)
