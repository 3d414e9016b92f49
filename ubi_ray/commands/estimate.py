from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import EstimateOptions
from ubi_ray.options.settings import settle
from ubi_ray.steps import estimating
from ubi_ray.steps.run import running


def estimate(policies: Table, **options: Unpack[EstimateOptions]) -> Result:
    """Estimate each driver's risk and response to discounts, as a table for `optimize`."""
    with running(settle("estimate", options), estimating.WRITES) as run:
        opening = estimating.open_policies(run, policies)
        run.begin(opening.inputs.size)
        estimating.estimate(run, opening)
        return finish(run, Result, with_report=False)
