"""The portfolio's lapse rate, and the faults of a file that look like one."""

import numpy as np
import pytest

from tests.panels import dealt
from ubi_ray.lapse.rate import measure_lapse_rate
from ubi_ray.model.panel import Panel


@pytest.mark.parametrize(
    ("spans", "rate", "incomplete", "renamed"),
    [
        ([(0, 1000)], None, [], []),
        ([(0, 1000), (380, 1000)], 0.38, [], []),
        ([(0, 1000), (100, 1100), (400, 1400)], 0.2, [], []),
        ([(0, 1000), (800, 1000)], None, [0], []),
        ([(0, 1000), (100, 1100), (500, 1100)], 0.1, [1], []),
        ([(0, 1000), (0, 0), (100, 1100), (200, 1200)], 0.1, [0], []),
        ([(0, 1000), (1000, 2000), (1990, 3000)], None, [], [0, 1]),
    ],
)
def test_the_rate(spans, rate, incomplete, renamed):
    present = np.array([np.isin(range(3000), range(*span)) for span in spans])
    found = measure_lapse_rate(dealt(Panel.of(np.zeros(3000), present, 0.0 * present), 3))
    assert (found.rate, found.incomplete, found.renamed) == (
        pytest.approx(rate),
        incomplete,
        renamed,
    )


def test_a_fault_after_the_next_period_is_not_taken_for_ends_of_cover():
    present = np.array([np.isin(range(1000), range(n, 1000)) for n in (0, 100, 900)])
    ended = present & np.array([[True], [True], [False]])  # as old rows' end dates have it
    panel = Panel.of(np.zeros(1000), present, 0.0 * present, ended=ended)
    assert measure_lapse_rate(dealt(panel)).rate == pytest.approx(0.1)
