"""How hard a simulated driver tries to earn a stake.

An *effort* e is the share that a driver takes off the events that habit alone would give them in
this period. They choose the effort that maximises, in shares of their premium,

    stake * (the share of it that they expect to earn)  -  e² / (2 * REFERENCE_CUT * response)

They know their own mean, the noise about it, their stated usual rate and the cut. They do not look
beyond this period.

With no noise and a cut of `REFERENCE_CUT`, the best effort is `response * stake` until the target
is met, which is what a discount with no condition is taken to do. A deeper cut pays less for each
unit of effort. A shallower one is met sooner, and luck earns more of it.
"""

from typing import NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.earnback.expected_share import expected_share

# The cut at which a scenario's responses keep their usual meaning. It is a convention and not a
# measurement, and is the cut in the docs' examples. Doubling it would be the same as doubling every
# response.
REFERENCE_CUT = 0.3
_MOST_EFFORT = 0.99  # The expected share needs a mean above 0.
_LEAST_VARIANCE = 1e-8  # It needs a variance above 0 too, which a world with no noise lacks.
# The search tries this many even steps, and then halves the step about the best so many times. That
# finds an effort to within 1/768 of the most that could pay.
_STEPS, _HALVINGS = 12, 6


class Prospects(NamedTuple):
    """What drivers know of the period ahead. Each array is over drivers.

    Attributes:
        usual: The number of events at their stated usual rate.
        mean: The number that they expect with no effort, which is above 0.
        dispersion: The variance that chance in the counts adds, over the mean.
        volatility: The variance that good and bad periods add, over the square of the mean.
        whole_numbers: Whether the number of events is always whole.
    """

    cut: float
    usual: Floats
    mean: Floats
    dispersion: Floats
    volatility: float
    whole_numbers: bool

    def share(self, effort: Floats) -> Floats:
        """Return the share of their stake that each driver expects to earn with this effort."""
        mean = (1 - effort) * self.mean
        variance = (self.dispersion * mean + self.volatility * mean**2) / self.usual**2
        count = self.usual if self.whole_numbers else None
        return expected_share(self.cut, count, mean / self.usual, variance.clip(_LEAST_VARIANCE))


def best_effort(prospects: Prospects, stakes: Floats, response: Floats) -> Floats:
    """Return the effort that each driver chooses. Their stakes and responses must be above 0.

    The gain can have one peak at little effort and another near the target. So the search covers
    every effort that costs less than the whole stake, before it narrows.
    """
    ease, drivers = 2 * REFERENCE_CUT * response, np.arange(len(stakes))
    most = np.sqrt(ease * stakes).clip(max=_MOST_EFFORT)

    def gain(effort: Floats) -> Floats:
        """Return the expected reward less the cost of the effort, as a share of premium."""
        return stakes * prospects.share(effort) - effort**2 / ease

    efforts = np.linspace(0, most, _STEPS + 1)
    gains, step = np.array([gain(each) for each in efforts]), most / _STEPS
    for _ in range(_HALVINGS):
        best, step = efforts[gains.argmax(axis=0), drivers], step / 2
        efforts = np.array([best, (best - step).clip(0), (best + step).clip(max=most)])
        gains = np.array([gains.max(axis=0), gain(efforts[1]), gain(efforts[2])])
    return efforts[gains.argmax(axis=0), drivers]
