from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import PlanResult, Table
from ubi_ray.options.groups import RepriceOptions
from ubi_ray.options.settings import settle
from ubi_ray.steps import estimating, rules, solving
from ubi_ray.steps.run import Run, running

WRITES = (*estimating.WRITES, *solving.WRITES)


def reprice(policies: Table, **options: Unpack[RepriceOptions]) -> PlanResult:
    """Train, score, estimate and optimize, as far as the table needs each."""
    with running(settle("reprice", options), WRITES) as run:
        return from_policies_to_plan(run, policies)


def from_policies_to_plan(run: Run, policies: Table) -> PlanResult:
    opening, start = estimating.open_policies(run, policies), solving.earlier_prices(run)
    rules.check_columns(run.settings, opening.inputs.has("segment"), opening.inputs.has("discount"))
    run.begin(opening.inputs.size)
    estimating.estimate(run, opening)
    solving.optimize(run, start)
    return finish(run, PlanResult)
