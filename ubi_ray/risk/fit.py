"""Training, as one function that each worker runs on its own rows, with or without Ray."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.compute import progress
from ubi_ray.compute.arrays import Bools, Floats, Ints, Keys
from ubi_ray.risk import linear, metrics, sampling, terms
from ubi_ray.risk.boosting import Problem, boost, calibrate, held_out_loss
from ubi_ray.risk.losses import Cloglog, Gamma, Loss, OversampledLogistic
from ubi_ray.risk.trained import FOLDS, Design, RiskModel, Target, rows_of
from ubi_ray.risk.workers import own_generator, shared_sample, total

# The linear start has the smooth effects, so the trees are there for interactions. They may be
# deep, but claims are mostly chance, so their leaves are shrunk hard and labels split one by one.
RATE = {
    "max_depth": 6,
    "eta": 0.2,
    "min_child_weight": 5,
    "lambda": 100,
    "subsample": 1,
    "colsample_bynode": 0.5,
    "max_cat_to_onehot": 256,
}
SEVERITY = RATE | {"max_depth": 2, "eta": 0.1, "min_child_weight": 20}
PAPER = {
    "max_depth": 6,
    "eta": 0.1,
    "min_child_weight": 1,
    "lambda": 1,
    "subsample": 1,
    "colsample_bynode": 1,
}

CAP_QUANTILE = (
    0.995  # amounts above this quantile are capped for the fit, and their excess shared by all
)
_KNOT_ROWS = 20_000


class TrainingRows(NamedTuple):
    matrix: Floats
    claimed: Bools
    amounts: Floats  # never negative
    exposure: Floats
    places: Ints  # each row's period, from 0
    drivers: Keys  # a key that is the same on all of a driver's rows
    folds: Ints
    draws: Floats  # uniform, and the same on all of a driver's rows


@dataclass(frozen=True)
class Recipe:
    design: Design
    with_severity: bool
    periods: int = 1
    trials: int = 0
    seed: int = 0


class Trained(NamedTuple):
    model: RiskModel  # at the latest period's level
    levels: Floats  # by period
    metrics: dict[str, Any]  # out of fold


class _Task(NamedTuple):
    """One target, on the rows that it is learnt from."""

    used: Ints
    inputs: Floats
    terms: list[terms.FeatureTerms]  # none in the paper's recipe, which has trees alone
    loss: Loss
    base: float
    settings: dict[str, Any]


def fit(rows: TrainingRows, recipe: Recipe) -> Trained:
    design, paper, claimed = recipe.design, recipe.design.paper_recipe, rows.claimed
    count, claimants, exposure = total([len(claimed), claimed.sum(), rows.exposure.sum()])
    base = float(np.log(-np.log1p(-claimants / count) * count / exposure))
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
    exposure = rows.exposure * np.exp(levels[rows.places] - levels[-1])
    intercept, slope = calibrate(cloglog._replace(exposure=exposure), margins, base)
    rate = replace(rate, intercept=intercept, slope=slope)
    chance = -np.expm1(-rate.mean(margins) * exposure)
    flagged = margins > 0 if paper else chance > 0.5
    report = {"probability": metrics.of_probability(chance, claimed, flagged) | record}
    severity = None
    if recipe.with_severity:
        inputs = design.inputs(rows.matrix, flagged if paper else None)
        with progress.portion(0.8, 1.0):
            severity, report["severity"] = _fit_severity(inputs, task.terms, rows, chance, recipe)
    return Trained(RiskModel(design, rate, severity), levels, report)


def _sampled_rate(rows: TrainingRows, recipe: Recipe, base: float) -> _Task:
    rng = own_generator(recipe.seed)
    chosen = terms.choose(recipe.design.features, shared_sample(rows.matrix, _KNOT_ROWS, rng))
    used, thinning = sampling.sample(rows.claimed, sum(len(each.kinds) for each in chosen), rng)
    loss = Cloglog(rows.claimed[used], rows.exposure[used].astype(np.float32), thinning)
    return _Task(used, rows_of(rows.matrix, used), chosen, loss, base, RATE)


def _period_levels(loss: Cloglog, log_means: Floats, places: Ints, periods: int) -> Floats:
    """How far each period's claim rate is from what the features explain, on a log scale.

    Each is weighted by its credibility, so differences that chance could explain come to nothing.
    A period with no claims on record takes the level of the one before.
    """
    gradient, information = total(
        [np.bincount(places, each, periods) for each in loss.derivatives(log_means)]
    )
    known = np.flatnonzero(information > 0)
    raw = np.log((1 - gradient[known] / information[known]).clip(0.05))
    between_variance = max((information[known] @ raw**2 - len(known)) / information.sum(), 0.0)
    levels = raw * between_variance / (between_variance + 1 / information[known])
    return levels[(np.searchsorted(known, np.arange(periods), side="right") - 1).clip(0)]


def _start(task: _Task, training: Bools) -> linear.Fitted:
    if not task.terms:
        return linear.Fitted([], np.zeros(training.shape, np.float32), np.zeros(1))
    return linear.fit(task.terms, task.inputs, task.loss, task.base, training)


def _learn(task: _Task, rows: TrainingRows, recipe: Recipe) -> tuple[Target, dict[str, Any]]:
    """The folds' models, not yet calibrated, and a record of the fit."""
    settings, record = task.settings | {"seed": recipe.seed}, {}
    problem = Problem.of(recipe.design, task.inputs, task.loss, task.base)
    if recipe.trials:
        from ubi_ray.risk.tuning import TRAIN, stratified_splits, tune

        splits = stratified_splits(rows.drivers, rows.claimed, rows.draws)[task.used]
        margins = _start(task, splits[None] == TRAIN).margins
        settings, record["tuning"] = tune(problem, margins, splits, settings, recipe.trials)
    held_out = rows.folds[task.used] == np.arange(FOLDS)[:, None]
    start = _start(task, ~held_out)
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
) -> tuple[Target, dict[str, Any]]:
    paid, edges = np.flatnonzero(rows.amounts > 0), np.geomspace(1e-9, 1e15, 12_000)
    below = np.cumsum(
        total(np.bincount(np.searchsorted(edges, rows.amounts[paid]), minlength=len(edges) + 1))
    )
    cap = edges[min(np.searchsorted(below, CAP_QUANTILE * below[-1]), len(edges) - 1)]
    loss = Gamma(rows.amounts[paid].clip(max=cap))
    capped, amount, above_cap = total(
        [loss.amounts.sum(), rows.amounts.sum(), (rows.amounts > cap).sum()]
    )
    base = float(np.log(capped / below[-1]))
    settings = PAPER if recipe.design.paper_recipe else SEVERITY
    task = _Task(paid, rows_of(inputs, paid), chosen, loss, base, settings)
    target, record = _learn(task, rows, recipe)
    margins = target.margins(recipe.design, inputs, rows.folds)
    intercept, slope = calibrate(loss, margins[paid], base)
    # One factor brings in what the gamma fit left out: the excess over the cap, and unpaid claims.
    severity = np.exp(intercept + slope * margins)
    scale = amount / total([chance @ severity])[0]
    target = replace(target, intercept=intercept + float(np.log(scale)), slope=slope)
    scores = metrics.of_severity(scale * severity[rows.claimed], rows.amounts[rows.claimed])
    record |= {"cap": cap, "capped_claims": int(above_cap), "rescaled_by": scale}
    return target, scores | record
