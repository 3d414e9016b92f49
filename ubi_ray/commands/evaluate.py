"""The `evaluate` command."""

from dataclasses import replace
from typing import Any

from ubi_ray.commands.results import (
    EvaluationResult,
    Table,
)
from ubi_ray.commands.steps import learning, reading, risk
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import running
from ubi_ray.stages.evaluating import no_trial
from ubi_ray.stages.records import PolicyTable
from ubi_ray.stages.training import features_of

_ENOUGH_TO_SCORE = 50  # paid claims. A model of fewer would add only noise.


@with_options_in_docstring("evaluate")
def evaluate(policies: Table, **options: Any) -> EvaluationResult:
    """Measure what random discounts did to claims, scores, harsh events and lapses.

    The trials are the pilots and holdouts of the runs in `after`, and any that the table labels in
    a `trial` column. Each effect is by intention to treat, as a total over the treated drivers.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.evaluate("demo-run/policies", model="demo-run", out="verdict")
        >>> effects = result.table("effects").query("period == 'all'").set_index("outcome")
        >>> bool(effects.loc["scores", "high"] < 0)
        True
    """
    writes = ["model", "scores", "effects.csv", "report.html"]
    with running(settings := resolve("evaluate", options), writes) as run:
        inputs = reading.open_policies(run, policies, scores_suffice=True)
        stored = learning.open_earlier_runs(run)
        if not (stored or (inputs.has("trial") and inputs.has("discount"))):
            raise no_trial(inputs.name, "it lacks a 'trial' or a 'discount' column")
        model = risk.open_model(run, rewritten=True) if settings.risk.model else None
        run.begin(inputs.size)
        inputs = inputs.for_model(model) if model else replace(inputs, lenient=True)
        table = reading.read_policies(run, inputs, priced=False)
        earlier = learning.read_earlier_runs(run, table, stored)
        features_of(table, settings.features.harsh)  # which refuses a --harsh that is no feature
        scorer, scores = None, None
        if table.own_scores or model or _can_train(table, settings.columns.severity):
            scorer = risk.train_or_load(run, table, model)
            scores = risk.score(run, table, scorer)
        histories = learning.build_histories(run, table, scorer, scores, earlier)
        learning.evaluate(run, table, histories)
        return EvaluationResult.of(finish(run))


def _can_train(table: PolicyTable, severity: float | None) -> bool:
    """Return whether the table has features, and enough rows with and without a claim, to score."""
    tally = table.tally
    costed = tally.paid if severity is None else tally.claimants
    return bool(table.features) and min(costed, tally.usable - tally.claimants) >= _ENOUGH_TO_SCORE
