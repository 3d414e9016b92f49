"""A book whose risk follows columns that a card can use, and a plain look-up in a card.

Nothing here comes from the product.
"""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd

from tests import portfolios

COLUMNS = ["stops", "age", "area"]
AREAS = ["coast", "Hills", "hills ", "=town|city\\", "moor"]


def drivers(count=1500, seed=0):
    """Risk rises with `stops`, and only the young outside the hills respond. Some are blank."""
    rng, table = np.random.default_rng(seed), portfolios.drivers(count, "placebo", seed)
    stops, age = rng.lognormal(3, 0.7, count).round(1), rng.integers(18, 80, count)
    area = rng.choice(AREAS, count, p=[0.3, 0.2, 0.1, 0.395, 0.005])
    keen = (age < 50) & ~np.isin(area, ["Hills", "hills "])
    risk = (0.007 * stops * rng.lognormal(0, 0.15, count)).clip(max=0.9)
    return table.assign(
        probability=risk,
        baseline_probability=risk,
        severity=6000.0,
        baseline_severity=6000.0,
        probability_response=1.5 * keen,
        severity_response=0.5 * keen,
        stops=np.where(rng.random(count) < 0.05, np.nan, stops),
        age=age,
        area=np.where(rng.random(count) < 0.05, None, area),
        noise=rng.random(count),
        segment=rng.choice(["a", "b"], count),
    )


def read_card(result):
    with Path(result.out, "rate_card.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def labels_in(cell):
    parts = re.findall(r"(?:\\.|[^|\\])+", re.sub("^'(?=[=+@-])", "", cell))
    return {re.sub(r"\\(.)", r"\1", part) for part in parts}


def holds(card, row, name, value):
    if pd.isna(value):
        return row[f"{name}_missing"] == "yes"
    if name not in row:
        return float(row[f"{name}_from"] or "-inf") <= value < float(row[f"{name}_to"] or "inf")
    if value.strip() not in set().union(*(labels_in(each[name]) for each in card)):
        return row[f"{name}_unseen"] == "yes"
    return not row[name] or value.strip() in labels_in(row[name])


def looked_up(result, table, names):
    """Each driver's row number, and its discounts. Everyone must be in exactly one row."""
    card, found = read_card(result), []
    for driver in table[names].to_dict("records"):
        (row,) = (r for r in card if all(holds(card, r, *cell) for cell in driver.items()))
        found.append({name: float(row[name]) for name in row if name.startswith(("row", "disc"))})
    found = pd.DataFrame(found)
    return found.pop("row").to_numpy(int), found.to_numpy()
