from typing import Unpack

from ubi_ray.commands import chains
from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import EstimateOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs.run import running
from ubi_ray.stages.estimating import drivers


def estimate(policies: Table, **options: Unpack[EstimateOptions]) -> Result:
    """Estimate each driver's risk and response to discounts, as a table for `optimize`."""
    with running(settle("estimate", options), chains.ESTIMATE_WRITES) as run:
        sources = chains.open_for_pricing(run, policies)
        run.begin(sources.inputs.size)
        if run.needs("estimate"):
            drivers.estimate(run, *chains.histories_of(run, sources))
        return finish(run, with_report=False)
