"""A simulated portfolio with the 52 columns of the paper's file, whose true risk is known.

Its features are drawn to look roughly like that file's. Its claims follow our own function of
them, in which harsh events matter most, and about 4.3% of drivers claim in a year.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubi_ray.compute.arrays import Floats

# Median counts for each 1,000 miles, from the gentlest threshold to the hardest.
_EVENTS = {
    name.format(threshold): median
    for name, thresholds, medians in (
        ("Accel.{:02}miles", (6, 8, 9, 11, 12, 14), (24, 2, 0.8, 0.3, 0.15, 0.08)),
        ("Brake.{:02}miles", (6, 8, 9, 11, 12, 14), (60, 6, 2, 0.7, 0.25, 0.1)),
        ("Left.turn.intensity{:02}", range(8, 13), (130, 50, 10, 3, 1)),
        ("Right.turn.intensity{:02}", range(8, 13), (240, 105, 25, 8, 3)),
    )
    for threshold, median in zip(thresholds, medians, strict=True)
}
HARSH_EVENTS = tuple(_EVENTS)
RISK_FACTORS = (*_EVENTS, "Total.miles.driven", "Credit.score", "Insured.age", "Region", "Car.age")
_DAYS = {"mon": 14, "tue": 14.8, "wed": 14.8, "thr": 15.5, "fri": 15.6, "sat": 13.7, "sun": 11.6}

Columns = dict[str, Any]

_CHUNK = 25_000  # drivers are simulated this many at a time


def draw_features(count: int, rng: np.random.Generator) -> Columns:
    """Return the 50 feature columns. Harsh events are each driver's usual rate, not rounded."""

    def pick(shares: dict[str, float]) -> NDArray[np.str_]:
        return rng.choice(list(shares), count, p=list(shares.values()))

    age = rng.normal(50, 15, count).clip(18, 95).round()
    declared = (rng.lognormal(np.log(9000), 0.35, count) / 621.37).round().clip(1) * 621.37
    driven = rng.beta(1.6, 0.9, count).clip(0.01)
    week = rng.dirichlet(2.5 * np.array(list(_DAYS.values())), count)
    long_trips = rng.exponential(0.004, count)
    columns = {
        "Duration": np.where(rng.random(count) < 0.8, 365.0, rng.integers(120, 365, count)),
        "Insured.age": age,
        "Insured.sex": pick({"Male": 0.54, "Female": 0.46}),
        "Car.age": rng.gamma(2.2, 2.9, count).round() - 1,
        "Marital": pick({"Married": 0.68, "Single": 0.32}),
        "Car.use": pick({"Commute": 0.52, "Private": 0.44, "Commercial": 0.03, "Farmer": 0.01}),
        "Credit.score": (900 - rng.gamma(1.7, 60, count)).clip(420).round(),
        "Region": pick({"Urban": 0.79, "Rural": 0.21}),
        "Annual.miles.drive": declared.round(2),
        "Years.noclaims": ((age - 17) * rng.beta(4, 1.2, count)).round(),
        "Territory": rng.integers(11, 92, count).astype(float),
        "Annual.pct.driven": driven.round(4),
        "Total.miles.driven": (declared * driven * rng.lognormal(0, 0.35, count)).round(1),
        **{f"Pct.drive.{day}": share.round(4) for day, share in zip(_DAYS, week.T, strict=True)},
        **{
            f"Pct.drive.{k + 2}hrs": (long_trips * rng.random(count) ** (4 * k) / 3**k).round(5)
            for k in range(3)
        },
        "Pct.drive.wkday": week[:, :5].sum(axis=1).round(4),
        "Pct.drive.wkend": week[:, 5:].sum(axis=1).round(4),
        "Pct.drive.rush am": rng.beta(1.8, 16, count).round(4),
        "Pct.drive.rush pm": rng.beta(4.5, 26, count).round(4),
        "Avgdays.week": (7 * rng.beta(6, 1.5, count)).round(2),
    }
    temper = rng.standard_normal(count)  # one driver's four kinds of event go together
    habits = {kind: 0.75 * temper + 0.66 * rng.standard_normal(count) for kind in "ABLR"}
    for name, median in _EVENTS.items():
        spread = 0.9 if name[0] in "AB" else 1.5
        columns[name] = median * np.exp(spread * habits[name[0]] + 0.2 * rng.standard_normal(count))
    return columns


def true_risk(columns: Columns) -> tuple[Floats, Floats]:
    """Return each driver's chance of a claim in a full year, and its expected cost."""

    def relative(*names: str) -> Floats:
        return np.log(sum(columns[n] for n in names) / sum(_EVENTS[n] for n in names) + 0.05)

    braking = relative("Brake.06miles", "Brake.08miles")
    accelerating = relative("Accel.06miles", "Accel.08miles")
    turning = relative("Left.turn.intensity08", "Right.turn.intensity08")
    log_rate = (
        -3.75
        + 0.55 * braking
        + 0.25 * accelerating
        + 0.12 * turning
        + 0.7 * np.log(columns["Total.miles.driven"] / 5000)
        - 0.002 * (columns["Credit.score"] - 800)
        + 0.5 * (columns["Insured.age"] < 27)
        + 0.2 * (columns["Region"] == "Urban")
    )
    log_severity = (
        np.log(3200) + 0.25 * braking + 0.15 * accelerating - 0.03 * (columns["Car.age"] - 5)
    )
    return -np.expm1(-np.exp(log_rate)), np.exp(log_severity)


def draw_claims(columns: Columns, rng: np.random.Generator) -> Columns:
    """Draw each driver's number of claims and their cost, and return those two columns."""
    probability, severity = true_risk(columns)
    counts = rng.poisson(-np.log1p(-probability.clip(max=0.999)) * columns["Duration"] / 365)
    amounts = (counts > 0) * severity * rng.gamma(1.5, 1 / 1.5, len(counts))
    return {"NB_Claim": counts.astype(float), "AMT_Claim": amounts.round(2)}


def draw_in_chunks(
    drivers: int, seed: int
) -> Iterator[tuple[int, list[str], Columns, np.random.Generator]]:
    """Yield some drivers at a time: the first's index, their ids and features, and a generator."""
    for first in range(0, drivers, _CHUNK):
        count, rng = min(_CHUNK, drivers - first), np.random.default_rng([seed, first])
        ids = [f"D{first + k + 1:08}" for k in range(count)]
        yield first, ids, draw_features(count, rng), rng
