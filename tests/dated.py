"""A simulated book as dated policies, claims and trips, and a slow way to cut it into periods.

Nothing here comes from the product.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

BEGINS, AS_OF = pd.Timestamp("2023-07-01"), pd.Timestamp("2025-06-30")
DAYS, MEAN_DELAY, SEVERITY = (AS_OF - BEGINS).days + 1, 70, 3000
SUMMED = ["distance", "brakes"]


class Book(NamedTuple):
    policies: pd.DataFrame
    claims: pd.DataFrame
    drivers: pd.DataFrame  # the truth: each one's yearly claims, distance and brakes by distance

    @property
    def in_force(self):
        rows = self.policies
        return set(rows.driver_id[(rows.start_date <= AS_OF) & (rows.end_date >= AS_OF)])

    def expected_claims(self, years):
        return self.drivers.rate[sorted(self.in_force)].sum() * SEVERITY * years


def book(count, seed=0, rate=0.15):
    """Terms of a year or a half, of which some are changed, cancelled, or renewed after a gap."""
    rng, rows = np.random.default_rng(seed), []
    drivers = pd.DataFrame(
        {
            "age": rng.integers(18, 80, count),
            "km": rng.lognormal(9.2, 0.5, count),
            "braking": rng.gamma(3, 0.002, count),
            "has_device": rng.random(count) < 0.75,
        },
        index=[f"M{number:06}" for number in range(count)],
    )
    drivers["rate"] = rate * (0.4 + 100 * drivers.braking) * np.where(drivers.age < 28, 1.5, 0.9)
    for driver, age in drivers.age.items():
        day, daily, car = int(rng.integers(0, 500)), rng.uniform(1, 3), 0
        length = 365 if rng.random() < 0.7 else 183
        while day < DAYS + 20:
            luck, cut = rng.random(), day + int(rng.integers(1, length))
            rows.append((driver, day, day + length if luck > 0.2 else cut, daily, age, car))
            if luck < 0.08:
                break
            if luck <= 0.2:
                daily, car = daily * rng.uniform(0.8, 1.3), car + 1
                rows.append((driver, cut, day + length, daily, age, car))
            day += length + (int(rng.integers(1, 60)) if rng.random() < 0.05 else 0)
            if rng.random() < 0.1:
                break
    cover = pd.DataFrame(rows, columns=["driver_id", "first", "after", "daily", "age", "car"])
    policies = pd.DataFrame(
        {
            "driver_id": cover.driver_id,
            "start_date": _dates(cover["first"]),
            "end_date": _dates(cover.after - 1),
            "premium": cover.daily * (cover.after - cover["first"]),
            "age": cover.age,
            "car": np.array(["small", "large", "van"])[cover.car % 3],
        }
    )
    who, lost = _events(policies, drivers.rate, rng)
    claims = pd.DataFrame(
        {
            "driver_id": who,
            "loss_date": _dates(lost),
            "report_date": _dates(lost + rng.exponential(MEAN_DELAY, len(lost)).astype(int)),
            "claim_amount": rng.gamma(3, SEVERITY / 3, len(lost)).round(2),
        }
    )
    return Book(policies, claims[claims.report_date <= AS_OF].reset_index(drop=True), drivers)


def trips(made, yearly, seed=0, drivers_a_part=5000):
    """Yield the trips in shuffled parts, with one in a hundred sent twice."""
    rng, truth, issued = np.random.default_rng([seed, 1]), made.drivers, 0
    numbers = truth.index.get_indexer(made.policies.driver_id)
    for _, policies in made.policies.groupby(numbers // drivers_a_part):
        who, day = _events(policies, yearly * truth.has_device, rng)
        own = truth.index.get_indexer(who)
        km = (truth.km.to_numpy()[own] / yearly * rng.gamma(2, 0.5, len(day))).round(2)
        part = pd.DataFrame(
            {
                "trip_id": issued + np.arange(len(day)),
                "driver_id": who,
                "start_time": _dates(day) + pd.to_timedelta(rng.integers(0, 86_400, len(day)), "s"),
                "distance": km,
                "brakes": rng.poisson(km * truth.braking.to_numpy()[own]),
            }
        )
        issued += len(part)
        order = np.append(np.arange(len(part)), rng.choice(len(part), len(part) // 100, False))
        yield part.take(rng.permutation(order)).reset_index(drop=True)


def _dates(days):
    return BEGINS + pd.to_timedelta(np.asarray(days), "D")


def _events(policies, yearly, rng):
    """The driver and the day of events that come at a yearly rate for each driver on cover."""
    first = (policies.start_date - BEGINS).dt.days.to_numpy()
    days = ((policies.end_date - BEGINS).dt.days.to_numpy() + 1).clip(max=DAYS) - first
    counts = rng.poisson(yearly[policies.driver_id].to_numpy() * days.clip(0) / 365)
    rows = np.repeat(np.arange(len(policies)), counts)
    return policies.driver_id.array.take(rows), first[rows] + rng.integers(0, days[rows])


def _period(day, length):
    """A day's label, and the number of days in its period."""
    months = {"year": 12, "half": 6, "quarter": 3, "month": 1}[length]
    place = (day.month - 1) // months
    first = pd.Timestamp(day.year, place * months + 1, 1)
    label = {"half": f"H{place + 1}", "quarter": f"Q{place + 1}", "month": f"-{day.month:02}"}
    days = (first + pd.DateOffset(months=months) - first).days
    return f"{day.year}{label.get(length, '')}", days


def by_hand(policies, claims, driven, length, as_of=AS_OF):
    """The period table, by walking through every day of cover, every claim and every trip."""
    calendar = {day: _period(day, length) for day in pd.date_range(BEGINS, as_of)}
    rows, covered = {}, {}
    for term in policies.sort_values("start_date").itertuples():
        daily = term.premium / ((term.end_date - term.start_date).days + 1)
        for day in pd.date_range(term.start_date, min(term.end_date, as_of)):
            label, days = calendar[day]
            row = rows.setdefault((term.driver_id, label), defaultdict(float))
            row["exposure"] += 1 / days
            closes = day == as_of or calendar[day + pd.Timedelta(days=1)][0] != label
            row.update(premium=daily * days, age=term.age, car=term.car, in_force=closes)
            covered[term.driver_id, day] = row
    for claim in claims.itertuples():
        if claim.report_date <= as_of and (row := covered.get((claim.driver_id, claim.loss_date))):
            row["claim_count"] += 1
            row["claim_amount"] += claim.claim_amount
    for trip in {(each.driver_id, each.trip_id): each for each in driven.itertuples()}.values():
        if row := covered.get((trip.driver_id, trip.start_time.normalize())):
            for name in SUMMED:
                row[name] += getattr(trip, name)
    table = pd.DataFrame(
        rows.values(), pd.MultiIndex.from_tuples(rows, names=["driver_id", "period"])
    )
    counts = ["claim_count", "claim_amount"]
    table[counts] = table.reindex(columns=counts).fillna(0.0)
    return table.sort_index()
