"""The built-in portfolios as tables, such as an insurer would hold."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ubi_ray.model.dynamics import CHANNELS, channel_columns, step
from ubi_ray.simulation.built_in import HARSH_EVENTS, Columns, draw_claims, draw_features, true_risk
from ubi_ray.simulation.paper_portfolio import draw_risk

_CHUNK = 25_000
FIRST_YEAR = 2023
_PILOT = (0.0, 0.0, 0.0, 0.0, 0.05, 0.1, 0.2, 0.2)  # evenly likely


def _chunks(drivers: int, seed: int) -> Iterator[tuple[list[str], Columns, np.random.Generator]]:
    """Yield the ids, features and random generator of some drivers at a time."""
    for first in range(0, drivers, _CHUNK):
        count, rng = min(_CHUNK, drivers - first), np.random.default_rng([seed, first])
        yield [f"D{first + k + 1:08}" for k in range(count)], draw_features(count, rng), rng


def first_year_policies(drivers: int, seed: int) -> Iterator[pa.Table]:
    """Yield the parts of the typical portfolio's policy table, for a year with no programme."""
    for names, features, rng in _chunks(drivers, seed):
        yield pa.table({"driver_id": names, **features, **draw_claims(features, rng)})


def true_drivers(drivers: int, seed: int, portfolio: str) -> Iterator[pa.Table]:
    """Yield the parts of a drivers table with the true risk of the typical or the paper portfolio.

    A scenario draws the premiums, responses and persistences, so here they are all 1.
    """
    for names, features, rng in _chunks(drivers, seed):
        ones = np.ones(len(names))
        risks = draw_risk(len(names), rng) if portfolio == "paper" else true_risk(features)
        columns = {"premium": ones, "usual_events": sum(features[n] for n in HARSH_EVENTS)}
        for name, risk in zip(CHANNELS, risks, strict=True):
            columns |= dict(zip(channel_columns(name), (risk, risk, ones, ones), strict=True))
        yield pa.table({"driver_id": names, **columns})


def simulated_history(drivers: int, periods: int, seed: int) -> Iterator[pa.Table]:
    """Yield the parts of a policy table with a pilot in each year but the last."""
    for names, usual, rng in _chunks(drivers, seed):
        count = len(names)
        premium = rng.uniform(600, 1000, count)
        response, persistence = rng.uniform(1, 1.5, count), rng.uniform(0.1, 0.5, count)
        level, years = np.ones(count), []  # harsh events, as a share of the driver's usual
        for period in range(periods):
            true = usual | {name: usual[name] * level for name in HARSH_EVENTS}
            seen = true | {name: 1.0 * rng.poisson(true[name]) for name in HARSH_EVENTS}
            discount, trial = np.full(count, np.nan), pa.nulls(count, pa.string())
            if period < periods - 1:
                discount, trial = rng.choice(_PILOT, count), pa.repeat("pilot", count)
            roles = {
                "driver_id": names,
                "period": np.full(count, FIRST_YEAR + period),
                "premium": premium.round(2),
            }
            years.append(
                pa.table(
                    {
                        **roles,
                        "discount": discount,
                        "trial": trial,
                        **seen,
                        **draw_claims(true, rng),
                    }
                )
            )
            level = step(level, 1.0, response, persistence, discount)
        yield pa.concat_tables(years)
