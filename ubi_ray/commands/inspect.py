from dataclasses import asdict, replace
from typing import Unpack

from ubi_ray.commands.results import Inspection, Table
from ubi_ray.options.groups import InspectOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs.job import passing
from ubi_ray.stages.reading.checking import read_policies
from ubi_ray.stages.reading.opening import open_inputs


def inspect(policies: Table, **options: Unpack[InspectOptions]) -> Inspection:
    """Say how `reprice` would read a policy table. Nothing is trained or kept."""
    with passing(replace(settle("inspect", options), workers=0)) as job:
        inputs = open_inputs(job, policies, scores_suffice=True)
        job.start(inputs.size, [])
        found = read_policies(job, inputs, priced=True).as_read
    return Inspection(found.roles, found.features, **asdict(found.reading), notices=job.notices)
