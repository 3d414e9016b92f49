"""The linear start, the sample that it and the trees learn from, and how they are stored."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import log_loss

import ubi_ray
from tests import portfolios
from ubi_ray.risk import fit, linear, sampling, terms
from ubi_ray.risk.losses import Cloglog
from ubi_ray.risk.trained import FOLDS, UNSEEN, Curves, Design, Feature, Linear, Profile

FEATURES = (Feature("brakes", harsh=True), Feature("age"), Feature("area", ("a", "b", "c")))


def draw(count, seed=0, power=0.6, noise=0):
    """Rows whose claim rate is a power of the brakes, and that rate."""
    rng = np.random.default_rng(seed)
    brakes, area = rng.lognormal(3.5, 0.8, count), rng.integers(3, size=count)
    columns = [brakes, rng.uniform(18, 90, count), area, *rng.normal(size=(noise, count))]
    rate, ones = 0.05 * (brakes / 33) ** power * np.where(area == 1, 1.5, 1), np.ones(count)
    claimed, drivers = rng.random(count) < -np.expm1(-rate), np.arange(count)
    amounts = claimed * rng.gamma(2, 500, count)
    matrix, places = np.array(columns, np.float32).T, np.zeros(count, int)
    rows = matrix, claimed, amounts, ones, places, drivers, drivers % FOLDS, rng.random(count)
    return fit.TrainingRows(*rows, rng.random((count, 2)), drivers // 3000), rate


def trained(rows, with_severity=False):
    noise = (Feature(f"noise{k}") for k in range(rows.matrix.shape[1] - len(FEATURES)))
    return fit.fit(rows, fit.Recipe(Design((*FEATURES, *noise), False), with_severity))


def log_rates(model, matrix):
    return np.log(-np.log1p(-model.score(matrix, np.full(len(matrix), UNSEEN))[0]))


@pytest.fixture(scope="module")
def large():
    rows, rate = draw(200_000)
    return rows, rate, trained(rows)


def test_a_sample_is_fitted_and_every_row_is_measured(large):
    rows, rate, (model, _, metrics) = large
    assert metrics["probability"]["rows_fitted"] < 80_000
    assert metrics["probability"]["rows"] == 200_000
    assert np.abs(log_rates(model, rows.matrix) - np.log(rate)).mean() < 0.05
    # Calibration would hide a wrong correction, but not that it had had to move the level.
    assert model.rate.intercept == pytest.approx(np.log(rate.mean()), abs=0.05)


def test_every_driver_s_score_follows_a_small_cut_in_harsh_events(large):
    rows, _, (model, _, _) = large
    matrix = rows.matrix[:5000]
    fall = log_rates(model, matrix * np.float32([0.95, 1, 1])) - log_rates(model, matrix)
    powers = fall / np.log(0.95)
    assert powers.mean() == pytest.approx(0.6, abs=0.05)
    assert np.quantile(powers, [0.05, 0.95]) == pytest.approx(0.6, abs=0.2)


def test_effects_and_importance_include_the_start(large):
    _, _, (model, _, metrics) = large
    calm, wild = (model.effects(np.float32([brakes, 40, 1]), 2) for brakes in (15, 60))
    assert wild / calm == pytest.approx([4**0.6, 1, 1], rel=0.1)
    shares = {each["feature"]: each["share"] for each in metrics["probability"]["importance"]}
    # The variances of the two true terms are 0.230 and 0.037.
    assert shares == pytest.approx({"brakes": 0.86, "area": 0.14, "age": 0}, abs=0.05)


def test_weak_signal_is_found_among_many_idle_features():
    model = trained(draw(30_000, power=0.15, noise=20)[0]).model
    fresh, rate = draw(20_000, seed=1, power=0.15, noise=20)
    assert np.var(log_rates(model, fresh.matrix) - np.log(rate)) < 0.25 * np.var(np.log(rate))


def start(rows):
    chosen, loss = terms.choose(FEATURES, rows.matrix), Cloglog(rows.claimed, rows.exposure)
    training = rows.folds != np.arange(FOLDS)[:, None]
    return linear.fit(chosen, rows.matrix, loss, -3.0, training, rows.groups)


def test_harsh_events_that_seem_to_help_get_a_flat_curve():
    rows = draw(10_000, power=-0.6)[0]
    found = start(rows)
    assert np.ptp(found.models[0].curves[0].values) < 0.05
    assert np.ptp(found.margins[0, rows.matrix[:, 2] == 0]) < 0.3  # which the trees start from


def test_a_fold_s_start_learns_nothing_from_its_own_rows():
    rows = draw(10_000)[0]
    planted = rows.claimed | ((rows.folds == 0) & (rows.matrix[:, 2] == 2))
    change = np.abs(start(rows._replace(claimed=planted)).margins - start(rows).margins)
    assert change[0].mean() < 0.02
    assert change[1].mean() > 0.3


def test_stored_curves_give_the_fitted_margins_on_awkward_columns():
    rows = draw(5000)[0]
    rows.matrix[rows.claimed & (rows.draws < 0.5), 0] = np.nan
    rows.matrix[:, 1], rows.matrix[::7, 2] = 3.0, np.nan
    rows.matrix[0, 0] = 1e38
    found = start(rows)
    model = found.models[0]
    margins = Curves.of(model, FEATURES).at(rows.matrix)[1] + model.intercept
    assert margins == pytest.approx(found.margins[0], abs=1e-3)
    assert model.curves[0].blank > 2


@pytest.mark.parametrize(("terms", "claimants"), [(10, 10_000), (10_000, 5000)])
def test_the_sample_is_bounded_and_its_thinning_is_true(terms, claimants):
    claimed = np.arange(400_000) % 40 == 0
    used, thinning = sampling.sample(claimed, terms, np.random.default_rng(0).random(400_000))
    kept = claimed[used].sum()
    assert kept == pytest.approx(claimants, rel=0.04)
    assert kept / (len(used) - kept) * thinning == pytest.approx(1 / 39, rel=0.06)


def test_the_thinned_loss_is_the_likelihood_of_the_sample():
    logs, claimed = np.linspace(-6, 1.5, 40), np.arange(40) % 2 == 0
    loss, chance = Cloglog(claimed, np.full(40, 0.5), 0.2), -np.expm1(-0.5 * np.exp(logs))
    sampled = chance / (chance + 0.2 * (1 - chance))
    assert loss.values(logs).mean() == pytest.approx(log_loss(claimed, sampled))
    rise = (loss.values(logs + 1e-6) - loss.values(logs - 1e-6)) / 2e-6
    assert loss.derivatives(logs)[0] == pytest.approx(rise, rel=1e-5)


def test_features_that_never_vary_give_one_rate():
    rows = draw(500)[0]
    rows.matrix[:] = [np.nan, 3, np.nan]
    probability = trained(rows, True).model.score(rows.matrix[:1], np.array([UNSEEN]))[0]
    assert probability == pytest.approx(rows.claimed.mean(), rel=0.05)


def test_a_model_without_its_start_is_refused(run, tmp_path):
    policies = portfolios.policies(1500)[0]
    folder = shutil.copytree(run("train", policies).out, tmp_path / "copy")
    file = Path(folder, "boosters/rate-linear.json")
    file.write_text(json.dumps(json.loads(file.read_text())[1:]))
    with pytest.raises(ubi_ray.InputError, match="rate boosters are damaged"):
        run("score", policies, model=folder)
    file.unlink()
    with pytest.raises(ubi_ray.InputError, match=r"lacks boosters/rate-linear\.json"):
        run("score", policies, model=folder)


@pytest.mark.skipif(sys.platform != "linux", reason="asks GNU OpenMP for its settings")
def test_threads_do_not_spin():
    environment = {k: v for k, v in os.environ.items() if k != "OMP_WAIT_POLICY"}
    shown = subprocess.run(
        [sys.executable, "-c", "import ubi_ray.runs.model_folder"],
        env=environment | {"OMP_DISPLAY_ENV": "VERBOSE"},
        capture_output=True,
        text=True,
    ).stderr
    assert shown.count("GOMP_SPINCOUNT = '0'") == shown.count("GOMP_SPINCOUNT") > 0


@pytest.mark.parametrize("count", [1, 2, 3, 8, 21])
def test_a_curve_is_read_as_numpy_interpolates_it(count):
    rng = np.random.default_rng(count)
    knots, values = np.sort(rng.normal(size=count)), rng.normal(size=count)
    column = np.concatenate([rng.normal(0, 2, 500), knots, [np.inf, -np.inf, np.nan]])
    model = Linear(0.0, [Profile(knots.tolist(), values.tolist(), blank) for blank in (7.0, 8.0)])
    (brakes, age), _ = Curves.of(model, FEATURES[:2]).at(np.column_stack([column, column]))
    in_logs = np.interp(np.arcsinh(column[:-1]), np.arcsinh(knots), values)
    assert brakes == pytest.approx([*in_logs, 7.0], abs=1e-12)
    assert age == pytest.approx([*np.interp(column[:-1], knots, values), 8.0], abs=1e-12)
