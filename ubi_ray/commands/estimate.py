"""The `estimate` command."""

from typing import Any

from ubi_ray.commands.results import (
    Result,
    Table,
)
from ubi_ray.commands.steps import learning, risk
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import running

WRITES = ("model", "scores", "features", "drivers")


@with_options_in_docstring("estimate")
def estimate(policies: Table, **options: Any) -> Result:
    """Estimate each driver's risk and response to discounts, as a drivers table for `optimize`.

    This is the first half of `reprice`. The table is written to drivers/ in `out`.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.estimate("demo-run/policies", model="demo-run", out="estimated")
        >>> "probability_response" in result.table("drivers")
        True
    """
    with running(resolve("estimate", options), WRITES) as run:
        sources = learning.open_sources(run, policies)
        run.begin(sources.inputs.size)
        if run.needs("estimate"):
            table = learning.read_policies(run, sources)
            offer = learning.choose_offer(run, table, sources.model)
            earlier = learning.read_earlier_runs(run, table, sources.earlier)
            scorer = risk.train_or_load(run, table, sources.model)
            scores = risk.score(run, table, scorer)
            risk.keep_features(run, table, scorer)
            histories = learning.build_histories(run, table, scorer, scores, earlier, offer)
            learning.estimate(run, table, scorer, histories)
        return finish(run, with_report=False)
