"""Simulated tables for tests and benchmarks, made with nothing from the product."""

import numpy as np
import pandas as pd

CHANNELS = ("probability", "severity")
# The ranges of response and persistence, and the lowest premium.
REGIMES = {
    "typical": (1, 1.5, 0.1, 0.5, 600),
    "responsive": (1, 3, 0.1, 0.5, 600),
    "persistent": (1, 1.5, 0.3, 0.7, 600),
    "expensive": (1, 1.5, 0.1, 0.5, 1000),
    "sticky": (1, 4, 0.7, 0.98, 600),
    "mixed": (1, 3, 0.1, 0.7, 600),  # for half of the drivers; the rest never respond
    "placebo": (0, 0, 0.1, 0.5, 600),
}


def drivers(count, regime="typical", seed=0, risky=False):
    """A drivers table. Unless everyone is `risky`, a few drivers hold most of the risk."""
    rng = np.random.default_rng(seed)
    weakest, strongest, briefest, longest, cheapest = REGIMES[regime]
    if risky or regime == "placebo":
        risks = (
            np.minimum(0.15 * rng.lognormal(0, 0.4, count), 0.99),
            5000 * rng.lognormal(0, 0.4, count),
        )
        risks = risks[0], risks[1] * (3 if risky else 1)
    else:
        risks = (
            np.clip(rng.beta(0.08, 1.78, count), 1e-4, 0.99),
            2106 * rng.lognormal(0, 0.8, count),
        )
    moves = rng.random(count) > (0.5 if regime == "mixed" else 0)
    columns = {
        "driver_id": np.arange(count).astype(str),
        "premium": cheapest + 400 * rng.random(count),
    }
    for name, risk in zip(CHANNELS, risks, strict=True):
        columns[name] = columns[f"baseline_{name}"] = risk
        columns[f"{name}_response"] = moves * rng.uniform(weakest, strongest, count)
        columns[f"{name}_persistence"] = rng.uniform(briefest, longest, count)
    return pd.DataFrame(columns)


def history(truth, periods, noise=0.1, seed=0, aimed=False, tails=None, shape=None, drift=0.0):
    """Noisy scores under past discounts, and the true drivers table after them.

    `aimed` gives 20% to the top quarter of each period's scores. `tails` makes the noise Student's
    t with that many degrees of freedom. `shape` bends the discount before it acts.
    """
    rng, truth, rows, count = np.random.default_rng([seed, 1]), truth.copy(), [], len(truth)
    for period in range(periods):
        row = truth[["driver_id", "premium"]].assign(period=period)
        for name, top in zip(CHANNELS, (1, np.inf), strict=True):
            error = (
                rng.standard_t(tails, count) * np.sqrt(1 - 2 / tails)
                if tails
                else rng.normal(size=count)
            )
            level = drift * (period + 1 - periods) - noise**2 / 2
            row[name] = np.minimum(truth[name] * np.exp(noise * error + level), top)
        risk = row.probability * row.severity
        given = 0.2 * (risk > risk.quantile(0.75)) if aimed else 0.2 * rng.random(count)
        rows.append(row.assign(discount=given if period + 1 < periods else np.nan))
        for name in CHANNELS if period + 1 < periods else ():
            kept, felt = truth[f"{name}_persistence"], shape(given) if shape else given
            factor = kept - truth[f"{name}_response"] * felt
            truth[name] = factor * truth[name] + (1 - kept) * truth[f"baseline_{name}"]
    return pd.concat(rows, ignore_index=True), truth


def as_arrays(history):
    """A whole history's scores (channels by periods by drivers) and discounts."""
    periods = history.period.nunique()
    scores = history[list(CHANNELS)].to_numpy().T.reshape(2, periods, -1).copy()
    return scores, history.discount.fillna(0).to_numpy().reshape(periods, -1)


def policies(count, seed=0, years=1):
    """A policy table, and each row's true chance of a claim in a full year."""
    rng, rows = np.random.default_rng(seed), count * years
    table = pd.DataFrame(
        {
            "policy_id": np.tile([f"P{k:06}" for k in range(count)], years),
            "year": np.repeat(2020 + np.arange(years), count),
            "premium": rng.uniform(300, 600, rows).round(2),
            "exposure": rng.choice([0.25, 0.5, 1.0], rows),
            "Brake.06miles": rng.poisson(rng.gamma(2, 20, rows)),
            "area": rng.choice(["Town", "Country side", "Île"], rows),
            "sex": rng.choice(["F", "M"], rows),
            "age": rng.integers(18, 90, rows),
        }
    )
    rate = 0.1 * (1 + table["Brake.06miles"] / 25) * np.where(table.area == "Town", 1.6, 0.8)
    table["claim_count"] = rng.poisson(rate * table.exposure)
    table["claim_amount"] = ((table.claim_count > 0) * rng.gamma(2, 500 + 20 * table.age)).round(2)
    return table, 1 - np.exp(-rate)
