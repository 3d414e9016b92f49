"""The linear risk model, against statsmodels' unpenalised GLMs on the same design matrix.

Ours is shrunk by empirical Bayes, so the two differ by amounts that the statistics predict:

- An effect of z standard errors is shrunk by about 1 / z of a standard error. The labels here
  differ by 10 or more, so every fitted log mean must agree to a quarter of a standard error.
- A spline's changes of slope are weak, and may be shrunk away. That moves the fit towards the
  truth, so it must stay inside statsmodels' 99.9% joint confidence region, as the truth would.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

from ubi_ray.risk import linear, terms
from ubi_ray.risk.losses import Cloglog, Gamma
from ubi_ray.risk.trained import Feature

FEATURES = (
    Feature("area", ("a", "b", "c")),
    Feature("use", ("private", "work")),
    Feature("age"),
    Feature("brakes", harsh=True),
)
LABELS = 2  # the first features
STRONG_EFFECTS_TOLERANCE = 0.25  # standard errors

pytestmark = pytest.mark.parametrize("seed", range(3))


@pytest.fixture(autouse=True)
def one_thread():
    """On matrices this small, threads that wait for a busy core cost more than they save."""
    with threadpool_limits(1):
        yield


class ThinnedCLogLog(sm.families.links.CLogLog):
    """The link among rows where those without a claim were kept with probability `kept`."""

    def __init__(self, kept):
        self.kept = kept

    def _unthinned(self, sampled):
        return self.kept * sampled / (1 - sampled + self.kept * sampled)

    def __call__(self, sampled):
        return super().__call__(self._unthinned(sampled))

    def inverse(self, predictor):
        chance = super().inverse(predictor)
        return chance / (chance + self.kept * (1 - chance))

    def deriv(self, sampled):
        inner = self.kept / (1 - sampled + self.kept * sampled) ** 2
        return super().deriv(self._unthinned(sampled)) * inner


def draw_features(rng, count, with_splines):
    """Return a matrix of features, and the factor by which they multiply each row's mean."""
    area, use = rng.integers(3, size=count), rng.integers(2, size=count)
    columns, logs = [area, use], np.array([-0.6, 0.0, 0.6])[area] + 0.5 * use
    if with_splines:
        age, brakes = rng.normal(50, 10, count), rng.lognormal(3, 0.7, count)
        columns += [age, brakes]
        logs += 0.15 * ((age - 50) / 10) ** 2 + 0.6 * (np.log(brakes) - 3)
    return np.array(columns, np.float32).T, np.exp(logs)


def draw_claims(rng, with_splines):
    """Return features, claim indicators and exposures.

    Claims are common, so that this link differs from a logit or a log. Exposure goes with area, so
    that the intercept cannot stand in for it.
    """
    matrix, factors = draw_features(rng, 20_000, with_splines)
    exposure = rng.uniform(0.2, 1, len(matrix)) * np.where(matrix[:, 0] == 0, 0.6, 1)
    return matrix, rng.poisson(0.3 * factors * exposure) > 0, exposure


def fit_ours(matrix, loss, base):
    """Return our log mean for each row, and our design matrix with full column rank."""
    chosen = terms.choose(FEATURES[: matrix.shape[1]], matrix)
    groups = np.arange(len(matrix)) // 3000
    fitted = linear.fit(chosen, matrix, loss, base, np.ones((1, len(matrix)), bool), groups)
    # We keep a dummy for every label, which only a prior can identify.
    blocks = [each.basis(matrix[:, k])[int(k < LABELS) :] for k, each in enumerate(chosen)]
    design = np.vstack([np.ones(len(matrix)), *blocks]).T
    return base + fitted.margins[0].astype(float), design


def binomial_glm(design, claimed, exposure, link):
    family = sm.families.Binomial(link)
    return sm.GLM(claimed.astype(float), design, family, offset=np.log(exposure)).fit()


def largest_gap(log_means, glm):
    """Return the largest difference between fitted log means, in the GLM's standard errors."""
    design = glm.model.exog
    std_errors = np.sqrt(np.sum(design @ glm.cov_params() * design, axis=1))
    return np.max(np.abs(log_means - design @ glm.params) / std_errors)


def wald_ratio(log_means, glm, centre=None):
    """Return our coefficients' Wald statistic in the GLM's covariance, over its 99.9% quantile.

    The distance is from `centre`, or else from the GLM's own coefficients.
    """
    design = glm.model.exog
    ours = np.linalg.lstsq(design, log_means)[0]
    assert design @ ours == pytest.approx(log_means, abs=1e-4)  # so the design is the same
    gap = ours - (glm.params if centre is None else centre)
    return gap @ np.linalg.solve(glm.cov_params(), gap) / chi2.ppf(0.999, len(gap))


def assert_agrees(log_means, glm, with_splines):
    if with_splines:
        assert wald_ratio(log_means, glm) < 1
    else:
        assert largest_gap(log_means, glm) < STRONG_EFFECTS_TOLERANCE


@pytest.mark.parametrize("with_splines", [False, True], ids=["labels", "splines"])
def test_the_claim_rate_matches_a_binomial_glm_with_a_cloglog_link(seed, with_splines):
    matrix, claimed, exposure = draw_claims(np.random.default_rng(seed), with_splines)
    ours, design = fit_ours(matrix, Cloglog(claimed, exposure), np.log(claimed.mean()))
    glm = binomial_glm(design, claimed, exposure, sm.families.links.CLogLog())
    assert_agrees(ours, glm, with_splines)


# statsmodels warns of any link that is not on its own list for the family.
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_a_thinned_sample_gives_the_whole_table_s_claim_rate(seed):
    rng, kept = np.random.default_rng(seed), 0.3
    matrix, claimed, exposure = draw_claims(rng, with_splines=False)
    used = claimed | (rng.random(len(claimed)) < kept)
    loss = Cloglog(claimed[used], exposure[used], kept)
    ours, design = fit_ours(matrix[used], loss, np.log(claimed.mean()))
    on_sample = binomial_glm(design, claimed[used], exposure[used], ThinnedCLogLog(kept))
    assert largest_gap(ours, on_sample) < STRONG_EFFECTS_TOLERANCE

    # That link shares our reasoning, but a plain GLM on every row does not. Its difference from
    # the sample's estimate varies less than that estimate does, so the sample's region holds it.
    dummies = np.column_stack([matrix[:, [0]] == np.arange(3), matrix[:, 1]])
    whole = binomial_glm(dummies, claimed, exposure, sm.families.links.CLogLog())
    centre = np.linalg.lstsq(design, dummies[used] @ whole.params)[0]
    assert wald_ratio(ours, on_sample, centre) < 1


@pytest.mark.parametrize("with_splines", [False, True], ids=["labels", "splines"])
def test_severity_matches_a_gamma_glm_with_a_log_link(seed, with_splines):
    rng = np.random.default_rng(seed)
    matrix, factors = draw_features(rng, 5000, with_splines)
    amounts = rng.gamma(2, 1000 * factors)
    ours, design = fit_ours(matrix, Gamma(amounts), np.log(amounts.mean()))
    glm = sm.GLM(amounts, design, sm.families.Gamma(sm.families.links.Log())).fit()
    assert_agrees(ours, glm, with_splines)
