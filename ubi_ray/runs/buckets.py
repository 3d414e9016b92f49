"""Staging any table on a job's pool."""

from dataclasses import replace

import numpy as np

from ubi_ray.cluster.pool import ShardId
from ubi_ray.compute import progress
from ubi_ray.runs.display import Note
from ubi_ray.runs.job import Job
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Opened
from ubi_ray.tables.spills import Spill
from ubi_ray.tables.staging import Excerpt, Receipt, Staged


def _write(shard_id: ShardId, staged: Staged, note: Note) -> Receipt:
    with progress.heard_by(note if shard_id.number == 0 else lambda _: None):
        return staged.write(*shard_id)


def _refine(shard_id: ShardId, staged: Staged) -> dict[int, list[Spill]]:
    return staged.refine(*shard_id)


def _in_buckets(job: Job, staged: Staged) -> Staged:
    if staged.bands.step == 1 or not staged.spills:
        return staged
    loads = dict(item for each in job.pool.shard_ids.map(_refine, staged) for item in each.items())
    staged.spills[0].file.parent.remove()
    return replace(staged, spills=[spill for number in sorted(loads) for spill in loads[number]])


def stage(job: Job, table: Opened, name: str, excerpt_size: int = 0) -> tuple[Staged, Receipt]:
    """Check and regroup a table. Its faults are returned, so that later checks can add theirs."""
    mark = {"point": ".", "comma": ",", None: None}[job.settings.decimal]
    staged = Staged(*table, job.scratch / name, job.buckets, mark, excerpt_size)
    receipts = job.pool.shard_ids.map(_write, staged, Note(job.note))
    staged = _in_buckets(job, replace(staged, spills=[s for each in receipts for s in each.spills]))
    rows = dict(sorted(item for receipt in receipts for item in receipt.rows.items()))
    periods = {label: at for receipt in receipts[::-1] for label, at in receipt.periods.items()}
    findings = Findings.merged(receipt.findings for receipt in receipts)
    findings.counts[f"rows of {name} read"] = sum(rows.values())
    before, excerpt = np.cumsum([0, *rows.values()]).tolist(), Excerpt()
    for receipt in receipts:
        excerpt = excerpt.plus(receipt.excerpt, excerpt_size)
    return replace(staged, rows_before=before), Receipt(findings, rows, periods, excerpt)
