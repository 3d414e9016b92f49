"""A small simulated book whose latest period may be ragged, dearer or not all reported."""

import numpy as np
import pandas as pd

LATEST = 2025


def book(drivers, periods=3, inflation=0.0, reported=1.0, developed=1.0, exposure=(1, 1), seed=0):
    """Return a policy table with a pilot, and with each row's true `probability` and `severity`.

    `reported` and `developed` are the shares of the latest period's claims and amounts on record,
    and `exposure` is the range of its exposures. A discount of 10% cuts the next risk by 20%.
    """
    rng, parts, discount = np.random.default_rng(seed), [], np.zeros(drivers)
    usual = rng.gamma(2, 15, drivers)
    for back in reversed(range(periods)):
        events = usual * (1 - 2 * discount)
        probability, severity = -np.expm1(-events / 100), 3000 * (1 + inflation) ** -back
        cover = np.ones(drivers) if back else rng.uniform(*exposure, drivers)
        claimed = rng.random(drivers) < (1 - (1 - probability) ** cover) * (1 if back else reported)
        amounts = claimed * rng.gamma(2, severity / 2, drivers) * (1 if back else developed)
        discount = rng.choice([0, 0, 0.1, 0.2], drivers) if back else np.full(drivers, np.nan)
        columns = {
            "driver_id": np.arange(drivers).astype(str),
            "period": LATEST - back,
            "premium": 900.0,
            "discount": discount,
            "trial": "pilot" if back else None,
            "exposure": cover,
            "brakes": rng.poisson(events * cover),
            "claim_count": 1 * claimed,
            "claim_amount": amounts,
            "probability": probability,
            "severity": severity,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def unscored(table):
    """Return the table as an insurer has it, without the truth."""
    return table.drop(columns=["probability", "severity"])
