"""Read the columns whose dates decide cover and payment, as day numbers.

A *day number* is as in `date.toordinal`, and is held as a float so that NaN can be a blank. Unlike
a feature's dates (see `dates`), these are read strictly: a cell that is no date is a fault.

A *moment* is a date with a time of day. Its date is the one in the user's `--time-zone` if it is
marked with a zone of its own, and otherwise the one that is written.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.tables import cells, dates, numbers, period_labels
from ubi_ray.tables.schema import Clock, Role

EPOCH = date(1970, 1, 1).toordinal()
_MOMENT = (
    r"^(?P<day>\d{4}-\d\d-\d\d)[ T](?P<minute>\d\d:\d\d)(?P<second>:\d\d)?(?:\.\d+)?"
    r" ?(?P<offset>Z|UTC|[-+]\d\d:?(?:\d\d)?)?$"
)
_UNIX_SECONDS = 1e9, 4e9  # the years 2001 to 2096
_SAMPLE = 2000  # cells from which a column's clock is judged
_NO_DATE = "must be a date, such as 2025-03-31."


def iso(day: float) -> str:
    """Return a day number as text, such as 2025-03-31."""
    return date.fromordinal(int(day)).isoformat()


def plus_months(days: Floats, months: Any) -> Floats:
    """Return the day so many months later, or that month's last day if it is too short."""
    day = (days - EPOCH).astype("datetime64[D]")
    month = day.astype("datetime64[M]")
    later = month + np.asarray(months, np.int64).astype("timedelta64[M]")
    last_day = (later + np.timedelta64(1, "M")).astype(day.dtype) - np.timedelta64(1, "D")
    moved = np.minimum(later.astype(day.dtype) + (day - month), last_day)
    return moved.astype(np.int64) + float(EPOCH)


def clock_of(column: pa.Array, order: str | None, zone: str | None) -> Clock:
    """Return how to read a column of dates, judging by its first cells and the user's options.

    With no `zone`, moments that are all at one or two round times, late in the day, are a local
    midnight that was stored in UTC. Unmarked ones must be at 22:00 or later, since the hour of a
    snapshot looks the same.
    """
    if zone:
        return Clock(order, zone)
    moments, marked = _moments(column.drop_null()[:_SAMPLE])
    if moments is None or moments.null_count == len(moments):
        return Clock(order)
    own_zone = moments.type.tz
    if own_zone not in (None, "UTC", "+00:00", "Etc/UTC"):
        return Clock(order, stored_in=own_zone)
    seconds = moments.drop_null().cast(pa.timestamp("s", own_zone), safe=False).cast(pa.int64())
    hours = np.unique(seconds.to_numpy() % 86_400) / 3600
    is_round = len(hours) <= 2 and np.ptp(hours) in (0, 1) and not (hours % 0.25).any()
    in_utc = marked is None or pc.all(pc.is_in(marked, pa.array(["", "+0000"]))).as_py()
    is_marked = own_zone is not None if marked is None else pc.any(pc.not_equal(marked, "")).as_py()
    if in_utc and is_round and hours[-1] >= (13 if is_marked else 22):
        return Clock(order, at_midnight=True)
    return Clock(order, stored_in="UTC" if in_utc and is_marked and hours.any() else None)


def order_in_columns(columns: Iterable[pa.Array]) -> str | None:
    """Return "dmy" or "mdy" if any of a table's dates shows which comes first, or else None."""
    labels: set[str] = set()
    for column in columns:
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            labels.update(_without_times(column[: 10 * _SAMPLE]).unique().drop_null().to_pylist())
    return period_labels.order_shown(labels)


