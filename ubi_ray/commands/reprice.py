from typing import Unpack

from ubi_ray.commands import chains, optimize
from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import PlanResult, Table
from ubi_ray.options.groups import RepriceOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs import rules
from ubi_ray.runs.run import running
from ubi_ray.stages.estimating.drivers import estimate
from ubi_ray.stages.planning import compiling
from ubi_ray.stages.planning.loading import load
from ubi_ray.stages.planning.plan import earlier_prices, plan

WRITES = (*chains.ESTIMATE_WRITES, *optimize.WRITES)


def reprice(policies: Table, **options: Unpack[RepriceOptions]) -> PlanResult:
    """Train, score, estimate and optimize, as far as the table needs each."""
    with running(settle("reprice", options), WRITES) as run:
        sources, start = chains.open_for_pricing(run, policies), earlier_prices(run)
        with_discounts = sources.inputs.has("discount") or bool(sources.earlier)
        rules.check_columns(run.settings, sources.inputs.has("segment"), with_discounts)
        compiled = compiling.in_background(run)
        run.begin(sources.inputs.size)
        if run.needs("estimate"):
            estimate(run, *chains.histories_of(run, sources))
        plan(run, load(run, run.results / "drivers", compiled), start)
        return PlanResult.of(finish(run))
