"""Estimates are shown to the digits that their range supports."""

import pytest

from ubi_ray.report.words import rough, rough_share, span_of


@pytest.mark.parametrize(
    ("ends", "amount", "share"),
    [
        ([-200_000, 1_900_000], "1,100,000", "3.9%"),
        ([-9_000_000, 9_000_000], "1,000,000", "4%"),
        ([1_120_000, 1_140_000], "1,130,000", "3.854%"),
        (None, "1,100,000", "3.9%"),
    ],
)
def test_a_wider_range_leaves_fewer_digits(ends, amount, share):
    assert rough(1_129_807, ends) == amount
    assert rough_share(1_129_807, 29_318_167, ends) == share


def test_an_end_near_zero_still_shows_whether_there_may_be_a_loss():
    assert span_of([-31_000.0, 5_400_000.0]) == "-30,000 to 5,400,000"
    assert span_of([31_000.0, 5_400_000.0]) == "30,000 to 5,400,000"
    assert rough(31_000.0, [-2_000_000.0, 3_400_000.0]) == "0"
