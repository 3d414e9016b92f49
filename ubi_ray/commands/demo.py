"""The `demo` command."""

from dataclasses import replace
from typing import Any

from ubi_ray.commands.reprice import WRITES
from ubi_ray.commands.results import (
    PlanResult,
)
from ubi_ray.commands.steps import learning, loading, planning, risk
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.groups import ColumnOptions
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import Settings, resolve
from ubi_ray.runs.run import Run, running
from ubi_ray.simulation.exports import simulated_history
from ubi_ray.tables import outputs

_PERIODS = 4


@with_options_in_docstring("demo")
def demo(**options: Any) -> PlanResult:
    """Simulate a book with a pilot, evaluate that pilot, and plan on it.

    It runs on two Ray workers unless `workers` or `address` says otherwise. The simulated policy
    table is written to policies/ in `out`, beside all that `evaluate` and `reprice` write.

    Example:
        >>> result = ubi_ray.demo(drivers=3000, workers=0)
        >>> result.summary["drivers"], result.summary["first_period"]
        (3000, 2026)
    """
    settings = _for_the_demo(resolve("demo", options))
    with running(settings, [*WRITES, "policies", "effects.csv"]) as run:
        sources = learning.open_sources(run, _simulate_book(run))
        warm_start = planning.open_warm_start(run)
        run.begin(sources.inputs.size)
        planning.start_compiling(run)
        if (drivers := learning.estimated_before(run)) is None:
            table = learning.read_policies(run, sources)
            scorer = risk.train_or_load(run, table, None)
            scores = risk.score(run, table, scorer)
            risk.keep_features(run, table, scorer)
            histories = learning.build_histories(run, table, scorer, scores, [])
            learning.evaluate(run, table, histories)
            drivers = learning.estimate(run, table, scorer, histories)
        planning.plan(run, loading.load(run, drivers), warm_start)
        return PlanResult.of(finish(run))


def _for_the_demo(settings: Settings) -> Settings:
    """Return the settings with the simulated book's columns named, and two workers by default."""
    by_use = settings.rules.by_segment or settings.spending.segment_budget
    columns = ColumnOptions(
        audit=["Insured.age", "Region"], column={"segment": "Car.use"} if by_use else {}
    )
    cluster = settings.cluster
    if cluster.workers is None and cluster.address is None:
        cluster = replace(cluster, workers=2)
    return replace(settings, columns=columns, cluster=cluster)


def _simulate_book(run: Run) -> str:
    """Write the simulated policy table, unless the run is resumed, and return its path."""
    drivers, folder = run.settings.simulation.drivers, run.results / "policies"
    run.log.assume("The portfolio is simulated, and so is its response to discounts.")
    if not run.resumed:
        with run.log.step("simulate", f"Simulating {drivers:,} drivers over {_PERIODS} years"):
            for number, table in enumerate(simulated_history(drivers, _PERIODS, run.settings.seed)):
                outputs.write_part(folder, number, [table])
    return folder.url
