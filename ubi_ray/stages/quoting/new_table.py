"""The table of new drivers, put on the run's calendar and in the run's units."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ubi_ray.stages.quoting.loaded_run import LoadedRun
from ubi_ray.stages.records import ReadingOptions
from ubi_ray.tables import limits, periods
from ubi_ray.tables.cover import Cover
from ubi_ray.tables.period_labels import PeriodError
from ubi_ray.tables.periods import Calendar
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.staging import Receipt, Staged


@dataclass(frozen=True)
class NewTable:
    """A staged table of policies or of drivers.

    Attributes:
        latest: The place on its calendar of the latest period that the run read.
        premium: The premium wherever the table gives none, if there is one.
    """

    policies: Policies
    latest: int
    premium: float | None

    @property
    def is_of_drivers(self) -> bool:
        """Whether it is a drivers table, which gives each one's risk and response itself."""
        return "probability_response" in self.policies.staged.layout

    @classmethod
    def of(
        cls, run: LoadedRun, staged: Staged, receipt: Receipt, options: ReadingOptions, cut: bool
    ) -> "NewTable":
        """Return the table, or raise InputError on its faults. A `cut` one came from dated rows."""
        receipt.findings.raise_faults()
        try:
            calendar, latest = _calendar(run, receipt.periods, options.files.date_order)
        except PeriodError as error:
            raise staged.refusal(error, receipt) from None
        as_of, theirs = options.as_of, run.conventions
        basis = options.dates.premium_basis or theirs.premium_basis
        cover = Cover(as_of, as_of or theirs.priced_on or -np.inf, premium_basis=basis)
        unit = 1.0 if cut else theirs.exposure_unit
        policies = Policies(staged, calendar, exposure_unit=unit, cover=cover)
        return cls(policies, latest, options.columns.premium)


def _calendar(
    run: LoadedRun, labels: Collection[str], order: str | None
) -> tuple[Calendar | None, int]:
    """Return the calendar of some labels, and the place on it of the run's latest period.

    If either the table or the run has no periods, the table's latest stands for the run's.
    """
    if not labels:
        return None, 0
    own = periods.calendar(labels, order)
    theirs = run.provenance.calendar if run.provenance else None
    if theirs is None:
        return own, own.length - 1
    latest = 0 if run.stored.summary.starts_in_latest else -1
    if last_day := run.conventions.last_day:
        own = periods.policy_years(labels, order, last_day)
        return own, theirs.first + latest - own.first
    places = theirs.locate(labels, order)
    farthest = max(places, key=lambda label: abs(places[label]))
    if own.style not in (theirs.style, "date") or abs(places[farthest]) > limits.PERIODS:
        raise PeriodError(f"must be a period like the run's, such as {theirs.label(0)}.", farthest)
    first = min(places.values())
    places = {label: place - first for label, place in places.items()}
    return replace(theirs.starting_at(first), places=places), latest - first
