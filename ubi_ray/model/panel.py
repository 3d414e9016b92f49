"""The panel data that every estimator reads: one shard's drivers, period by period.

A *row* is one driver in one period, and its discount acts on the next row. Where discounts act in
their own period, `Panel.timed` moves all that was observed one row later, so that this still holds.
The discount was assigned at random if

- the row has `propensities`, so that it drew one of its `arms`, as in our pilots and holdouts; or
- the row has a trial code. Rows that share a code and a period drew from one distribution.

`experiment.propensity` turns either record into expected treatments and control groups.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints

NO_TRIAL = -1
HOLDOUT, PILOT, PLANNED = range(3)  # the arms of one of our own experiments
PREDICTED = ("claimants", "claims")

Categories = tuple[tuple[str, ...] | None, ...]  # each feature's labels, or None for a number
Timing = Literal["same", "next"]  # the period in which a discount acts: its own, or the next
ACTS_IN = {"same": "their own period", "next": "the next period"}

# The fields that say what was offered, and those that say what was then seen, each with its blank.
_OFFERED = {
    "discounts": 0.0,
    "assigned": 0.0,
    "trials": NO_TRIAL,
    "arms": 0.0,
    "propensities": 0.0,
    "predicted": np.nan,
}
_OBSERVED = {"present": False, "ended": False} | dict.fromkeys(
    ("scores", "claimed", "amounts", "exposure", "harsh", "features"), np.nan
)


def _is_blank(values: Any) -> bool:
    """Return whether a field holds just one value in memory, and so should stay that small."""
    return not any(values.strides)


def of_drivers(values: Any, drivers: Ints | Bools | slice) -> Any:
    """Return `values[..., drivers]`, with the drivers still next to each other in memory.

    Indexing by an array would put them furthest apart, which slows all later arithmetic.
    """
    if isinstance(drivers, slice):
        return values[..., drivers]
    chosen = np.flatnonzero(drivers) if drivers.dtype == bool else drivers
    if _is_blank(values):
        return np.broadcast_to(values[..., :1], (*values.shape[:-1], len(chosen)))
    return values.take(chosen, axis=-1)


def at_rows(values: Any, period: Ints, driver: Ints) -> Any:
    """Return `values[..., period, driver]`, with the rows next to each other in memory."""
    *leading, periods, drivers = values.shape
    return values.reshape(*leading, periods * drivers).take(period * drivers + driver, axis=-1)


def running_totals(values: Any) -> Any:
    """Return the running totals over periods of an array of shape (..., periods, drivers).

    With few periods and many drivers, this is several times quicker than `cumsum`.
    """
    totals = values.copy()
    for period in range(1, totals.shape[-2]):
        totals[..., period, :] += totals[..., period - 1, :]
    return totals


@dataclass(frozen=True)
class Panel:
    """All that is known of some drivers. Build one with `Panel.of`.

    Arrays have shape (periods, drivers) unless another is given.

    Attributes:
        random_keys: (drivers,). A seeded uniform number that is the same on any shard. It decides
            the driver's fold, and whether they are in a sample.
        present: Whether the driver was in force.
        ended: Whether their row says that their cover has ended.
        discounts: The discount that was paid, or 0.
        assigned: The discount that the draw gave, which trials are analysed by (intention to
            treat). Outside trials it is the discount paid.
        trials: NO_TRIAL, or a code from 0 up that means the same on every shard.
        arms: (3, periods, drivers). The discount that each arm would have given.
        propensities: (3, periods, drivers). The probability of each arm, or all 0 with no draw.
        scores: (2, periods, drivers). Scored claim probability and severity, or NaN.
        claimed: 1 if the driver claimed, 0 if not, and NaN if that is unknown.
        amounts: The cost of the driver's claims, which is 0 with none and NaN if unknown.
        exposure: The share of the period on cover, times the share of its claims that is on
            record. NaN counts as all of it.
        harsh: (kinds, periods, drivers). Counts of harsh events.
        features: (features, periods, drivers), as float32. Categories are codes from 0.
        predicted: (2, periods, drivers). The change in claimants and claim cost that an earlier
            run expected from the assigned discount, against the lowest arm. It is NaN where no run
            said.
        timing: "same" if `timed` has moved the observations one row later, and otherwise "next".
    """

    random_keys: Floats
    present: Bools
    ended: Bools
    discounts: Floats
    assigned: Floats
    trials: Ints
    arms: Floats
    propensities: Floats
    scores: Floats
    claimed: Floats
    amounts: Floats
    exposure: Floats
    harsh: Floats
    features: Floats
    predicted: Floats
    harsh_names: tuple[str, ...] = ()
    feature_names: tuple[str, ...] = ()
    categories: Categories = ()
    timing: Timing = "next"

    @classmethod
    def of(cls, random_keys: Floats, present: Bools, discounts: Floats, **known: Any) -> "Panel":
        """Return a panel in which any field not given is blank, and takes no memory."""

        def filled(value: float, *leading: int) -> Any:
            """Return a read-only array of one value, with shape (*leading, periods, drivers)."""
            return np.broadcast_to(value, (*leading, *present.shape))

        absent = {
            "ended": filled(False),
            "assigned": discounts,
            "trials": filled(NO_TRIAL),
            "scores": filled(np.nan, 2),
            "predicted": filled(np.nan, len(PREDICTED)),
            **dict.fromkeys(("claimed", "amounts", "exposure"), filled(np.nan)),
            **dict.fromkeys(("arms", "propensities", "harsh", "features"), filled(0.0, 0)),
        }
        return cls(random_keys, present, discounts=discounts, **(absent | known))

    @property
    def drivers(self) -> int:
        """The number of drivers."""
        return len(self.random_keys)

    @property
    def in_force(self) -> Bools:
        """Whether the driver was in force in the period that each row's discount was for."""
        if self.timing == "next":
            return self.present
        return np.pad(self.present[1:], ((0, 1), (0, 0)))

    @property
    def counted(self) -> Bools:
        """Whether each row has a count of any kind of harsh event, and so had telematics."""
        return np.logical_or.reduce(~np.isnan(self.harsh))

    def timed(self, timing: Timing) -> "Panel":
        """Return the panel laid out so that, under this timing, each discount acts on the next row.

        With "same" it gains a row. Discounts keep their rows, and so their periods' indices. Each
        is then beside what was observed in the period before it, which was known before the draw.
        """
        if timing == self.timing:
            return self
        assert timing == "same", "A panel is timed once, from the table's own layout."

        def padded(name: str, blank: Any, rows: tuple[int, int]) -> Any:
            """Return a field with so many blank rows before its first and after its last."""
            values = getattr(self, name)
            if _is_blank(values) and np.array_equal(values.flat[:1], [blank], equal_nan=True):
                *leading, periods, drivers = values.shape
                return np.broadcast_to(values[..., :1, :1], (*leading, periods + 1, drivers))
            widths = [*[(0, 0)] * (values.ndim - 2), rows, (0, 0)]
            return np.pad(values, widths, constant_values=blank)

        offered = {name: padded(name, blank, (0, 1)) for name, blank in _OFFERED.items()}
        observed = {name: padded(name, blank, (1, 0)) for name, blank in _OBSERVED.items()}
        return replace(self, timing=timing, **offered, **observed)

    def before(self, period: int) -> "Panel":
        """Return the panel as it stood before a period, with all that was seen since left blank."""
        later = (np.arange(len(self.present)) >= period)[:, None]
        seen: dict[str, Any] = {
            n: np.where(later, blank, getattr(self, n)) for n, blank in _OBSERVED.items()
        }
        return replace(self, **seen)

    def without_features(self) -> "Panel":
        """Return the panel without its features, which are most of its memory."""
        return replace(self, features=self.features[:0], feature_names=(), categories=())

    def take(self, drivers: Ints | Bools | slice) -> "Panel":
        """Return the panel of the chosen drivers alone."""
        return replace(self, **{name: of_drivers(a, drivers) for name, a in self._arrays().items()})

    def last_periods(self) -> Ints:
        """Return, for each driver, the index of the last period in which they were in force."""
        return len(self.present) - 1 - self.present[::-1].argmax(axis=0)

    def latest_features(self) -> Floats:
        """Return each driver's features in their last period in force, as (features, drivers)."""
        return at_rows(self.features, self.last_periods(), np.arange(self.drivers))

    def _arrays(self) -> dict[str, Any]:
        """Return the fields that are arrays, by name. Drivers are the last axis of each."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
