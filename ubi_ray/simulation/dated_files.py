"""A simulated book as the three tables that an insurer holds: policies, claims and trips.

To keep the files small, each row of the trips sums a month of one driver's driving.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.simulation.book import Book, Period, days_before, first_days
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location

POLICIES, CLAIMS, TRIPS = FILES = "policies.csv", "claims.csv", "trips"


class DatedTables(NamedTuple):
    """Some drivers' rows of each table."""

    policies: pa.Table
    claims: pa.Table
    trips: pa.Table


def terms(book: Book, end: int) -> pa.Table:
    """Return a row for each yearly term that begins before month `end`, driver by driver."""
    starts = book.joined[:, None] + np.arange(0, end - book.joined.min(), 12)
    driver, term = np.nonzero(starts < book.left.clip(max=end)[:, None])
    start = starts[driver, term]
    return pa.table(
        {
            "driver_id": book.ids[driver],
            "start_date": first_days(start),
            "end_date": days_before(start + 12),
            "premium": book.premium[driver],
            **{name: values[driver] for name, values in book.on_policy.items()},
        }
    )


def claims(book: Book, periods: Sequence[Period]) -> pa.Table:
    """Return the claims that have been reported by the end of the last period."""
    driver, lost, reported, amount = map(
        np.concatenate, zip(*map(book.claims, periods), strict=True)
    )
    columns = {"loss_date": lost, "report_date": reported, "claim_amount": amount}
    table = pa.table({"driver_id": book.ids[driver], **columns})
    return table.filter(reported < first_days(periods[-1].months.stop)).sort_by("report_date")


def trips(book: Book, period: Period, driving: dict[str, np.ndarray]) -> pa.Table:
    """Return a period's `driving`, with a row for each driver and month, dated on its last day."""
    month, driver = np.nonzero(book.on_cover(period.months))
    return pa.table(
        {
            "driver_id": pa.array(book.ids).take(driver),
            "date": days_before(period.months.start + month + 1),
            **{name: values[month, driver] for name, values in driving.items()},
        }
    )


def write(parts: Iterable[DatedTables], folder: Location) -> dict[str, int]:
    """Write the three tables in a folder, and return the number of rows in each."""
    policies, listed, trip_rows = [], [], 0
    for number, part in enumerate(parts):
        outputs.write_part(folder / TRIPS, number, [part.trips])
        trip_rows += len(part.trips)
        policies.append(part.policies)
        listed.append(part.claims)
    outputs.write_csv(policies, folder / POLICIES)
    outputs.write_csv(listed, folder / CLAIMS)
    return {POLICIES: sum(map(len, policies)), CLAIMS: sum(map(len, listed)), TRIPS: trip_rows}
