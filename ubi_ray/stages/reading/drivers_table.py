"""Reading a drivers table."""

from typing import Any

import numpy as np
import pyarrow as pa

from ubi_ray.runs import rules
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.grounds import Grounds
from ubi_ray.runs.run import Run
from ubi_ray.stages.reading.opening import choices
from ubi_ray.stages.records import carried_by
from ubi_ray.tables import outputs, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Opened, open_table
from ubi_ray.tables.staging import KEY, Staged, as_written, codes, repeats
from ubi_ray.tables.storage import Location


def open_drivers(run: Run, drivers: Any) -> Opened:
    source = run.source(drivers, "drivers", may_rewrite=["drivers"])
    table = open_table(source, schema.DRIVERS, choices(run.settings))
    rules.check_columns(run.settings, "segment" in table.layout, "current_discount" in table.layout)
    return table


def read_drivers(run: Run, table: Opened, folder: Location) -> Location:
    """Check a drivers table, and write it into `folder` with a part for each bucket."""
    if not run.needs("read"):
        return folder
    with run.step("read", f"Reading {table.source.name}"):
        staged, receipt = stage(run, table, "drivers")
        checks = run.each_bucket(_check_and_copy, staged, folder, run.settings.lapse)
        run.accept(Findings.merged([receipt.findings, *checks]))
    used = {name for name, _ in table.layout.columns} | set(table.layout.left_out)
    if unused := [name for name in table.layout.names if name not in used]:
        run.notice(f"These columns have no role and were not used: {', '.join(unused[:20])}.")
    if grounds := Grounds.beside(table.source.files[0].location.parent):
        grounds.write(folder)
    run.record(carried_by(table.layout))
    run.finished("read")
    return folder


def _check_and_copy(bucket: int, staged: Staged, folder: Location, lapse: float | None) -> Findings:
    table, findings = staged.read(bucket), Findings()
    rule = "must appear once only. Remove the repeats, or give each driver their own id."
    # Equal ids have equal hashes, and those are far quicker to compare.
    if len(suspects := table.filter(pa.array(repeats(table[KEY].to_numpy())))):
        staged.fault(findings, suspects, repeats(codes(suspects["driver_id"])), "driver_id", rule)
    columns = as_written(table, [role.name for role in schema.DRIVERS])
    if lapse is not None:
        columns["lapse"] = np.full(len(table), lapse)
    outputs.write_part(folder, bucket, [pa.table(columns)])
    return findings
