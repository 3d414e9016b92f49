"""The built-in portfolios as tables, such as an insurer would hold."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ubi_ray.model.dynamics import CHANNELS, channel_columns, step
from ubi_ray.simulation.built_in import (
    HARSH_EVENTS,
    draw_claims,
    draw_in_chunks,
    true_risk,
)
from ubi_ray.simulation.paper_portfolio import draw_risk

FIRST_YEAR = 2023
_PILOT = (0.0, 0.0, 0.0, 0.0, 0.05, 0.1, 0.2, 0.2)  # evenly likely


def first_year_policies(drivers: int, seed: int) -> Iterator[pa.Table]:
    """Yield the parts of the typical portfolio's policy table, for a year with no programme."""
    for _, names, features, rng in draw_in_chunks(drivers, seed):
        yield pa.table({"driver_id": names, **features, **draw_claims(features, rng)})


def true_drivers(drivers: int, seed: int, portfolio: str) -> Iterator[pa.Table]:
    """Yield the parts of a drivers table with the true risk of the typical or the paper portfolio.

    A scenario draws the premiums, responses and persistences, so here they are all 1.
    """
    for _, names, features, rng in draw_in_chunks(drivers, seed):
        ones = np.ones(len(names))
        risks = draw_risk(len(names), rng) if portfolio == "paper" else true_risk(features)
        columns = {"premium": ones, "usual_events": sum(features[n] for n in HARSH_EVENTS)}
        for name, risk in zip(CHANNELS, risks, strict=True):
            columns |= dict(zip(channel_columns(name), (risk, risk, ones, ones), strict=True))
        yield pa.table({"driver_id": names, **columns})


def simulated_history(drivers: int, periods: int, seed: int) -> Iterator[pa.Table]:
    """Yield the parts of a policy table with a pilot in each year but the last."""
    for _, names, usual, rng in draw_in_chunks(drivers, seed):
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
