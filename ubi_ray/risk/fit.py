"""Training of the frequency-severity model, by cross-fitted boosting from a penalised GLM.

Estimand: given a row's features x, its claim rate for a full period, and its severity, which is the
mean amount claimed if it has a claim.

    P(at least one claim) = 1 - exp(-rate(x) * exp(period's level) * exposure)
    expected amount       = P(at least one claim) * severity(x) * exp(period's severity level)

Method: for each target and each fold of drivers, `linear` fits a GLM to the other folds and
`boosting` adds trees. The out-of-fold margins are then calibrated. The rate has a binomial loss
with a complementary log-log link, on a case-control sample. Severity has a gamma loss with a log
link, on capped amounts, and is rescaled so that expected amounts add up to the actual total. The
paper's recipe has trees alone, and an oversampled logistic loss for the rate. Severity's levels
follow a trend, by `trend`, and the model is left at the latest period's levels.

Assumptions: the claim rate is steady within a period, and a period's levels move every driver's
rate by one factor and their severity by another. Severity does not depend on exposure. Amounts
above the cap, and claims that paid nothing, change every driver's severity by the same factor.

Every worker runs `fit` on its own rows, with or without Ray, and all end with the same model. It is
the same to the last bit however the groups of rows are dealt: samples follow from each row's own
draws, `binning` fixes the trees' bins, and `workers` adds up exactly.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Bools, Floats, Ints, Keys
from ubi_ray.risk import linear, metrics, sampling, terms, trend
from ubi_ray.risk.boosting import Problem, boost, calibrate, held_out_loss
from ubi_ray.risk.losses import Cloglog, Gamma, Loss, OversampledLogistic
from ubi_ray.risk.trained import FOLDS, Design, RiskModel, Target, rows_of
from ubi_ray.risk.workers import shared_sample, sum_over_rows, sums_by_group, total

# The linear start has the smooth effects, so the trees are there for interactions. They may be
# deep, but claims are mostly chance, so their leaves are shrunk hard and labels split one by one.
# The defaults were chosen with the real portfolios of docs/benchmarks.md in view, so the losses
# there are no independent test of them. `--tune` searches for others.
RATE = {
    "max_depth": 6,
    "eta": 0.2,
    "min_child_weight": 5,
    "lambda": 100,
    "subsample": 1,
    "colsample_bynode": 0.5,
    "max_cat_to_onehot": 256,
}
# Amounts are few and noisy, so their trees are shallower, learn more slowly and have larger leaves.
SEVERITY = RATE | {"max_depth": 2, "eta": 0.1, "min_child_weight": 20}
# The paper tunes its settings. These are XGBoost's defaults, but for a learning rate of 0.1 in
# place of 0.3, which is a judgement.
PAPER = {
    "max_depth": 6,
    "eta": 0.1,
    "min_child_weight": 1,
    "lambda": 1,
    "subsample": 1,
    "colsample_bynode": 1,
}

# Amounts above this quantile are capped for the fit, and their excess is shared by all. It is a
# judgement: one huge claim then cannot set its segment's severity, and 199 in 200 are left alone.
CAP_QUANTILE = 0.995
# The rows from which knots and common labels are chosen. It is a judgement: about 14 of them lie
# beyond each outer knot, which is enough to place it.
_KNOT_ROWS = 20_000


class TrainingRows(NamedTuple):
    """One worker's rows. A field has shape (rows,), unless it says otherwise."""

    matrix: Floats  # (rows, features), with labels as codes and NaN for missing values
    claimed: Bools  # whether the row has at least one claim
    amounts: Floats  # the row's total claim amount, which is never negative
    exposure: Floats  # time on cover, in periods
    places: Ints  # the index of the row's period, from 0
    drivers: Keys  # a key that is the same on all of a driver's rows
    folds: Ints  # the fold that holds the row out, the same on all of a driver's rows
    draws: Floats  # uniform, and the same on all of a driver's rows; they split rows for tuning
    row_draws: Floats  # (rows, 2): uniform; the first samples the table, the second that sample
    groups: Ints  # a group's rows are together, on one worker, and always in the same order

    @classmethod
    def joined(cls, parts: list["TrainingRows"], width: int) -> "TrainingRows":
        """Return the `parts`, each of `width` features, end to end. There may be none.

        The list is emptied as it is copied, so that the features are never held twice.
        """
        floats, ints = np.empty(0), np.empty(0, np.int8)
        flags, keys = ints.astype(bool), ints.astype(np.uint64)
        blanks = flags, floats, floats, ints, keys, ints, floats, np.empty((0, 2)), ints
        fields = [
            np.concatenate(each) for each in zip(blanks, *(p[1:] for p in parts), strict=True)
        ]
        matrix = np.empty((end := len(fields[0]), width), np.float32, order="F")
        while parts:
            last = parts.pop().matrix
            matrix[end - len(last) : end], end = last, end - len(last)
        return cls(matrix, *fields)


