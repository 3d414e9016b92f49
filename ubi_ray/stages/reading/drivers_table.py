"""Reading a drivers table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.options.groups import FileOptions
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.input_order import InputOrder
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.provenance import FIT_FILE, Provenance
from ubi_ray.runs.sections import CarriedColumns
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.records import DriversTable, ReadingOptions, carried_by
from ubi_ray.tables import outputs, rating, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import Opened, open_table
from ubi_ray.tables.source import Source
from ubi_ray.tables.staging import KEY, Staged, as_written, codes, repeats
from ubi_ray.tables.storage import Location


class OpenedDrivers(NamedTuple):
    """A drivers table that is ready to read, with the staged role of each column of a rate card."""

    table: Opened
    rated: dict[str, str]

    @property
    def carried(self) -> CarriedColumns:
        """The user's own columns that go from the table to its plan."""
        return carried_by(self.table.layout, self.rated)


def open_drivers(source: Source, options: ReadingOptions) -> OpenedDrivers:
    """Read a drivers table's header, and find the column for each role."""
    choices = options.choices
    table = rating.with_rated_columns(open_table(source, schema.DRIVERS, choices), choices)
    return OpenedDrivers(table, rating.staged_roles(source.name, table.layout, choices, {}))


def read_drivers(
    workspace: Workspace,
    log: RunLog,
    opened: OpenedDrivers,
    files: FileOptions,
    replacements: Mapping[str, float],
    folder: Location,
    order: InputOrder,
) -> DriversTable:
    """Check a drivers table, and copy it into `folder` with its provenance.

    Each value in `replacements` replaces the column of that name for everyone.
    """
    table, rated = opened
    with log.step("read", f"Reading {table.source.name}"):
        staged, receipt = stage(workspace, log, table, "drivers", files.decimal)
        checks = workspace.each_bucket(_check_and_copy, staged, folder, replacements, rated)
        log.accept(Findings.merged([receipt.findings, *checks]))
        order.note(workspace, staged)
    used = {name for name, _ in table.layout.columns} | set(table.layout.left_out)
    if unused := [name for name in table.layout.names if name not in used]:
        log.notice(f"These columns have no role and were not used: {', '.join(unused[:20])}.")
    if provenance := Provenance.beside(beside := table.source.files[0].location.parent):
        provenance.write(folder)
        if (beside / FIT_FILE).is_file():
            (folder / FIT_FILE).write((beside / FIT_FILE).read())
    return DriversTable(folder, opened.carried, estimated_here=False)


def _check_and_copy(
    bucket: int,
    staged: Staged,
    folder: Location,
    stated: Mapping[str, float],
    rated: Mapping[str, str],
) -> Findings:
    """Write one bucket's part of the table, and return a fault for each id that is repeated."""
    table, findings = staged.read(bucket), Findings()
    rule = "must appear once only. Remove the repeats, or give each driver their own id."
    # Equal ids have equal hashes, and those are far quicker to compare.
    if len(suspects := table.filter(pa.array(repeats(table[KEY].to_numpy())))):
        staged.fault(findings, suspects, repeats(codes(suspects["driver_id"])), "driver_id", rule)
    columns = as_written(table, [role.name for role in schema.DRIVERS])
    columns |= rating.as_written(table, rated)
    columns |= {name: np.full(len(table), value) for name, value in stated.items()}
    outputs.write_part(folder, bucket, [pa.table(columns)])
    return findings
