"""Simulated drivers with usual rates, their next period's driving, and the bill worked slowly."""

from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pandas as pd

from tests import portfolios

HARSH = ["brakes", "phone"]
# Ids that a CSV writer escapes, that differ only in their zeros, or that a reader might skip.
AWKWARD_IDS = ["=1+1", "'=1+1", "-A", "@home", "007", "07", " padded", 'a,"b"', "NA", "Total"]


def drivers(count, by_distance=False):
    """A drivers table for earn-back offers. Every 25th driver has no usual rate."""
    rng = np.random.default_rng(1)
    table = portfolios.drivers(count, "responsive", risky=True)
    table.loc[count - len(AWKWARD_IDS) :, "driver_id"] = AWKWARD_IDS
    usual = rng.uniform(40, 120, count).round(1) / (10 if by_distance else 1)
    table = table.assign(earned_base=0.25, earned_slope=2.0, usual_events=usual.round(2))
    table.loc[::25, "usual_events"] = np.nan
    if by_distance:
        table["usual_distance"] = rng.uniform(6000, 15_000, count).round(1)
    return table


def driving(offers, period=2026):
    """A whole period for each row of a plan. Those with a stake cut their events by 0 to 45%."""
    rng, count = np.random.default_rng(2), len(offers)
    rows = pd.DataFrame({"driver_id": offers.driver_id, "period": period, "exposure": 1.0})
    mean = offers.usual_events.fillna(50) * (
        1 - (offers.discount_1 > 0) * rng.uniform(0, 0.45, count)
    )
    if "usual_distance" in offers:
        rows["distance"] = (
            offers.usual_distance.fillna(9000) * rng.uniform(0.3, 1.7, count)
        ).round()
        mean *= rows.distance / 1000
    return rows.assign(brakes=rng.poisson(0.7 * mean) * 1.0, phone=rng.poisson(0.3 * mean) * 1.0)


def owed(plan, rows, cut, least=0.5):
    """Each offer's events, earned share, reward and reason, from one period's rows."""
    by_distance, found = "usual_distance" in plan, {}
    needed = [*HARSH, *["distance"] * by_distance] if cut else []
    known = rows.dropna(subset=needed).groupby("driver_id")[["exposure", *needed]].sum()
    totals, present = known.to_dict("index"), set(rows.driver_id)
    for offer in plan[plan.discount_1 > 0].itertuples():
        own = totals.get(offer.driver_id, {"exposure": 0})
        exposure, events, share = own["exposure"], np.nan, 0.0
        if exposure == 0:
            reason = "no_data" if offer.driver_id in present else "absent"
        elif cut is None:
            share, reason = 1.0, "no_condition"
        else:
            volume = own["distance"] / 1000 if by_distance else exposure
            events = sum(own[name] for name in HARSH) / volume
            fall = 1 - events / offer.usual_events
            if by_distance and own["distance"] < least * offer.usual_distance * exposure:
                reason = "too_little_distance"
            elif fall >= cut - 1e-13:
                share, reason = 1.0, "earned_in_full"
            elif fall > 1e-13:
                share, reason = fall / cut, "earned_in_part"
            else:
                reason = "no_fall"
        amount = Decimal(f"{offer.premium * offer.discount_1 * share * min(exposure, 1):.8f}")
        reward = float(amount.quantize(Decimal("0.01"), ROUND_HALF_UP))
        found[offer.driver_id] = {
            "events": events,
            "earned": share,
            "reward": reward,
            "reason": reason,
        }
    return pd.DataFrame.from_dict(found, "index").sort_index()
