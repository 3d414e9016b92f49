"""The steps that train or load the risk models, and score the policies."""

from functools import partial
from typing import NamedTuple

import pyarrow as pa

from ubi_ray.compute.arrays import Bools
from ubi_ray.errors import InputError
from ubi_ray.risk.fit import Recipe
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.run import Run
from ubi_ray.stages import scoring, training
from ubi_ray.stages.encoding import encode
from ubi_ray.stages.records import Encoded, PolicyTable, Scores
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.storage import Location


class Scorer(NamedTuple):
    """A model, and the policies encoded with its features."""

    model: StoredModel
    encoded: Encoded


def open_model(run: Run, rewritten: bool) -> StoredModel:
    """Open the model of `--model`, which may lie in `--out` if it is to be `rewritten` there."""
    model = StoredModel.at(run.locate(run.settings.risk.model))
    run.folder.protect([model.folder / "model.json"], ["model"] if rewritten else [])
    run.inputs.append(model.as_input())
    return model


def choose_recipe(run: Run, table: PolicyTable, needs_severity: bool) -> Recipe:
    """Return what to train. Too few claim amounts is an error only if the run `needs_severity`."""
    options = run.settings.only(training.TrainingOptions)
    return training.recipe_for(run.log, table, options, needs_severity)


def train(run: Run, table: PolicyTable, recipe: Recipe, folder: Location) -> Scorer:
    """Encode the policies and train a model into `folder`, unless that was done before a resume."""
    features, by_id = recipe.design.features, "driver_id" in table.layout
    encoded = encode(run.workspace, run.log, table, features, by_id, folder)
    if not run.needs("train"):
        return Scorer(StoredModel.at(folder), encoded)
    model, fit = training.train(run.workspace, run.log, table, recipe, encoded, folder)
    run.finished("train", fit)
    return Scorer(model, encoded)


def load(run: Run, table: PolicyTable, model: StoredModel, folder: Location) -> Scorer:
    """Copy a given model into `folder`, where every worker can read it, and encode the policies."""
    model = model.for_table(table.policies.moments)
    encoded = encode(run.workspace, run.log, table, model.design.features, model.by_id, None)
    return Scorer(model.copy_to(folder), encoded)


def train_or_load(run: Run, table: PolicyTable, given: StoredModel | None) -> Scorer | None:
    """Return the `given` model or a new one, in model/, or None if the table has its own scores."""
    if table.own_scores:
        if given:
            run.log.notice("--model was not used, because the table has its own scores.")
        return None
    if given:
        return load(run, table, given, run.results / "model")
    needs_severity = run.settings.columns.severity is None and "severity" not in table.layout
    return train(run, table, choose_recipe(run, table, needs_severity), run.results / "model")


def score(run: Run, table: PolicyTable, scorer: Scorer | None, own_first: bool = True) -> Scores:
    """Write scores/ from a model, or with None from the table's own columns.

    With `own_first`, a column of scores in the table takes the place of the model's.
    """
    severity, folder = run.settings.columns.severity, run.results / "scores"
    run.order.note(run.workspace, table.policies.staged, partial(_rows_and_latest, table.policies))
    if scorer is None:
        return scoring.write_own_scores(run.workspace, run.log, table, severity, folder)
    model, encoded = scorer
    if not (
        model.has_severity or severity is not None or (own_first and "severity" in table.layout)
    ):
        raise InputError(
            f"--model {run.settings.risk.model}: was trained without amounts. Give --severity X."
        )
    scores = Scores(run.folder.work / "scored", severity, own_first)
    if run.needs("score"):
        calibration = scoring.score(run.workspace, run.log, table, encoded, model, scores, folder)
        run.finished("score", calibration)
    return scores


def _rows_and_latest(policies: Policies, bucket: int) -> tuple[pa.Table, Bools]:
    """Return a bucket's rows, and which of them are priced."""
    rows = policies.rows(bucket)
    return rows.table, rows.priced


def keep_features(run: Run, table: PolicyTable, scorer: Scorer | None) -> None:
    """Write features/ for `explain`, if a model scored the table."""
    if scorer:
        scoring.keep_features(run.workspace, table, scorer.model, run.results / "features")
