"""The pattern of reporting delays, against the truth and against a chain ladder made by hand."""

import numpy as np
import pytest

from ubi_ray.model.reporting import DelayCounts, ReportingPattern


def pattern_of(count, days, mean, seed):
    rng = np.random.default_rng(seed)
    loss = np.floor(days * rng.random(count) ** 0.7)  # a book that grows
    report = loss + np.floor(rng.exponential(mean, count))
    return ReportingPattern.of(DelayCounts.of(loss, report, days - 1), days - 1), loss, report


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_chain_ladder_on_a_daily_triangle(seed):
    pattern, loss, report = pattern_of(20_000, 30, 6, seed)
    triangle = np.array(
        [
            [((loss == day) & (report - loss <= delay)).sum() for delay in range(30)]
            for day in range(30)
        ]
    )
    factors = [triangle[: 30 - k, k].sum() / triangle[: 30 - k, k - 1].sum() for k in range(1, 30)]
    shares = 1 / np.cumprod(factors[::-1])[::-1]
    assert pattern.shares[:-1] == pytest.approx(shares[: len(pattern.shares) - 1])


@pytest.mark.parametrize("seed", range(3))
def test_a_span_s_share_is_the_true_one_although_recent_delays_look_short(seed):
    pattern, loss, report = pattern_of(30_000, 730, 90, seed)
    first, last = np.array([640.0, 550, 0]), np.array([729.0, 639, 89])
    truth = [
        (report[(a <= loss) & (loss <= b)] < 730).mean() for a, b in zip(first, last, strict=True)
    ]
    assert pattern.share_reported(first, last) == pytest.approx(truth, abs=0.025)
    assert pattern.days_to_reach(0.5) == pytest.approx(90 * np.log(2), rel=0.07)
    assert np.median((report - loss)[report < 730]) < 0.85 * 90 * np.log(2)


def test_a_handful_of_claims_gives_no_pattern():
    assert pattern_of(9, 730, 5, 0)[0] is None
