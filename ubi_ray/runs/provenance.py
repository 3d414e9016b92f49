"""A drivers table's provenance, kept beside it so that any later plan can say how sure it is."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ubi_ray.earnback.bill import BillUncertainty
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.errors import InputError
from ubi_ray.model.dynamics import CHANNELS, channel_columns
from ubi_ray.runs.folder import FORMAT_VERSION, read_versioned
from ubi_ray.runs.sections import Basis, Estimated, OverTime, plain
from ubi_ray.tables import ids
from ubi_ray.tables.cover import PremiumBasis
from ubi_ray.tables.periods import Calendar
from ubi_ray.tables.staging import numbers
from ubi_ray.tables.storage import Location

FILE = "_evidence.json"  # the underscore keeps Parquet readers off it
FIT_FILE = "_fit.json"  # see `stored_fit`
_VOUCHED_FOR = (
    *(column for name in CHANNELS for column in channel_columns(name)),
    *("saturation", "lapse_response"),
)
_VOUCHED_FOR_IF_PRESENT = ("earned_base", "earned_slope", "usual_events")


def fingerprint(table: pa.Table) -> int:
    """Return a checksum of the drivers' risks and responses. The checksums of parts add up."""
    keys = np.zeros(len(table), np.uint64)
    for name in (*_VOUCHED_FOR, *(n for n in _VOUCHED_FOR_IF_PRESENT if n in table.column_names)):
        keys = ids.scramble(keys ^ (numbers(table, name, 0.0) + 0.0).view(np.uint64), 0)
    return int((keys >> np.uint64(32)).sum())


@dataclass(frozen=True)
class Conventions:
    """What the values of a policy table showed of it, which a few new rows could not show again.

    Attributes:
        roles: The column that filled each role.
        others: The columns that filled none, whatever their names suggest.
        dates: The formats of each feature that holds dates.
        last_day: That of the last policy year, or 0 unless periods are each driver's own years.
        priced_on: The day before which a policy's end date meant that it had ended, if any.
    """

    roles: dict[str, str] = field(default_factory=dict)
    others: tuple[str, ...] = ()
    dates: dict[str, tuple[str, ...]] = field(default_factory=dict)
    exposure_unit: float = 1.0
    premium_basis: PremiumBasis = "period"
    last_day: int = 0
    priced_on: int | None = None


@dataclass(frozen=True)
class Provenance:
    """What `estimate` knew of a drivers table. The fields' names are stored keys.

    Attributes:
        fingerprint: The table's checksum, which shows whether it has been edited since.
        uncertainty: The fields of `Uncertainty`, or None if the response is assumed.
        calendar: The periods, of which the plan's first is number 0.
        lapse_notes: Notices on the lapse rate, which hold unless `--lapse` replaces it.
        over_time: The timing and the measured habituation, which format 2 did not record.
        offer: The terms of the earn-back offer that the table is for, if it is for one.
        bill: How far its earned shares may be out, likewise.
        conventions: How the policy table was read, which earlier formats did not record.
    """

    fingerprint: int
    estimated: Estimated
    basis: Basis
    assumptions: list[str]
    uncertainty: dict[str, Any] | None
    calendar: Calendar | None
    lapse_notes: list[str]
    over_time: OverTime | None = None
    offer: OfferTerms | None = None
    bill: BillUncertainty | None = None
    conventions: Conventions | None = None

    def write(self, folder: Location) -> None:
        """Store this in a drivers table's folder."""
        (folder / FILE).write_json(plain(self) | {"format_version": FORMAT_VERSION})

    @classmethod
    def beside(cls, folder: Location) -> "Provenance | None":
        """Return the provenance stored in a drivers table's folder, or None if there is none."""
        from pydantic import TypeAdapter

        if not (folder / FILE).is_file():
            return None
        content = read_versioned(folder / FILE, "a drivers table")
        try:
            return TypeAdapter(cls).validate_python(content)
        except ValueError as error:
            raise InputError(f"{folder / FILE}: is damaged. Run estimate again.") from error