def _moments(column: pa.Array) -> tuple[pa.Array | None, pa.Array | None]:
    """Return a column's moments as timestamps, or None if it is of a type that holds none.

    For text they are in UTC, and come with each cell's offset, which is empty if it has none.
    """
    if pa.types.is_timestamp(column.type):
        return column, None
    if pa.types.is_date(column.type) or not len(filled := column.drop_null()):
        return None, None
    if cells.holds_numbers(column) or str(filled[0]).replace(".", "", 1).isdecimal():
        return _unix_times(column), None
    parts = pc.extract_regex(pc.utf8_trim_whitespace(cells.as_text(column)), _MOMENT)
    day, minute, second, offset = parts.flatten()
    offset = pc.replace_substring_regex(pc.replace_substring(offset, ":", ""), "Z|UTC", "+00")
    offset = pc.if_else(pc.equal(offset, ""), "", pc.utf8_rpad(offset, 5, "0"))
    second = pc.if_else(pc.equal(second, ""), ":00", second)
    text = pc.binary_join_element_wise(
        day, " ", minute, second, pc.if_else(pc.equal(offset, ""), "+0000", offset), ""
    )
    return pc.strptime(text, "%Y-%m-%d %H:%M:%S%z", "s", error_is_null=True), offset.fill_null("")


def _unix_times(column: pa.Array) -> pa.Array | None:
    """Return numbers as timestamps if all are seconds or milliseconds since 1970, or else None."""
    with suppress(pa.ArrowInvalid):
        values = column.cast(pa.float64(), safe=False)
        low, high = (each.as_py() for each in pc.min_max(values).values())
        for unit, scale in (("s", 1), ("ms", 1000)):
            if _UNIX_SECONDS[0] <= low / scale and high / scale < _UNIX_SECONDS[1]:
                return values.cast(pa.int64(), safe=False).cast(pa.timestamp(unit, "UTC"))
    return None


def local_dates(column: pa.Array, clock: Clock) -> pa.Array:
    """Return a column with each moment replaced by its date. Other cells stay as they are."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    if is_text and not (clock.zone or clock.at_midnight or clock.stored_in):
        return column
    moments, offsets = _moments(column)
    if moments is None:
        return column
    if clock.zone and moments.type.tz:
        moments = moments.cast(pa.timestamp(moments.type.unit, clock.zone))
    if moments.type.tz:
        moments = pc.local_timestamp(moments)
    if clock.at_midnight:
        moments = pc.round_temporal(moments, unit="day")
    found = moments.cast(pa.date32(), safe=False)
    if offsets is None:
        return found
    moved = pc.and_(found.is_valid(), pc.or_(pc.not_equal(offsets, ""), clock.at_midnight))
    is_local = not (clock.zone or clock.at_midnight)
    return column if is_local else pc.if_else(moved, found.cast(column.type), column)


def _without_times(column: pa.Array) -> pa.Array:
    """Return cells as trimmed text without a time of day, and null for a blank."""
    coded = dates.without_times(cells.as_text(column)).dictionary_encode()
    return numbers.blanks_to_null(coded.dictionary).take(coded.indices)


def to_days(column: pa.Array, role: Role, report_fault: Callable[[Any, str], None]) -> pa.Array:
    """Return a column of dates or moments as day numbers, and report the cells that are neither."""
    column = local_dates(column, role.clock)
    if pa.types.is_date(column.type):
        since_1970 = column.cast(pa.date32(), safe=False).cast(pa.int32())
        days = since_1970.to_numpy(zero_copy_only=False) + float(EPOCH)
        blank = np.isnan(days)
    else:
        coded = _without_times(column).dictionary_encode()
        labels, codes = coded.dictionary.to_pylist(), coded.indices.fill_null(-1).to_numpy()
        order = role.clock.order or period_labels.order_shown(labels)
        if order is None:
            doubtful = np.array([*map(period_labels.has_either_order, labels), False])
            report_fault(doubtful[codes], period_labels.EITHER_ORDER)
        read = (period_labels.read_date(label, order != "mdy") for label in labels)
        days = np.array([*(each.toordinal() if each else np.nan for each in read), np.nan])[codes]
        blank = codes < 0
        report_fault(np.isnan(days) & ~blank, _NO_DATE)
    if not role.blanks:
        report_fault(blank, cells.NOT_BLANK)
    return pa.array(days)
