"""The `reprice` command."""

from typing import Any

from ubi_ray.commands import estimate, optimize
from ubi_ray.commands.results import (
    PlanResult,
    Table,
)
from ubi_ray.commands.steps import learning, loading, planning, risk
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.pricing.feasibility import check_columns
from ubi_ray.runs.run import running

WRITES = (*estimate.WRITES, *optimize.WRITES)


@with_options_in_docstring("reprice")
def reprice(policies: Table, **options: Any) -> PlanResult:
    """Plan each driver's discounts from a policy table, and prove how near optimal the plan is.

    It trains risk models unless the table has its own scores or a `model` is given. It then
    measures the response to any past discounts, and minimises rewards plus expected claims within
    the `budget`. The plan and report.html are written to `out`.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.reprice("demo-run/policies", budget="2%", holdout="20%", out="next")
        >>> offers = result.table("plan")[["driver_id", "discount_1"]]
        >>> result.spend[0] <= result.budget[0]
        True
    """
    with running(settings := resolve("reprice", options), WRITES) as run:
        sources, warm_start = learning.open_sources(run, policies), planning.open_warm_start(run)
        has_discounts = sources.inputs.has("discount") or bool(sources.earlier)
        check_columns(
            settings.spending, settings.rules, sources.inputs.has("segment"), has_discounts
        )
        run.begin(sources.inputs.size)
        planning.start_compiling(run)
        if (drivers := learning.estimated_before(run)) is None:
            table = learning.read_policies(run, sources)
            offer = learning.choose_offer(run, table, sources.model)
            earlier = learning.read_earlier_runs(run, table, sources.earlier)
            scorer = risk.train_or_load(run, table, sources.model)
            scores = risk.score(run, table, scorer)
            risk.keep_features(run, table, scorer)
            histories = learning.build_histories(run, table, scorer, scores, earlier, offer)
            drivers = learning.estimate(run, table, scorer, histories)
        portfolio = loading.load(run, drivers)
        planning.plan(run, portfolio, warm_start)
        return PlanResult.of(finish(run))
