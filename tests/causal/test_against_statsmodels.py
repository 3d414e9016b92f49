"""The trial estimators against statsmodels, on small simulated trials."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.sandbox.regression.gmm import IV2SLS

from benchmarks.insurer.discounts import World
from tests.panels import causal_estimates, dealt, evaluate, panel_of
from ubi_ray.causal import variables
from ubi_ray.causal.effect_on_treated import effects_on_treated
from ubi_ray.causal.significance import Z_95
from ubi_ray.causal.study import build_study
from ubi_ray.experiment.propensity import LabelledTrials

pytestmark = pytest.mark.parametrize("seed", range(3))

BEFORE = "np.log(probability) + np.log(severity) + age + C(area)"


def trial_rows(table):
    """Each row of a trial, with its driver's next period beside it."""
    following = table.assign(period=table.period - 1)
    rows = table.merge(following, on=["driver_id", "period"], suffixes=("", "_next"))
    return rows.assign(treated=1.0 * (rows.discount > 0))


def clustered(rows):
    groups = {"groups": pd.factorize(rows.driver_id)[0], "use_correction": False}
    return {"cov_type": "cluster", "cov_kwds": groups}


@pytest.mark.parametrize(
    ("outcome", "column"),
    [(variables.CLAIMANTS, "claim_count"), (variables.CLAIMS, "claim_amount")],
)
def test_unadjusted_it_is_exactly_weighted_least_squares_clustered_by_driver(seed, outcome, column):
    """Over two periods, with lapses, and with risky drivers far likelier to be treated."""
    world = World("lapses", 3000, seed, frequency=0.4)
    for _ in range(2):
        risky = world.latest.probability > world.latest.probability.median()
        world.live(world.lottery(np.where(risky, 0.7, 0.15)), np.where(risky, "a", "b"))
    table = world.table()
    table["share"] = (table.discount > 0).groupby([table.period, table.trial]).transform("mean")
    rows = trial_rows(table)
    odds = np.where(rows.treated, 1, rows.share / (1 - rows.share))
    formula = f"{column}_next ~ 0 + C(period) + C(period):treated"
    theirs = smf.wls(formula, rows, weights=odds).fit(**clustered(rows))
    total = theirs.t_test([[0, 0, *rows.groupby("period").treated.sum()]])

    panels = dealt(panel_of(table), 3)
    study = build_study(panels, LabelledTrials.of(panels), [])
    unadjusted = study.cohorts.map_and_keep(lambda own: own._replace(fitted=0 * own.fitted))
    ours = effects_on_treated(replace(study, cohorts=unadjusted), 3, outcome)[None]
    assert ours.estimate == pytest.approx(total.effect.item(), rel=1e-5)
    assert ours.std_error == pytest.approx(total.sd.item(), rel=1e-5)


def test_adjusted_it_agrees_with_a_regression_on_the_true_risk_factors(seed):
    """Two efficient estimators on the same rows should differ by a fraction of a standard error."""
    table = World.piloted("plain", 6000, seed, 0.4, 1, frequency=0.6).table(scores=True)
    rows = trial_rows(table)
    theirs, plain = (
        smf.ols(f"claim_count_next ~ treated + {before}", rows).fit(cov_type="HC0")
        for before in (f"{BEFORE} + probability + claim_count", "1")
    )
    effects = evaluate(dealt(panel_of(table))).effects
    ours = next(each for each in effects if (each.outcome, each.period) == ("claimants", None))
    estimate, std_error = (
        np.array([ours.estimate, (ours.high - ours.estimate) / Z_95]) / ours.treated
    )
    assert estimate == pytest.approx(theirs.params["treated"], abs=0.25 * std_error)
    assert std_error == pytest.approx(theirs.bse["treated"], rel=0.02)
    assert std_error < 0.96 * plain.bse["treated"]


def test_the_score_effect_is_a_regression_slope_and_the_pass_through_is_two_stage_least_squares(
    seed,
):
    table = World.piloted("half real", 8000, seed, 0.5, 1, frequency=0.5).table(scores=True)
    rows = trial_rows(table)
    ours = causal_estimates(dealt(panel_of(table)), in_detail=False)

    rows["change"] = np.log(rows.eval("probability_next * severity_next / probability / severity"))
    line = smf.ols(f"change ~ discount + {BEFORE} + probability", rows).fit(**clustered(rows))
    std_error = line.bse["discount"]
    assert ours.score_effect.slope == pytest.approx(-line.params["discount"], abs=0.5 * std_error)
    assert ours.score_effect.std_error == pytest.approx(std_error, rel=0.05)

    before = smf.ols(f"discount ~ {BEFORE} + probability + claim_count", rows).exog
    regressors, instruments = (np.c_[rows[x], before] for x in ("probability_next", "discount"))
    theirs = IV2SLS(rows.claim_count_next.to_numpy(), regressors, instruments).fit()
    assert ours.pass_through.wald_ratio == pytest.approx(theirs.params[0], abs=0.25 * theirs.bse[0])
    assert ours.pass_through.std_error == pytest.approx(theirs.bse[0], rel=0.05)
