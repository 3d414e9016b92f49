"""The `score` command."""

from typing import Any

from ubi_ray.commands.results import (
    Result,
    Table,
)
from ubi_ray.commands.steps import reading, risk
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import running


@with_options_in_docstring("score")
def score(policies: Table, **options: Any) -> Result:
    """Give every row a claim probability and a severity, from a trained `model`.

    Drivers who trained the model are scored out of fold.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.score("demo-run/policies", model="demo-run", out="scored")
        >>> list(result.table("scores"))
        ['driver_id', 'period', 'probability', 'severity']
    """
    with running(resolve("score", options), ["scores"]) as run:
        model = risk.open_model(run, rewritten=False)
        inputs = reading.open_policies(run, policies).for_model(model)
        run.begin(inputs.size)
        table = reading.read_policies(run, inputs, priced=False)
        scorer = risk.load(run, table, model, run.scratch / "model")
        risk.score(run, table, scorer, own_first=False)
        return finish(run, with_report=False)
