"""Staging any table on the pool, and reading a drivers table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.cluster.pool import Seat
from ubi_ray.options.settings import Settings
from ubi_ray.steps import rules
from ubi_ray.steps.job import Job
from ubi_ray.steps.run import Run
from ubi_ray.tables import results, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Choices, Layout, find_roles
from ubi_ray.tables.source import Piece, Source
from ubi_ray.tables.staging import KEY, Receipt, Staged, codes, repeats
from ubi_ray.tables.storage import Location


class Opened(NamedTuple):
    """A table whose header has been read."""

    source: Source
    pieces: Sequence[Piece]
    layout: Layout

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)


def choices(settings: Settings) -> Choices:
    return Choices(
        settings.column, settings.ignore, settings.category, settings.audit, settings.features
    )


def open_table(
    source: Source, roles: Sequence[schema.Role], chosen: Choices, empty_is_fine: bool = False
) -> Opened:
    pieces = source.pieces()
    return Opened(source, pieces, find_roles(source, pieces, roles, chosen, empty_is_fine))


def _write(seat: Seat, staged: Staged) -> Receipt:
    return staged.write(*seat)


def stage(job: Job, table: Opened, name: str) -> tuple[Staged, Receipt]:
    """Check and regroup a table. Its faults are returned, so that later checks can add theirs."""
    mark = {"point": ".", "comma": ","}.get(job.settings.decimal)
    staged = Staged(*table, job.scratch / name, job.buckets, mark)
    receipts = job.pool.seats.ask(_write, staged)
    rows = dict(sorted(item for receipt in receipts for item in receipt.rows.items()))
    periods = {label: at for receipt in receipts[::-1] for label, at in receipt.periods.items()}
    findings = Findings.merged(receipt.findings for receipt in receipts)
    findings.counts[f"rows of {name} read"] = sum(rows.values())
    before = np.cumsum([0, *rows.values()]).tolist()
    return replace(staged, rows_before=before), Receipt(findings, rows, periods)


def as_written(table: pa.Table, roles: Sequence[str]) -> dict[str, Any]:
    """The columns that a drivers table carries: these roles, then the audit columns."""
    columns = {name: table[name] for name in roles if name in table.column_names}
    for name in table.column_names:
        own = name.removeprefix(schema.AUDIT)
        if own != name and schema.key(own) not in map(schema.key, columns):
            columns[own] = table[name]
    return columns


def audit_names(layout: Layout) -> list[str]:
    return [role.name.removeprefix(schema.AUDIT) for role in layout.prefixed(schema.AUDIT)]


def open_drivers(run: Run, drivers: Any) -> Opened:
    source = run.source(drivers, "drivers", may_rewrite=["drivers"])
    table = open_table(source, schema.DRIVERS, choices(run.settings))
    rules.check_columns(run.settings, "segment" in table.layout, "current_discount" in table.layout)
    return table


def read_drivers(run: Run, table: Opened, folder: Location) -> None:
    """Check a drivers table, and write it into `folder` with a part for each bucket."""
    if not run.needs("read"):
        return
    with run.step("read", f"Reading {table.source.name}"):
        staged, receipt = stage(run, table, "drivers")
        checks = run.each_bucket(_check_and_copy, staged, folder)
        run.accept(Findings.merged([receipt.findings, *checks]))
    used = {name for name, _ in table.layout.columns} | set(run.settings.ignore)
    if unused := [name for name in table.layout.names if name not in used]:
        run.notice(f"These columns have no role and were not used: {', '.join(unused[:20])}.")
    run.summary["audit_columns"] = audit_names(table.layout)
    run.finished("read")


def check_once_each(staged: Staged, table: pa.Table, findings: Findings) -> None:
    rule = "must appear once only. Remove the repeats, or give each driver their own id."
    # Equal ids have equal hashes, and those are far quicker to compare.
    if len(suspects := table.filter(pa.array(repeats(table[KEY].to_numpy())))):
        staged.fault(findings, suspects, repeats(codes(suspects["driver_id"])), "driver_id", rule)


def _check_and_copy(bucket: int, staged: Staged, folder: Location) -> Findings:
    table, findings = staged.read(bucket), Findings()
    check_once_each(staged, table, findings)
    columns = as_written(table, [role.name for role in schema.DRIVERS])
    results.write_part(folder, bucket, [pa.table(columns)])
    return findings
