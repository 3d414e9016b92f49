"""The choices with which a run read its policies, for reading a later table in the same way."""

from collections.abc import Sequence
from dataclasses import replace

from ubi_ray.errors import InputError
from ubi_ray.runs.stored import StoredOffers
from ubi_ray.stages.reading.opening import Given
from ubi_ray.stages.records import ReadingOptions
from ubi_ray.tables import schema
from ubi_ray.tables.schema import key
from ubi_ray.tables.source import Source

_OF_TRIPS = ("start_time", "trip_id", *(f"trips.{role.name}" for role in schema.TRIPS))


def with_the_runs_choices(
    source: Source,
    trips: Source | None,
    options: ReadingOptions,
    stored: StoredOffers,
    used: Sequence[str],
) -> ReadingOptions:
    """Return the options with the run's columns for the `used` roles, where the tables have them.

    The run's period, time zone and ignored columns come too. The user's own `options` come first.
    """
    before, as_read = stored.summary.settings, stored.summary.as_read
    period, zone = (
        getattr(options.dates, name) or getattr(before.dates, name)
        for name in ("period", "time_zone")
    )
    if trips and not period:
        raise InputError(
            f"--trips needs --period, since {stored.folder} was not made from dated policies. Give "
            "the length of its periods: year, half, quarter or month."
        )
    options = replace(options, dates=replace(options.dates, period=period, time_zone=zone))
    known = dict(before.columns.column)
    if as_read is None:  # The run read a drivers table, which has only the id in common with this.
        parts = "+".join(stored.carried.id_columns)
        known = {"driver_id": parts or known.get("driver_id", "driver_id")}
    elif stored.summary.prepared is None:
        known |= as_read.roles
    stated, table = options.columns, Given.of(source, schema.POLICIES, options.choices)
    tables = [table, *([Given.of(trips, schema.TRIPS, options.choices)] if trips else [])]
    taken = {key(name) for name in (*stated.column.values(), *stated.ignore)}

    def is_free(name: str) -> bool:
        return any(each.has_column(name) for each in tables) and key(name) not in taken

    used = (*used, *(_OF_TRIPS if trips else ()))
    roles = {
        role: name
        for role, name in known.items()
        if role in used and (is_free(name) or not name.strip())
    }
    ignored = [*stated.ignore, *filter(is_free, before.columns.ignore if as_read else ())]
    return replace(
        options, columns=replace(stated, column=roles | dict(stated.column), ignore=ignored)
    )