@dataclass(frozen=True)
class Recipe:
    """The choices that say what to train, which are the same on every worker."""

    design: Design  # the features, and whether to follow the paper's recipe
    with_severity: bool  # whether to model severity as well as the claim rate
    periods: int = 1  # how many the table has
    trials: int = 0  # of Optuna's search for each target; 0 keeps the default settings
    seed: int = 0  # of the samples, the trees and the search


class Trained(NamedTuple):
    """The result of training: the model, the periods' levels and the metrics."""

    model: RiskModel  # at the latest period's level
    # (2, periods): the log of each period's claim rate, and of its severity, over what the features
    # explain. Severity's are 0 if it was not modelled.
    levels: Floats
    metrics: dict[str, Any]  # out of fold, by target, as `metrics.json` holds them


class _Task(NamedTuple):
    """One target's learning problem, on the rows that it is learnt from."""

    used: Ints  # the indices of those rows among this worker's
    inputs: Floats  # (used rows, columns)
    terms: list[terms.FeatureTerms]  # none in the paper's recipe, which has trees alone
    loss: Loss  # which holds the used rows' outcomes
    base: float  # a row's log mean is this plus its margin
    settings: dict[str, Any]  # XGBoost's, before any tuning


def fit(rows: TrainingRows, recipe: Recipe) -> Trained:
    """Return the calibrated risk model of all workers' rows, with its levels and metrics.

    `rows` are this worker's own. Every worker must call this at once, with the same recipe.
    """
    design, paper, claimed = recipe.design, recipe.design.paper_recipe, rows.claimed
    count, claimants = total([len(claimed), claimed.sum()])
    base = float(np.log(-np.log1p(-claimants / count) * count / sum_over_rows(rows.exposure)))
    inputs, cloglog = design.inputs(rows.matrix), Cloglog(claimed, rows.exposure)
    if paper:
        repeated = OversampledLogistic(claimed, np.log(rows.exposure), count / claimants - 1)
        task = _Task(np.arange(len(claimed)), inputs, [], repeated, 0.0, PAPER)
    else:
        task = _sampled_rate(rows, recipe, base)
    with progress.portion(0.0, 0.8):  # severity has few rows
        rate, record = _learn(task, rows, recipe)
    margins = rate.margins(design, inputs, rows.folds)
    intercept, slope = calibrate(cloglog, margins, base)
    levels = _period_levels(cloglog, intercept + slope * margins, rows.places, recipe.periods)
    # With the levels folded into the exposure, calibrating again puts the model at the latest one.
    exposure = rows.exposure * np.exp(levels[rows.places] - levels[-1])
    intercept, slope = calibrate(cloglog._replace(exposure=exposure), margins, intercept, slope)
    rate = replace(rate, intercept=intercept, slope=slope)
    chance = -np.expm1(-rate.mean(margins) * exposure)
    flagged = margins > 0 if paper else chance > 0.5
    report = {"probability": metrics.of_probability(chance, claimed, flagged) | record}
    severity, severity_levels = None, np.zeros_like(levels)
    if recipe.with_severity:
        inputs = design.inputs(rows.matrix, flagged if paper else None)
        with progress.portion(0.8, 1.0):
            severity, severity_levels, report["severity"] = _fit_severity(
                inputs, task.terms, rows, chance, recipe
            )
    return Trained(RiskModel(design, rate, severity), np.array([levels, severity_levels]), report)


def _sampled_rate(rows: TrainingRows, recipe: Recipe, base: float) -> _Task:
    """Return the task of learning the claim rate from a case-control sample of the rows.

    It also chooses the linear model's terms. `base` is the log of the overall claim rate.
    """
    draws = rows.row_draws[:, 0]
    chosen = terms.choose(recipe.design.features, shared_sample(rows.matrix, _KNOT_ROWS, draws))
    used, thinning = sampling.sample(rows.claimed, sum(len(each.kinds) for each in chosen), draws)
    loss = Cloglog(rows.claimed[used], rows.exposure[used].astype(np.float32), thinning)
    return _Task(used, rows_of(rows.matrix, used), chosen, loss, base, RATE)


def _period_levels(loss: Cloglog, log_means: Floats, places: Ints, periods: int) -> Floats:
    """Return each period's credibility-weighted log claim level, with shape (periods,).

    `log_means` are the rows' log claim rates from their features alone, and `places` their periods'
    indices. A raw level is about the log of actual over expected claimants. It is shrunk towards 0
    by the Bühlmann credibility factor v / (v + 1 / information), where v is a moment estimate of
    the variance between periods. A period with no training rows takes the level of the last one
    before it that has some, or else of the first that has.
    """
    gradient, information = sums_by_group(places, periods, *loss.derivatives(log_means))
    known = np.flatnonzero(information > 0)
    # The floor keeps the level finite in a period where nobody claimed.
    raw = np.log((1 - gradient[known] / information[known]).clip(0.05))
    between_variance = max((information[known] @ raw**2 - len(known)) / information.sum(), 0.0)
    levels = raw * between_variance / (between_variance + 1 / information[known])
    return levels[(np.searchsorted(known, np.arange(periods), side="right") - 1).clip(0)]


