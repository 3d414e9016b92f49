from typing import Unpack

from ubi_ray.commands.reprice import WRITES, from_policies_to_plan
from ubi_ray.commands.results import PlanResult
from ubi_ray.options.groups import DemoOptions
from ubi_ray.options.settings import settle
from ubi_ray.simulation.history import simulated_history
from ubi_ray.steps.run import running
from ubi_ray.tables import results

_PERIODS = 4


def demo(**options: Unpack[DemoOptions]) -> PlanResult:
    """Reprice a built-in simulated portfolio, on two Ray workers unless told otherwise."""
    settings = settle("demo", options)
    settings.audit = ["Insured.age", "Region"]
    settings.column = (
        {"segment": "Car.use"} if settings.by_segment or settings.segment_budget else {}
    )
    if settings.workers is None and settings.address is None:
        settings.workers = 2
    with running(settings, [*WRITES, "policies"]) as run:
        run.assume("The portfolio is simulated, and so is its response to discounts.")
        folder = run.results / "policies"
        if not run.resumed:
            with run.step(
                "simulate", f"Simulating {settings.drivers:,} drivers over {_PERIODS} years"
            ):
                for number, table in enumerate(
                    simulated_history(settings.drivers, _PERIODS, settings.seed)
                ):
                    results.write_part(folder, number, [table])
        return from_policies_to_plan(run, folder.url)
