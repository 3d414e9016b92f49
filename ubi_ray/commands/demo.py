from dataclasses import replace
from typing import Unpack

from ubi_ray.commands import chains
from ubi_ray.commands.finishing import finish
from ubi_ray.commands.reprice import WRITES
from ubi_ray.commands.results import PlanResult
from ubi_ray.options.groups import DemoOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs.run import Run, running
from ubi_ray.simulation.exports import simulated_history
from ubi_ray.stages.estimating.drivers import estimate
from ubi_ray.stages.evaluating import evaluate
from ubi_ray.stages.planning import compiling
from ubi_ray.stages.planning.loading import load
from ubi_ray.stages.planning.plan import earlier_prices, plan
from ubi_ray.tables import outputs

_PERIODS = 4


def demo(**options: Unpack[DemoOptions]) -> PlanResult:
    """Evaluate a simulated book's pilot and plan on it, by default on two Ray workers."""
    settings = settle("demo", options)
    by_use = settings.by_segment or settings.segment_budget
    settings = replace(
        settings,
        audit=["Insured.age", "Region"],
        column={"segment": "Car.use"} if by_use else {},
        workers=2 if settings.workers is None and settings.address is None else settings.workers,
    )
    with running(settings, [*WRITES, "policies", "effects.csv"]) as run:
        run.assume("The portfolio is simulated, and so is its response to discounts.")
        sources, start = chains.open_for_pricing(run, _book(run)), earlier_prices(run)
        compiled = compiling.in_background(run)
        run.begin(sources.inputs.size)
        if run.needs("estimate"):
            table, histories = chains.histories_of(run, sources)
            evaluate(run, table, histories)
            estimate(run, table, histories)
        plan(run, load(run, run.results / "drivers", compiled), start)
        return PlanResult.of(finish(run))


def _book(run: Run) -> str:
    settings, folder = run.settings, run.results / "policies"
    if not run.resumed:
        with run.step("simulate", f"Simulating {settings.drivers:,} drivers over {_PERIODS} years"):
            tables = simulated_history(settings.drivers, _PERIODS, settings.seed)
            for number, table in enumerate(tables):
                outputs.write_part(folder, number, [table])
    return folder.url