def _start(task: _Task, rows: TrainingRows, training: Bools) -> linear.Fitted:
    """Return the linear models from which the trees start, one for each training mask.

    `training` has shape (models, used rows). A task with no terms gets no models and margins of 0.
    """
    if not task.terms:
        return linear.Fitted([], np.zeros(training.shape, np.float32), np.zeros(1))
    return linear.fit(
        task.terms, task.inputs, task.loss, task.base, training, rows.groups[task.used]
    )


def _learn(task: _Task, rows: TrainingRows, recipe: Recipe) -> tuple[Target, dict[str, Any]]:
    """Return one target's cross-fitted model, not yet calibrated, and a record of the fit.

    The record has the settings, the numbers of trees and rows, the features' importance, and the
    result of tuning if the recipe asks for that.
    """
    settings, record = task.settings | {"seed": recipe.seed}, {}
    draws = rows.row_draws[task.used, 1]
    problem = Problem.of(recipe.design, task.inputs, task.loss, task.base, draws)
    if recipe.trials:
        from ubi_ray.risk.tuning import TRAIN, stratified_splits, tune

        splits = stratified_splits(rows.drivers, rows.claimed, rows.draws)[task.used]
        margins = _start(task, rows, splits[None] == TRAIN).margins
        settings, record["tuning"] = tune(problem, margins, splits, settings, recipe.trials)
    held_out = rows.folds[task.used] == np.arange(FOLDS)[:, None]
    start = _start(task, rows, ~held_out)
    found = boost(problem, start.margins, ~held_out, held_out, settings)
    losses = [held_out_loss(problem, m, held_out) for m in (0 * start.margins, start.margins)]
    sums_of_squares = np.resize(start.sums_of_squares, len(recipe.design.features))
    return Target(found.boosters, start.models, task.base, 1.0), record | {
        "settings": settings,
        "trees": found.boosters[0].num_boosted_rounds(),
        "rows_fitted": int(total([len(task.used)])[0]),
        "importance": metrics.importance(
            recipe.design, sums_of_squares, found.boosters, [*losses, found.loss]
        ),
    }


def _fit_severity(
    inputs: Floats,
    chosen: list[terms.FeatureTerms],
    rows: TrainingRows,
    chance: Floats,
    recipe: Recipe,
) -> tuple[Target, Floats, dict[str, Any]]:
    """Return the calibrated severity model, its periods' log levels, and its metrics and record.

    The model learns from rows with an amount above 0, capped at `CAP_QUANTILE`. `inputs` covers all
    of this worker's rows, and `chosen` holds the linear model's terms. `chance` is each row's
    probability of a claim within its exposure: severity is rescaled so that the sum of `chance`
    times severity equals the total amount claimed, in the periods whose amounts are on record.
    """
    # No worker has all the amounts, so the quantile comes from a histogram with bins 0.5% wide.
    paid, edges = np.flatnonzero(rows.amounts > 0), np.geomspace(1e-9, 1e15, 12_000)
    below = np.cumsum(
        total(np.bincount(np.searchsorted(edges, rows.amounts[paid]), minlength=len(edges) + 1))
    )
    cap = edges[min(np.searchsorted(below, CAP_QUANTILE * below[-1]), len(edges) - 1)]
    loss = Gamma(rows.amounts[paid].clip(max=cap))
    capped, above_cap = sum_over_rows(loss.amounts), total([(rows.amounts > cap).sum()])[0]
    base = float(np.log(capped / below[-1]))
    settings = PAPER if recipe.design.paper_recipe else SEVERITY
    task = _Task(paid, rows_of(inputs, paid), chosen, loss, base, settings)
    target, record = _learn(task, rows, recipe)
    margins = target.margins(recipe.design, inputs, rows.folds)
    intercept, slope = calibrate(loss, margins[paid], base)
    severity, claimed = np.exp(intercept + slope * margins), rows.claimed
    by_claimant = trend.amount_terms(rows.amounts[claimed] / severity[claimed])
    sums = sums_by_group(rows.places[claimed], recipe.periods, *by_claimant)
    measured = trend.severity_levels(sums)
    levels, first_low = trend.credible_levels(measured)
    levels -= np.average(levels[measured.known], weights=sums[0, measured.known])
    severity *= np.exp(levels[rows.places])
    # One factor brings in what the gamma fit left out: the excess over the cap, and unpaid claims.
    still_to_come = np.isnan(measured.values) & (sums[0] >= trend.LEAST_CLAIMANTS)
    on_record = ~still_to_come[rows.places]
    amount, expected = (sum_over_rows(x * on_record) for x in (rows.amounts, chance * severity))
    scale = amount / expected
    target = replace(target, intercept=intercept + float(np.log(scale) + levels[-1]), slope=slope)
    scores = metrics.of_severity(scale * severity[rows.claimed], rows.amounts[rows.claimed])
    record |= {"cap": cap, "capped_claims": int(above_cap), "rescaled_by": scale}
    record["low_periods"] = [] if first_low is None else list(range(first_low, recipe.periods))
    record["periods_without_amounts"] = np.flatnonzero(still_to_come).tolist()
    return target, levels, scores | record
