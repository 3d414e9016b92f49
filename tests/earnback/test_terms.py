"""The rule that is offered and paid, against cases worked by hand."""

import numpy as np
import pytest

from ubi_ray.earnback.terms import Driving, OfferTerms

BY_PERIOD = OfferTerms(0.25, False, 0.5, ("brakes",), ())
BY_DISTANCE = OfferTerms(0.25, True, 0.5, ("brakes",), ())


@pytest.mark.parametrize(
    ("terms", "events", "exposure", "distance", "usual", "share"),
    [
        (BY_PERIOD, 80, 1, 0, 80, 0),
        (BY_PERIOD, 95, 1, 0, 80, 0),
        (BY_PERIOD, 75, 1, 0, 80, 0.25),
        (BY_PERIOD, 60, 1, 0, 80, 1),
        (BY_PERIOD, 0, 1, 0, 80, 1),
        (BY_PERIOD, 35, 0.5, 0, 80, 0.5),
        (BY_PERIOD, 0, 0, 0, 80, 0),
        (BY_PERIOD, 10, 1, 0, np.nan, 0),
        (BY_DISTANCE, 140, 1, 20_000, 8, 0.5),
        (BY_DISTANCE, 0, 1, 5_000, 8, 1),
        (BY_DISTANCE, 0, 1, 4_999, 8, 0),
        (BY_DISTANCE, 21, 0.5, 3_000, 8, 0.5),
    ],
)
def test_the_share_that_some_driving_earns(terms, events, exposure, distance, usual, share):
    driving = Driving(*np.array([[events], [exposure], [distance]], float))
    assert terms.earned(driving, np.array([usual], float), np.array([10_000.0])) == [share]
