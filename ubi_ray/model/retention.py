"""Who is still insured.

A driver is in force in the first period. After a discount c, they renew with a chance of

    1 - lapse * (1 - lapse_response * c),    held within 0 and 1
"""

from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute.arrays import Floats


def renewal_line(lapse: Any, response: Any, discount: Any) -> Any:
    """The chance of renewing, before it is held within 0 and 1. Takes arrays or lanes."""
    return 1.0 - lapse * (1.0 - response * discount)


class Retention(NamedTuple):
    """An array each, over drivers."""

    lapse: Floats
    response: Floats

    def renewal(self, discounts: Floats) -> Floats:
        return np.clip(renewal_line(self.lapse, self.response, discounts), 0.0, 1.0)

    def presence(self, plan: Floats) -> Floats:
        """The chance of being in force in each of a plan's periods, and then in the next."""
        shape = (len(plan) + 1, *plan.shape[1:])
        if not self.lapse.any():
            return np.broadcast_to(1.0, shape)
        present = np.ones(shape)
        for period, discounts in enumerate(plan):
            present[period + 1] = present[period] * self.renewal(discounts)
        return present
