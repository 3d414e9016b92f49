"""The lapse basis: the lapse rates, and their response to discounts, that a plan assumes."""

from dataclasses import dataclass

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.lapse.effect import LapseEffect
from ubi_ray.lapse.model import LapseModel, fit_lapse_model
from ubi_ray.lapse.rate import LapseRate
from ubi_ray.model.panel import Panel
from ubi_ray.options.groups import LapseOptions


@dataclass(frozen=True)
class LapseRule:
    """The lapses to plan with.

    Attributes:
        rate: One rate for everyone. It is None if it is unknown, or if the model gives each a rate.
        model: The model of each driver's rate, if the plan prices on who will leave.
    """

    rate: float | None
    model: LapseModel | None

    @property
    def mean_rate(self) -> float:
        """The portfolio's lapse rate, which is 0 if it is unknown."""
        return self.model.rate if self.rate is None and self.model else self.rate or 0.0

    def columns(self, panel: Panel) -> dict[str, Floats]:
        """Return a drivers table's `lapse` and `lapse_response` columns, where they are known."""
        columns = {}
        if self.rate is not None:
            columns["lapse"] = np.full(panel.drivers, self.rate)
        elif self.model:
            columns["lapse"] = self.model.predict(panel).astype(float)
        if self.model:
            columns["lapse_response"] = np.full(panel.drivers, self.model.response)
        return columns


@dataclass(frozen=True)
class LapseBasis(LapseRule):
    """The lapses to plan with, and what the history showed.

    Attributes:
        measured: The history's rate, or None if the user stated one.
        effect: What trials show that discounts do to lapses, whether or not the plan uses it.
    """

    measured: LapseRate | None
    effect: LapseEffect | None


def choose_lapse_basis(
    panels: Sharded[Panel], measured: LapseRate, effect: LapseEffect | None, options: LapseOptions
) -> LapseBasis:
    """Return the stated rate, or else each driver's with `retention`, or else the history's."""
    model = fit_lapse_model(panels, measured, effect) if options.retention else None
    if options.lapse is not None:
        return LapseBasis(options.lapse, model, None, effect)
    return LapseBasis(None if model else measured.rate, model, measured, effect)
