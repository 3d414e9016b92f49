"""The mean earned share, against direct sums and integrals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ubi_ray.earnback.expected_share import expected_share

CUTS, SHARES = st.floats(0.05, 1), st.floats(0.3, 1.3)


@given(CUTS, st.floats(0.3, 300), SHARES, st.floats(0.001, 0.3))
def test_counts(cut, usual, share, volatility):
    mean, counts = share * usual, np.arange(400)
    chances = stats.nbinom.pmf(counts, 1 / volatility, 1 / (1 + volatility * mean))
    truth = chances @ ((usual - counts) / (cut * usual)).clip(0, 1)
    variance = (mean + volatility * mean**2) / usual**2
    assert expected_share(cut, *np.array([[usual], [share], [variance]])) == pytest.approx(
        [truth], abs=1e-8
    )


@given(CUTS, SHARES, st.floats(0.002, 0.1))
def test_totals_that_are_not_whole_numbers(cut, share, variance):
    rates = stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, share**2 / variance) * variance / share
    found = expected_share(cut, None, *np.array([[share], [variance]]))
    assert found == pytest.approx([((1 - rates) / cut).clip(0, 1).mean()], abs=0.005)
