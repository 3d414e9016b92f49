"""One shard's drivers on one calendar: all that is known of them, and of how discounts were drawn.

A row is a driver in a period. Its discount acts on the next period. It was drawn at random if

- it has `chances`: it drew one of its `arms`, as in our own pilots and holdouts; or else
- it has a trial code: rows that share a code and a period drew from one distribution.

Expected discounts and control groups follow from these, in `design`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.response.history import History

NO_TRIAL = -1
HOLDOUT, OFFERED, PLANNED = range(3)  # the arms
PREDICTED = ("claimants", "claims")


@dataclass(frozen=True)
class Panel:
    """Arrays are periods by drivers unless noted. Build one with `Panel.of`."""

    draws: Floats  # by driver: seeded and uniform, the same on any shard
    present: Bools
    discounts: Floats  # as paid; 0 where there was none
    drawn: Floats  # what the draw gave, which is what is analysed; as paid outside trials
    trials: Ints  # NO_TRIAL, or any code from 0 up that means the same on every shard
    arms: Floats  # arms by periods by drivers: the discounts that the draw could have given
    chances: Floats  # of each arm; all 0 where no draw is on record
    scores: Floats  # channels by periods by drivers; NaN where there is none
    claimed: Floats  # 1, 0, or NaN if unknown
    amounts: Floats  # 0 without a claim; NaN if unknown
    exposure: Floats  # NaN counts as a full period
    harsh: Floats  # kinds by periods by drivers
    features: Floats  # float32, features by periods by drivers; categories as codes from 0
    # PREDICTED by periods by drivers: the change in the next period that an earlier run expected
    # from the drawn discount, against the lowest arm. NaN where it said nothing.
    predicted: Floats
    harsh_names: tuple[str, ...] = ()
    feature_names: tuple[str, ...] = ()
    categories: tuple[tuple[str, ...] | None, ...] = ()  # each feature's labels; None for a number

    @classmethod
    def of(cls, draws: Floats, present: Bools, discounts: Floats, **known: Any) -> "Panel":
        """Whatever is not given by name is absent, and takes no memory."""

        def filled(value: float, *leading: int) -> Any:
            return np.broadcast_to(value, (*leading, *present.shape))

        absent = {
            "drawn": discounts,
            "trials": filled(NO_TRIAL),
            "scores": filled(np.nan, 2),
            "predicted": filled(np.nan, len(PREDICTED)),
            **dict.fromkeys(("claimed", "amounts", "exposure"), filled(np.nan)),
            **dict.fromkeys(("arms", "chances", "harsh", "features"), filled(0.0, 0)),
        }
        return cls(draws, present, discounts, **(absent | known))

    @classmethod
    def joined(cls, panels: Sequence["Panel"]) -> "Panel":
        """The drivers of one or more panels with the same periods and columns."""
        if len(panels) == 1:
            return panels[0]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(panel, name) for panel in panels], axis=-1)
            for name in panels[0]._arrays()
        }
        return replace(panels[0], **arrays)

    def take(self, drivers: Ints | Bools | slice) -> "Panel":
        return replace(self, **{name: a[..., drivers] for name, a in self._arrays().items()})

    @property
    def history(self) -> History:
        return History(self.scores, self.discounts)

    def _arrays(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def arms_of(
    floor: Floats, planned: Floats, offer: Floats, pilot: Floats | float, holdout: Floats | float
) -> tuple[Floats, Floats]:
    """One period's three arms and their chances, each arms by drivers.

    A driver is held at their `floor` with chance `holdout`. If not, they get the pilot's `offer`
    with chance `pilot`, and else what is `planned`. All three discounts are what the driver would
    get, whether or not that is what they drew.
    """
    chances = holdout, (1 - holdout) * pilot, (1 - holdout) * (1 - pilot)
    return np.array([floor, offer, planned]), np.array([c + np.zeros(len(floor)) for c in chances])
