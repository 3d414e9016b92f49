"""The `train` command."""

from typing import Any

from ubi_ray.commands.results import (
    Result,
    Table,
)
from ubi_ray.commands.steps import reading, risk
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs import model_folder
from ubi_ray.runs.run import running


@with_options_in_docstring("train")
def train(policies: Table, **options: Any) -> Result:
    """Train models of claim probability and severity. `out` becomes a model folder.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.train("demo-run/policies", out="model")
        >>> fit = result.summary["model"]["probability"]
        >>> fit["log_loss"] < fit["constant_log_loss"]
        True
    """
    with running(resolve("train", options), [*model_folder.ENTRIES, "report.html"]) as run:
        inputs = reading.open_policies(run, policies).for_model(None)
        run.begin(inputs.size)
        table = reading.read_policies(run, inputs, priced=False)
        recipe = risk.choose_recipe(run, table, needs_severity=False)
        risk.train(run, table, recipe, run.results)
        if not recipe.with_severity:
            run.log.notice(
                "Severity was not modelled, so scoring with this model needs --severity X."
            )
        return finish(run)
