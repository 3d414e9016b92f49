"""What a drivers table rests on, kept beside it so that any later plan can say how sure it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ubi_ray.errors import InputError
from ubi_ray.model.dynamics import CHANNELS, channel_columns
from ubi_ray.runs.folder import FORMAT_VERSION, read_versioned
from ubi_ray.runs.summary import Basis, Estimated, plain
from ubi_ray.tables import ids
from ubi_ray.tables.periods import Calendar
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location

FILE = "_evidence.json"  # the underscore keeps Parquet readers off it
_VOUCHED_FOR = (
    *(column for name in CHANNELS for column in channel_columns(name)),
    *("saturation", "lapse_response"),
)


def fingerprint(table: pa.Table) -> int:
    """Changes with any driver's risk or response. The sum over a table's parts is its own."""
    keys = np.zeros(len(table), np.uint64)
    for name in _VOUCHED_FOR:
        keys = ids.scramble(keys ^ (numbers(table, name, 0.0) + 0.0).view(np.uint64), 0)
    return int((keys >> np.uint64(32)).sum())


@dataclass(frozen=True)
class Grounds:
    fingerprint: int
    estimated: Estimated
    basis: Basis
    assumptions: list[str]
    uncertainty: dict[str, Any] | None  # none if the response is assumed
    calendar: Calendar | None  # whose period 0 is the plan's first
    lapse_notes: list[str]  # which hold unless --lapse is given

    def write(self, folder: Location) -> None:
        (folder / FILE).write_json(plain(self) | {"format_version": FORMAT_VERSION})

    @classmethod
    def beside(cls, folder: Location) -> "Grounds | None":
        from pydantic import TypeAdapter

        if not (folder / FILE).is_file():
            return None
        content = read_versioned(folder / FILE, "a drivers table")
        try:
            return TypeAdapter(cls).validate_python(content)
        except ValueError as error:
            raise InputError(f"{folder / FILE}: is damaged. Run estimate again.") from error
