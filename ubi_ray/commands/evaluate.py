from dataclasses import replace
from typing import Unpack

from ubi_ray.commands import chains
from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import EvaluationResult, Table
from ubi_ray.options.groups import EvaluateOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs.run import running
from ubi_ray.stages import evaluating
from ubi_ray.stages.arranging import arrange
from ubi_ray.stages.reading.opening import open_inputs
from ubi_ray.stages.recalling import open_earlier, recall
from ubi_ray.stages.training import features_of

_ENOUGH_TO_SCORE = 50  # paid claims. A model of fewer would add only noise.


def evaluate(policies: Table, **options: Unpack[EvaluateOptions]) -> EvaluationResult:
    """Measure what random discounts did to claims, scores, harsh events and lapses."""
    writes = ["model", "scores", "effects.csv", "report.html"]
    with running(settings := settle("evaluate", options), writes) as run:
        inputs, stored = open_inputs(run, policies, scores_suffice=True), open_earlier(run)
        if not (stored or (inputs.has("trial") and inputs.has("discount"))):
            raise evaluating.no_trial(inputs.name, "it lacks a 'trial' or a 'discount' column")
        model = chains.given_model(run, rewritten=True) if settings.model else None
        run.begin(inputs.size)
        inputs = inputs.for_model(model) if model else replace(inputs, lenient=True)
        table = chains.read(run, inputs, priced=False)
        earlier, tally = recall(run, table, stored), table.tally
        costed = tally.paid if settings.severity is None else tally.claimants
        trainable = (
            table.features and min(costed, tally.usable - tally.claimants) >= _ENOUGH_TO_SCORE
        )
        scores, features = None, features_of(table, settings.harsh)
        if table.own_scores or model or trainable:
            scores, features, _ = chains.scored(run, table, model)
        evaluating.evaluate(run, table, arrange(run, table, scores, features, earlier))
        return EvaluationResult.of(finish(run))
