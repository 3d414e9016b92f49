"""Training through XGBoost's real collective, whose workers are threads of this process."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xgboost as xgb

from tests.risk.test_linear_start import FEATURES, draw
from ubi_ray.risk import binning, fit, workers
from ubi_ray.risk.trained import Design, Feature


def together(work, shares):
    """Return `work(share)` for each share, from workers that are joined in one collective."""
    tracker = xgb.RabitTracker(n_workers=len(shares), host_ip="127.0.0.1")
    tracker.start()

    def joined(share):
        with xgb.collective.CommunicatorContext(**tracker.worker_args(), dmlc_timeout=60):
            return work(share)

    with ThreadPoolExecutor(len(shares)) as threads:
        return list(threads.map(joined, shares))


@pytest.mark.parametrize("seed", range(3))
def test_a_sum_is_accurate_and_the_same_however_its_terms_are_dealt(seed):
    rng = np.random.default_rng(seed)
    terms = rng.standard_t(2, 50_000) * 10.0 ** rng.integers(-12, 12)
    shares = np.split(rng.permutation(terms), [0, rng.integers(50_000)])  # one has none
    alone = workers.sum_over_rows(terms)
    assert together(workers.sum_over_rows, shares) == [alone] * 3
    assert abs(alone - math.fsum(terms)) < 1e-7 * np.abs(terms).max()


def test_bins_hold_even_shares_and_reach_rare_values():
    rng, count = np.random.default_rng(0), 200_000
    rare, labels = np.arange(count) == 7, rng.integers(300, size=count)
    inputs = np.column_stack([rng.lognormal(size=count), rare, labels]).astype(np.float32)
    kinds = {"feature_types": ["q", "q", "c"], "enable_categorical": True}
    starts, cuts = binning.binned(inputs, rng.random(count), kinds).get_quantile_cut()
    numbers, flags, codes = np.split(cuts, starts[1:-1].astype(int))
    counts = np.histogram(inputs[:, 0], numbers)[0]
    assert len(counts) > 250
    assert counts.max() < 1.5 * count / 254
    assert 1 in flags
    assert set(range(300)) <= set(codes)


@pytest.mark.parametrize(("paper", "trials"), [(False, 0), (False, 3), (True, 0)])
def test_the_model_is_the_same_to_the_bit_on_any_workers(paper, trials, monkeypatch):
    monkeypatch.setattr("ubi_ray.risk.sampling._LEAST_OTHERS", 4000)  # so that rows are sampled
    monkeypatch.setattr("ubi_ray.risk.binning._SAMPLE_ROWS", 2000)
    rows = draw(12_000, noise=1)[0]
    rows.matrix[::9, 1] = np.nan
    # The first group has no claimant.
    quiet = ~rows.claimed & (rows.matrix[:, 0] < 30)
    groups = np.where(quiet, 0, 1 + rows.drivers % 3)
    rows = rows._replace(groups=groups)
    recipe = fit.Recipe(Design((*FEATURES, Feature("noise")), paper), True, trials=trials)

    def trained(own):
        parts = [fit.TrainingRows(*(column[groups == b] for column in rows)) for b in own]
        model, levels, metrics = fit.fit(fit.TrainingRows.joined(parts, 4), recipe)
        return np.array(model.score(rows.matrix, rows.folds)).tolist(), levels.tolist(), metrics

    alone = trained(range(4))
    assert together(trained, [[0], [3, 1], [], [2]]) == [alone] * 4
