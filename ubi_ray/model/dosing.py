"""How the discounts that were paid become the doses that moved a driver's risk."""

from dataclasses import dataclass

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import habituated_doses
from ubi_ray.model.panel import Timing


@dataclass(frozen=True)
class Dosing:
    """The curve, the wear and the timing of a history's discounts.

    Attributes:
        share_at_once: The share of a dose that acts at its timing. The rest acts a period later.
    """

    saturation: float = 0.0
    habituation: float = 0.0
    share_at_once: float = 1.0
    timing: Timing = "next"

    def doses(self, discounts: Floats) -> Floats:
        """Return the dose that acts on the period after each row, as (periods, drivers).

        `discounts` are by the period that they were for, as in the policy table.
        """
        doses = habituated_doses(discounts, self.saturation, self.habituation)
        if self.share_at_once < 1:
            delayed = np.pad(doses[:-1], ((1, 0), (0, 0)))
            doses = self.share_at_once * doses + (1 - self.share_at_once) * delayed
        return doses if self.timing == "next" else np.pad(doses[1:], ((0, 1), (0, 0)))
