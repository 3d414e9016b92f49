"""The `inspect` command."""

from dataclasses import asdict, replace
from typing import Any

from ubi_ray.commands.results import (
    Inspection,
    Table,
)
from ubi_ray.commands.steps import reading
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.job import temporary_job
from ubi_ray.stages.reading.policy_table import read_policies


@with_options_in_docstring("inspect")
def inspect(policies: Table, **options: Any) -> Inspection:
    """Say how `reprice` would read a policy table. Nothing is trained or kept.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> ubi_ray.inspect("demo-run/policies").roles["claim_count"]
        'NB_Claim'
    """
    settings = resolve("inspect", options)
    with temporary_job(replace(settings, cluster=replace(settings.cluster, workers=0))) as job:
        inputs = reading.open_policies(job, policies, scores_suffice=True)
        job.start(inputs.size, [])
        inputs, _ = reading.in_periods(job, inputs, priced=True)
        found = read_policies(job.workspace, job.log, inputs, priced=True).as_read
    return Inspection(found.roles, found.features, **asdict(found.reading), notices=job.log.notices)
