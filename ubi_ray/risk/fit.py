"""Training, as one function that each worker runs on its own rows, with or without Ray."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.dynamics import Array
from ubi_ray.risk import metrics
from ubi_ray.risk.boosting import Problem, boost, calibrate
from ubi_ray.risk.losses import Claiming, Gamma, Loss, Oversampled, total
from ubi_ray.risk.model import FOLDS, Design, RiskModel, Target

# Claims are mostly chance, so shallow, heavily regularised trees predict them best.
RATE = {
    "max_depth": 3,
    "eta": 0.08,
    "min_child_weight": 20,
    "lambda": 50,
    "subsample": 0.7,
    "colsample_bynode": 0.4,
}
SEVERITY = RATE | {"max_depth": 2, "eta": 0.05}
PAPER = {
    "max_depth": 6,
    "eta": 0.1,
    "min_child_weight": 1,
    "lambda": 1,
    "subsample": 1,
    "colsample_bynode": 1,
}

TAIL = 0.995  # amounts above this quantile are capped for the fit, and their excess shared by all


class Rows(NamedTuple):
    matrix: Array
    claimed: Array
    amounts: Array  # never negative
    exposure: Array
    places: Array  # each row's period, from 0
    drivers: Array  # a key that is the same on all of a driver's rows
    folds: Array
    draws: Array  # uniform, and the same on all of a driver's rows


@dataclass(frozen=True)
class Recipe:
    design: Design
    with_severity: bool
    periods: int = 1
    trials: int = 0
    seed: int = 0


class Trained(NamedTuple):
    model: RiskModel  # at the latest period's level
    levels: Array  # by period
    metrics: dict[str, Any]  # out of fold


def fit(rows: Rows, recipe: Recipe) -> Trained:
    design, paper, claimed = recipe.design, recipe.design.one_hot, rows.claimed
    count, claimants, exposure = total([len(claimed), claimed.sum(), rows.exposure.sum()])
    claiming = Claiming(np.flatnonzero(claimed), rows.exposure.astype(np.float32))
    base = float(np.log(-np.log1p(-claimants / count) * count / exposure))
    loss: Loss = claiming
    if paper:
        loss = Oversampled(claimed, np.log(rows.exposure), count / claimants - 1)
    problem = Problem.of(design, design.inputs(rows.matrix), loss, 0.0 if paper else base)
    everyone = np.ones(len(claimed), bool)
    boosters, record = _boost(problem, rows, everyone, PAPER if paper else RATE, recipe)
    margins = record.pop("margins")
    intercept, slope = calibrate(claiming, margins, base)
    levels = _period_levels(claiming, intercept + slope * margins, rows.places, recipe.periods)
    exposure = rows.exposure * np.exp(levels[rows.places] - levels[-1])
    rate = Target(boosters, *calibrate(claiming._replace(exposure=exposure), margins, base))
    chance = -np.expm1(-rate.mean(margins) * exposure)
    flagged = margins > 0 if paper else chance > 0.5
    scores = metrics.of_probability(chance, claimed, flagged)
    report = {"probability": scores | record | {"importance": metrics.importance(design, rate)}}
    severity = None
    if recipe.with_severity:
        inputs = design.inputs(rows.matrix, flagged if paper else None)
        severity, report["severity"] = _fit_severity(inputs, rows, chance, recipe)
    return Trained(RiskModel(design, rate, severity), levels, report)


def _period_levels(loss: Claiming, logs: Array, places: Array, periods: int) -> Array:
    """How far each period's claim rate is from what the features explain, on a log scale.

    Each is weighted by its credibility, so differences that chance could explain come to nothing.
    A period with no claims on record takes the level of the one before.
    """
    gradient, weight = total([np.bincount(places, each, periods) for each in loss.slopes(logs)])
    known = np.flatnonzero(weight > 0)
    raw = np.log((1 - gradient[known] / weight[known]).clip(0.05))
    spread = max((weight[known] @ raw**2 - len(known)) / weight.sum(), 0.0)
    levels = raw * spread / (spread + 1 / weight[known])
    return levels[(np.searchsorted(known, np.arange(periods), side="right") - 1).clip(0)]


def _boost(
    problem: Problem, rows: Rows, used: Array, settings: dict[str, Any], recipe: Recipe
) -> tuple[list[Any], dict[str, Any]]:
    """The folds' boosters, and a record that includes the out-of-fold margins of the used rows."""
    settings, record = settings | {"seed": recipe.seed}, {}
    if recipe.trials:
        from ubi_ray.risk.tuning import stratified_splits, tune

        splits = stratified_splits(rows.drivers, rows.claimed, rows.draws)[used]
        settings, record["tuning"] = tune(problem, splits, settings, recipe.trials)
    folds = rows.folds[used]
    found = boost(problem, [(folds != fold, folds == fold) for fold in range(FOLDS)], settings)
    margins = np.choose(folds, found.margins).astype(float)
    trees = found.boosters[0].num_boosted_rounds()
    return found.boosters, record | {"settings": settings, "trees": trees, "margins": margins}


def _fit_severity(
    inputs: Array, rows: Rows, chance: Array, recipe: Recipe
) -> tuple[Target, dict[str, Any]]:
    paid, edges = rows.amounts > 0, np.geomspace(1e-9, 1e15, 12_000)
    below = np.cumsum(
        total(np.bincount(np.searchsorted(edges, rows.amounts[paid]), minlength=len(edges) + 1))
    )
    cap = edges[min(np.searchsorted(below, TAIL * below[-1]), len(edges) - 1)]
    loss = Gamma(rows.amounts[paid].clip(max=cap))
    capped, amount, above_cap = total(
        [loss.amounts.sum(), rows.amounts.sum(), (rows.amounts > cap).sum()]
    )
    base = float(np.log(capped / below[-1]))
    problem = Problem.of(recipe.design, inputs[paid], loss, base)
    boosters, record = _boost(
        problem, rows, paid, PAPER if recipe.design.one_hot else SEVERITY, recipe
    )
    target = Target(boosters, *calibrate(loss, record.pop("margins"), base))
    # One factor brings in what the gamma fit left out: the excess over the cap, and unpaid claims.
    severity = target.mean(target.margins(inputs, rows.folds))
    scale = amount / total([chance @ severity])[0]
    target = Target(boosters, target.intercept + float(np.log(scale)), target.slope)
    scores = metrics.of_severity(scale * severity[rows.claimed], rows.amounts[rows.claimed])
    record |= {"cap": cap, "capped_claims": int(above_cap), "rescaled_by": scale}
    return target, scores | record | {"importance": metrics.importance(recipe.design, target)}
