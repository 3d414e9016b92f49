import math
import os
import tempfile
from contextlib import ExitStack
from typing import Unpack

from ubi_ray.cluster.runtime import is_attached
from ubi_ray.commands.results import Verification
from ubi_ray.errors import InputError
from ubi_ray.options.groups import Path, Workers
from ubi_ray.options.settings import settle
from ubi_ray.runs.job import Job
from ubi_ray.runs.stored import DamagedRun, StoredRun
from ubi_ray.stages import verifying
from ubi_ray.tables.storage import Location


def verify(run: Path, **options: Unpack[Workers]) -> Verification:
    """Replay a finished run's plan, and recompute its bound from its shadow prices."""
    settings = settle("verify", options)
    try:
        stored = StoredRun.at(Location.of(run, settings.s3_endpoint))
    except DamagedRun as error:
        return _unreadable(error)
    with ExitStack() as stack:
        # An auditor may have no right to write to the run, so we do only where a cluster needs it.
        if settings.workers != 0 and is_attached(settings.address):
            work = stored.folder / f".verify-{os.urandom(4).hex()}"
            stack.callback(work.remove)
        else:
            work = Location.of(stack.enter_context(tempfile.TemporaryDirectory(prefix="ubi-ray-")))
        job = Job(settings, work, stack)
        try:
            tables = verifying.open_tables(stored)
        except (InputError, KeyError) as error:
            return _unreadable(error)
        job.start(sum(table.size for table in tables.values()), [stored.folder / "summary.json"])
        try:
            with job.step("verify", "Replaying the plan and recomputing its bound"):
                found = verifying.replay(job, stored, tables)
            bound, faults = verifying.against_summary(stored, found)
        except (InputError, KeyError) as error:
            return _unreadable(error)
    notes = []
    if stored.summary.settings.method == "exact":
        notes.append(f"SCIP's own bound, {stored.planned.lower_bound:,.2f}, cannot be replayed.")
    return Verification(faults, float(found.cost), float(bound), notes)


def _unreadable(error: Exception) -> Verification:
    fault = f"summary.json lacks {error}." if isinstance(error, KeyError) else str(error)
    return Verification([fault], math.nan, math.nan, [])
