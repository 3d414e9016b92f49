"""The runs of stages that several commands share."""

import logging
from typing import Any, NamedTuple

from ubi_ray.errors import InputError
from ubi_ray.report.terminal import how_it_was_read
from ubi_ray.risk.fit import Recipe
from ubi_ray.risk.trained import Feature
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.run import Run
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages import scoring, training
from ubi_ray.stages.arranging import arrange
from ubi_ray.stages.encoding import encode
from ubi_ray.stages.estimating.drivers import nothing_to_learn
from ubi_ray.stages.reading.checking import read_policies
from ubi_ray.stages.reading.opening import Inputs, open_inputs
from ubi_ray.stages.recalling import open_earlier, recall
from ubi_ray.stages.records import Encoded, Histories, PolicyTable, Scores
from ubi_ray.tables.storage import Location

ESTIMATE_WRITES = ("model", "scores", "features", "drivers")


def read(run: Run, inputs: Inputs, priced: bool) -> PolicyTable:
    table = read_policies(run, inputs, priced)
    run.record(table.as_read)
    logging.getLogger("ubi_ray").info(how_it_was_read(table.as_read))
    return table


def given_model(run: Run, rewritten: bool) -> StoredModel:
    """The model of `--model`, which may lie in `--out` if it is to be `rewritten` there."""
    model = StoredModel.at(run.locate(run.settings.model))
    run.folder.protect([model.folder / "model.json"], ["model"] if rewritten else [])
    run.inputs.append(model.as_input())
    return model


def new_model(
    run: Run, table: PolicyTable, recipe: Recipe, folder: Location
) -> tuple[Encoded, StoredModel]:
    encoded = encode(run, table, recipe.design.features, "driver_id" in table.layout, folder)
    return encoded, training.train(run, table, recipe, encoded, folder)


class Sources(NamedTuple):
    inputs: Inputs
    model: StoredModel | None
    earlier: list[StoredRun]


def open_for_pricing(run: Run, policies: Any) -> Sources:
    """With the checks that need only a header."""
    settings, inputs = run.settings, open_inputs(run, policies, scores_suffice=True)
    if not inputs.has("premium") and settings.premium is None:
        raise InputError(
            f"{inputs.name}: has no 'premium' column. Name yours with --column premium=NAME, "
            "or give one for all with --premium X."
        )
    if not (inputs.has("discount") or settings.after or settings.assume_response):
        raise nothing_to_learn(inputs.name)
    model = given_model(run, rewritten=True) if settings.model else None
    if model or not inputs.has_own_scores(settings):
        inputs = inputs.for_model(model)
    return Sources(inputs, model, open_earlier(run))


def histories_of(run: Run, sources: Sources) -> tuple[PolicyTable, Histories]:
    table = read(run, sources.inputs, priced=True)
    if not (table.tally.discounts_followed or sources.earlier or run.settings.assume_response):
        raise nothing_to_learn(table.name)
    earlier = recall(run, table, sources.earlier)
    scores, features, model = scored(run, table, sources.model)
    if model:
        scoring.keep_features(run, table, model)
    return table, arrange(run, table, scores, features, earlier)


def scored(
    run: Run, table: PolicyTable, model: StoredModel | None
) -> tuple[Scores, tuple[Feature, ...], StoredModel | None]:
    """By the table's own columns, the given model, or a new one."""
    folder = run.results / "model"
    if table.own_scores:
        harsh = run.settings.harsh if table.features else ()
        return scoring.own_scores(run, table), training.features_of(table, harsh), None
    if model:
        model = model.copy_to(folder)
        encoded = encode(run, table, model.design.features, model.by_id, None)
    else:
        needs_severity = run.settings.severity is None and "severity" not in table.layout
        recipe = training.recipe_for(run, table, needs_severity)
        encoded, model = new_model(run, table, recipe, folder)
    return scoring.score(run, table, encoded, model), model.design.features, model
