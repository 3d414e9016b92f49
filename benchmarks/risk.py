"""The risk models on real portfolios, from CASdatasets (Dutang and Charpentier)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Target, targets

# The better of a logistic GLM with splines and an untuned Poisson XGBoost, on the same split.
_BASELINES = {"beMTPL97": 0.3378, "fremotor": 0.3919}


def measure(bench: Bench) -> None:
    if bench.data is None:
        print("\nSkipped: this part needs --data.")
    else:
        targets(
            _log_loss(bench, bench.data),
            _calibration(bench, bench.data),
            _on_ray(bench, bench.data),
        )


def _log_loss(bench: Bench, data: Path) -> Iterator[Target]:
    for name, baseline in _BASELINES.items():
        rows = pd.read_csv(data / f"{name}.csv.gz")
        held_out, model = rows[::5], bench.run("train", rows[rows.index % 5 > 0])
        probability = bench.run("score", held_out, model=model.out).table("scores").probability
        chance = 1 - (1 - probability.to_numpy()) ** np.asarray(held_out.get("expo", 1.0))
        claimed = held_out.get("nclaims", held_out.get("ClaimNb")) > 0
        loss = -np.log(np.where(claimed, chance, 1 - chance)).mean()
        yield (
            f"Held-out log loss, `{name}`",
            f"{loss:.5f}",
            f"{baseline}",
            round(loss, 4) <= baseline,
        )


def _calibration(bench: Bench, data: Path) -> Iterator[Target]:
    tables: dict[str, dict[str, Any]] = {
        "fremotor": {"column": "premium=PremTot"},
        "beMTPL97": {"premium": 500},
        "freMTPL2freq": {"premium": 500, "claims": data / "freMTPL2sev.csv.gz"},
    }
    for name, options in tables.items():
        result = bench.run("estimate", data / f"{name}.csv.gz", assume_response=1.25, **options)
        claimants, cost = (
            result.summary["predicted_over_actual"][k] for k in ("claimants", "cost")
        )
        met = abs(claimants - 1) <= 0.02 and abs(cost - 1) <= 0.05
        measured = f"{claimants:.3f} for claimants, {cost:.3f} for cost"
        yield f"Out-of-fold predicted over actual, `{name}`", measured, "within 2% and 5%", met


def _on_ray(bench: Bench, data: Path) -> Iterator[Target]:
    alone, shared = (
        bench.run("train", data / "beMTPL97.csv.gz", workers=n).summary["model"]["probability"]
        for n in (0, 2)
    )
    change = shared["log_loss"] / alone["log_loss"] - 1
    measured = f"log loss {change:+.3%}, on {shared['rows']:,} of {alone['rows']:,} rows"
    met = abs(change) <= 0.005 and shared["rows"] == alone["rows"]
    yield "Two workers against one process, `beMTPL97`", measured, "0.5%, on all", met
