"""The histories that the benchmarks plan from, and the faults that a real book's table has."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.insurer.discounts import HARSH, Kind, World

PILOT_SHARE = 0.15
_REPORTED, _DEVELOPED = 0.65, 0.8  # of the latest period's claims, and of their final cost
_INFLATION = 0.06


class Book(NamedTuple):
    """A world after some periods, and the table that its insurer would extract."""

    title: str
    world: Callable[[int, int], World]  # from a number of drivers and a seed
    extract: Callable[[World], pd.DataFrame] = World.table


def _piloted(kind: Kind | str, periods: int = 2) -> Callable[[int, int], World]:
    return lambda count, seed: World.piloted(kind, count, seed, PILOT_SHARE, periods)


def _steered(kind: str, by: str) -> Callable[[int, int], World]:
    return lambda count, seed: World.steered(kind, count, seed, by)


def _with_latest(world: World, **columns: Any) -> pd.DataFrame:
    """The world's table, with other values in these columns of its latest period."""
    table = world.table()
    earlier = table[table.period < table.period.max()]
    return pd.concat([earlier, world.latest[table.columns].assign(**columns)], ignore_index=True)


def _late_claims(world: World) -> pd.DataFrame:
    rows = world.latest
    is_known = world.rng.random(len(rows)) < _REPORTED
    amounts = (rows.claim_amount * is_known * _DEVELOPED).round()
    return _with_latest(world, claim_count=rows.claim_count * is_known, claim_amount=amounts)


def _ragged_year(world: World) -> pd.DataFrame:
    """Each driver is part of the way through the latest year, and has that part of its events."""
    rows, rng = world.latest, world.rng
    exposure = rng.uniform(0.1, 1, len(rows)).round(3)
    has_happened = rng.random(len(rows)) < exposure
    counts = {name: rng.binomial(rows[name], exposure) for name in HARSH}
    claims = {name: rows[name] * has_happened for name in ("claim_count", "claim_amount")}
    return _with_latest(world, exposure=exposure, **counts, **claims).fillna({"exposure": 1.0})


def _inflation(world: World) -> pd.DataFrame:
    """The world is in the latest year's money, in which gains are judged too."""
    table = world.table()
    prices = np.power(1 + _INFLATION, table.period - table.period.max())
    money = {name: (table[name] * prices).round() for name in ("premium", "claim_amount")}
    return table.assign(**money)


def _quarters(world: World) -> pd.DataFrame:
    table = world.table()
    years, quarters = np.divmod(table.period - table.period.min(), 4)
    return table.assign(period=(2020 + years).astype(str) + "Q" + (quarters + 1).astype(str))


def _no_trial_column(world: World) -> pd.DataFrame:
    return world.table().drop(columns="trial")


# Worlds that differ in how their drivers behave.
BEHAVIOURS = {
    "plain": Book("All respond", _piloted("plain")),
    "segments": Book("Only one segment responds", _piloted("segments")),
    "saturating": Book("Small discounts do most", _piloted("saturating")),
    "lapses": Book("A fifth leave, and fewer with a discount", _piloted("lapses")),
    "half real": Book("Half of the fall in events is real", _piloted("half real")),
    "gaming": Book("None of the fall in events is real", _piloted("gaming")),
    "placebo": Book("Nobody responds", _piloted("placebo")),
    "unlabelled placebo": Book(
        "Nobody responds, and there is no `trial` column", _piloted("placebo"), _no_trial_column
    ),
}

# The ordinary conditions of a real book.
CONDITIONS = {
    "wears": Book("The response halves with each payment", _piloted("wears")),
    "wears in a long trial": Book(
        "It halves, after four periods of fixed arms",
        lambda count, seed: World.with_fixed_arms("wears", count, seed),
    ),
    "same period": Book("Discounts act in their own period", _piloted("same period")),
    "half same period": Book("Half of their effect does", _piloted("half same period")),
    "last score": Book(
        "No trial; tiers from last period's events", _steered("plain", "last period")
    ),
    "same score": Book(
        "No trial; tiers from this period's events", _steered("plain", "this period")
    ),
    "last score placebo": Book(
        "No response; tiers from last period's events", _steered("placebo", "last period")
    ),
    "vendor score placebo": Book(
        "No response; tiers from a score that the table lacks", _steered("placebo", "a vendor")
    ),
    "third enrolled": Book("Two thirds have no telematics", _piloted("third enrolled")),
    "late claims": Book(
        f"The latest claims are {_REPORTED:.0%} reported and {_DEVELOPED:.0%} developed",
        _piloted("plain"),
        _late_claims,
    ),
    "ragged year": Book("The latest exposures are from 0.1 to 1", _piloted("plain"), _ragged_year),
    "inflation": Book(f"Prices rise {_INFLATION:.0%} a year", _piloted("plain"), _inflation),
    "new business": Book(
        "15% leave each year, and others join", _piloted(Kind(lapse=0.15, replaced=True))
    ),
    "weak": Book("The response is a third as large", _piloted(Kind(response=Kind().response / 3))),
    "quarterly": Book("Eight quarters of history", _piloted(Kind(length=0.25), 7), _quarters),
}

BOOKS = BEHAVIOURS | CONDITIONS
