"""The `verify` command."""

import math
import os
import tempfile
from contextlib import ExitStack
from typing import Any

from ubi_ray.cluster.runtime import is_attached
from ubi_ray.commands.results import Path, Verification
from ubi_ray.errors import InputError
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.job import Job
from ubi_ray.runs.stored import DamagedRun, StoredRun
from ubi_ray.stages import payable_files
from ubi_ray.stages.verifying import replaying, summary_checks
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.storage import Location


@with_options_in_docstring("verify")
def verify(run: Path, **options: Any) -> Verification:
    """Replay a finished run's plan against its rules, and recompute its lower bound.

    Every cell of offers.csv, plan.csv and any rate table or card is checked against the plan, too.
    A fault is returned and not raised. Nothing in the run is changed.

    Args:
        run: The folder of a finished run that has a plan.

    Example, after `ubi_ray.demo()`:
        >>> ubi_ray.verify("demo-run").ok
        True
    """
    settings = resolve("verify", options)
    try:
        stored = StoredRun.at(Location.of(run, settings.cluster.s3_endpoint))
    except DamagedRun as error:
        return _unreadable(error)
    with ExitStack() as stack:
        # An auditor may have no right to write to the run, so we do only where a cluster needs it.
        if settings.cluster.workers != 0 and is_attached(settings.cluster.address):
            work = stored.folder / f".verify-{os.urandom(4).hex()}"
            stack.callback(work.remove)
        else:
            work = Location.of(stack.enter_context(tempfile.TemporaryDirectory(prefix="ubi-ray-")))
        job = Job(settings, work, stack)
        try:
            tables = replaying.open_tables(stored)
        except (InputError, KeyError) as error:
            return _unreadable(error)
        job.start(sum(table.size for table in tables.values()), [stored.folder / "summary.json"])
        try:
            with job.log.step("verify", "Replaying the plan and recomputing its bound"):
                found = replaying.replay(job.workspace, job.log, stored, tables)
            bound, faults = summary_checks.against_summary(stored, found)
            faults += summary_checks.against_terms(stored, tables["plan"])
            faults += summary_checks.against_bill(stored, found)
            with job.log.step("files", "Checking the files to pay from", quietly=True):
                faults += _check_files(job, stored, found).lines()
        except (InputError, KeyError) as error:
            return _unreadable(error)
    notes = []
    if stored.summary.settings.solver.method == "exact":
        notes.append(f"SCIP's own bound, {stored.planned.lower_bound:,.2f}, cannot be replayed.")
    return Verification(faults, float(found.cost), float(bound), notes)


def _check_files(job: Job, stored: StoredRun, found: replaying.Replay) -> Findings:
    """Return the faults of the run's CSV files that someone could pay from."""
    copies, sizes = (payable_files.OFFERS, payable_files.PLAN), found.row_sizes.tolist()
    return Findings.merged(
        [
            payable_files.check_none_is_missing(stored),
            payable_files.check_plan_copies(job.workspace, job.log, stored, copies),
            payable_files.check_filed_rates(job.workspace, job.log, stored, sizes),
        ]
    )


def _unreadable(error: Exception) -> Verification:
    """Return the failed verification of a run that could not be replayed."""
    fault = f"summary.json lacks {error}." if isinstance(error, KeyError) else str(error)
    return Verification([fault], math.nan, math.nan, [])
