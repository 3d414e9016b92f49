"""Staging a table: the shards check its rows, and deal them into buckets by driver."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ubi_ray.cluster.pool import ShardId
from ubi_ray.compute import progress
from ubi_ray.compute.threads import cores
from ubi_ray.runs.display import Note
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.workspace import Workspace
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Opened
from ubi_ray.tables.spills import Spill
from ubi_ray.tables.staging import Excerpt, Receipt, Staged

Table = TypeVar("Table", bound=Staged)
_DEALT = 0.8  # the share of reading that is done once the rows are dealt, before the checks


def _write(shard_id: ShardId, staged: Staged, note: Note, at_once: int) -> Receipt:
    """Stage one shard's pieces of the table.

    The shards run in waves of `at_once`, and the first of each wave reports progress for them all.
    """
    number, shards = shard_id
    (wave, place), waves = divmod(number, at_once), math.ceil(shards / at_once)
    with progress.heard_by(lambda share: None if place else note((wave + share) / waves * _DEALT)):
        return staged.write(number, shards)


def _refine(shard_id: ShardId, staged: Staged) -> dict[int, list[Spill]]:
    return staged.refine(*shard_id)


def _in_buckets(workspace: Workspace, staged: Table) -> Table:
    """Return the staged table with its rows grouped by bucket, and not only by band."""
    if staged.bands.step == 1 or not staged.spills:
        return staged
    loads = dict(
        item for each in workspace.pool.shard_ids.map(_refine, staged) for item in each.items()
    )
    staged.spills[0].file.parent.remove()
    return replace(staged, spills=[spill for number in sorted(loads) for spill in loads[number]])


def stage(
    workspace: Workspace,
    log: RunLog,
    table: Opened,
    name: str,
    decimal: str | None = None,
    excerpt_size: int = 0,
) -> tuple[Staged, Receipt]:
    """Check a table's rows and deal them into buckets, in the scratch folder `name`.

    Faults are returned in the receipt and not raised, so that later checks can add theirs. So is a
    sample of about `excerpt_size` rows. `decimal` is "point", "comma", or None to detect it.
    """
    folder, mark = workspace.scratch / name, mark_of(decimal)
    return deal(workspace, log, Staged(*table, folder, workspace.buckets, mark, excerpt_size))


def mark_of(decimal: str | None) -> str | None:
    """Return the decimal mark that `--decimal` names, or None if it is to be detected."""
    return {"point": ".", "comma": ",", None: None}[decimal]


def deal(workspace: Workspace, log: RunLog, staged: Table) -> tuple[Table, Receipt]:
    """Have the shards write a table's buckets, and return it ready to read, with their receipt."""
    pool = workspace.pool
    receipts = pool.shard_ids.map(_write, staged, log.remote_listener(), pool.workers or cores())
    staged = _in_buckets(
        workspace, replace(staged, spills=[s for each in receipts for s in each.spills])
    )
    rows = dict(sorted(item for receipt in receipts for item in receipt.rows.items()))
    periods = {label: at for receipt in receipts[::-1] for label, at in receipt.periods.items()}
    findings = Findings.merged(receipt.findings for receipt in receipts)
    findings.counts[f"rows of {staged.folder.name} read"] = sum(rows.values())
    findings.notices |= staged.layout.clock_notices
    before, excerpt = np.cumsum([0, *rows.values()]).tolist(), Excerpt()
    for receipt in receipts:
        excerpt = excerpt.plus(receipt.excerpt, staged.excerpt_size)
    latest = max(receipt.latest_day for receipt in receipts)
    whole = Receipt(findings, rows, periods, excerpt, latest_day=latest)
    return replace(staged, rows_before=before), whole
