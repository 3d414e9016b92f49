"""Checking, cell by cell, that the CSV files that someone could pay from say what the plan says.

Each file is written afresh in the scratch folder, as the run would have written it. The true copy
and the stored one are then staged by the same reader and meet in the buckets. So the order of the
rows does not matter, and an id that the writer escapes is escaped alike in both.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Bools, Ints
from ubi_ray.errors import InputError
from ubi_ray.runs.buckets import stage
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.stored import StoredOffers, StoredRun
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages import cards, offers
from ubi_ray.tables import ids, outputs
from ubi_ray.tables.findings import EXAMPLES, Findings
from ubi_ray.tables.layout import Column, Layout, Opened, first_rows, named
from ubi_ray.tables.schema import Role
from ubi_ray.tables.source import Source
from ubi_ray.tables.staging import Staged, numbers
from ubi_ray.tables.storage import Location

OFFERS, PLAN = offers.FILE, "plan.csv"

_CLOSE = 1e-9  # as a share, which allows for a spreadsheet that saves fifteen digits
_KEY = "driver_id"  # the role by which rows are dealt into buckets


def check_plan_copies(
    workspace: Workspace, log: RunLog, stored: StoredOffers, names: Collection[str]
) -> Findings:
    """Return the faults of those of offers.csv and plan.csv that are `names` and that exist."""
    makers = {OFFERS: offers.OfferSheet.of(stored).rows, PLAN: _unchanged}
    plan, found = stored.folder / "plan", []
    parts = [plan / name for name in plan.files() if name.endswith(".parquet")]
    for name in stored.folder.present(names):
        true = workspace.scratch / f"true-{name}"
        written = workspace.each_bucket(_write_copy, parts, workspace.buckets, makers[name], true)
        if schemas := [each for each in written if each is not None]:
            found.append(_compare(workspace, log, stored.folder / name, true, schemas[0], "plan/"))
    return Findings.merged(found)


def check_filed_rates(
    workspace: Workspace, log: RunLog, stored: StoredRun, sizes: Sequence[int]
) -> Findings:
    """Return the faults of any rate table or card. `sizes` is the number of drivers in each row."""
    table, card = stored.planned.by_segment, stored.planned.rate_card
    tables = {
        cards.RATE_TABLE_FILE: pa.table(table.as_columns(sizes)) if table else None,
        cards.FILE: cards.as_table(card, sizes) if card else None,
    }
    found = [findings := Findings()]
    for name in stored.folder.present(tables):
        file, true = stored.folder / name, workspace.scratch / f"true-{name}"
        if (rows := tables[name]) is None:
            findings.fault(str(file), "", "is not this plan's, which does not follow such rates.")
            continue
        outputs.write_csv([rows], true)
        found.append(_compare(workspace, log, file, true, rows.schema, "the plan"))
    return Findings.merged(found)


def check_none_is_missing(stored: StoredRun) -> Findings:
    """Return a fault for each of those files that the summary lists, and that is not there."""
    findings = Findings()
    for name in {OFFERS, PLAN, cards.RATE_TABLE_FILE, cards.FILE}.intersection(
        stored.summary.header.files or ()
    ):
        if not (file := stored.folder / name).exists():
            findings.fault(str(file), "", "is missing, though summary.json lists it.")
    return findings


def _unchanged(plan: pa.Table) -> pa.Table:
    return plan


def _write_copy(
    bucket: int,
    parts: Sequence[Location],
    buckets: int,
    make: Callable[[pa.Table], pa.Table],
    folder: Location,
) -> pa.Schema | None:
    """Write as CSV what `make` gives for a share of plan/'s parts, and return any rows' schema."""
    schema = None
    for number in range(bucket, len(parts), buckets):
        for count, rows in enumerate(map(make, outputs.read_file_batches(parts[number]))):
            outputs.write_csv([rows], folder / f"{number:05}-{count:05}.csv")
            schema = rows.schema
    return schema


def _compare(
    workspace: Workspace, log: RunLog, file: Location, true: Location, schema: pa.Schema, basis: str
) -> Findings:
    """Return each way in which a CSV `file` differs from the `true` one.

    `schema` gives the columns' types. The first column names the row. `basis` is what the user is
    told that the file should follow from.
    """
    findings, (truth, names) = Findings(), _opened(true, schema)
    try:
        given, found = _opened(file, schema, names)
    except InputError as error:
        findings.fault(str(file), "", f"cannot be read. {error}")
        return findings
    for name in set(names) - set(found):
        findings.fault(str(file), name, "is missing.")
    for name in {name for name in found if name not in names or found.count(name) > 1}:
        findings.fault(str(file), name, f"was added, and does not follow from {basis}.")
    if findings.faults:
        return findings
    staged_truth, _ = stage(workspace, log, truth, f"staged-{true.name}", "point")
    staged, receipt = stage(workspace, log, given, f"staged-{file.name}")
    answers = workspace.each_bucket(_compare_bucket, staged, staged_truth, basis)
    findings = Findings.merged([receipt.findings, *(each for each, _, _ in answers)])
    if lost := sum(count for _, count, _ in answers):
        shown = sorted(name for _, _, some in answers for name in some)[:EXAMPLES]
        more = f" and {lost - len(shown):,} more" if lost > len(shown) else ""
        rule = f"has no row for {', '.join(map(repr, shown))}{more}, as {basis} has."
        findings.fault(str(file), names[0], rule)
    return findings


def _opened(
    location: Location, schema: pa.Schema, names: Sequence[str] = ()
) -> tuple[Opened, tuple[str, ...]]:
    """Return a CSV table ready to stage with the types of `schema`, and the names in its header.

    `names` are the schema's columns as a header spells them. By default they are the table's own.
    """
    source = replace(Source.at(location), may_end_in_totals=False)
    pieces = source.pieces()
    header = named(first_rows(source, pieces, empty_is_fine=True).names)
    columns = []
    for place, (name, kind) in enumerate(zip(names or header, schema.types, strict=True)):
        role = f"cell:{place}" if place else _KEY
        # Text is read as ids are, which keeps it as it is. A count may be written true or false.
        is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind) or not place
        is_flag = pa.types.is_boolean(kind)
        columns.append(
            Column(name, Role(role, "id" if is_text else "count" if is_flag else "number"))
        )
    return Opened(source, pieces, Layout(header, tuple(columns))), header


def _compare_bucket(
    bucket: int, staged: Staged, truth: Staged, basis: str
) -> tuple[Findings, int, list[str]]:
    """Return one bucket's faults, how many of the true rows it lacks, and the names of a few."""
    findings, roles = Findings(), [role.name for _, role in staged.layout.columns]
    given, true = staged.read(bucket), truth.read(bucket)
    keys = ids.single(
        pc.fill_null(pa.chunked_array([*given[_KEY].chunks, *true[_KEY].chunks], pa.string()), "")
    )
    codes = keys.dictionary_encode().indices.to_numpy()
    own, theirs = _numbered(codes[: len(given)]), _numbered(codes[len(given) :])
    added, lost = ~np.isin(own, theirs), ~np.isin(theirs, own)
    repeated = added & np.isin(codes[: len(given)], codes[len(given) :])
    staged.fault(findings, given, repeated, _KEY, "repeats an earlier row.")
    staged.fault(findings, given, added & ~repeated, _KEY, f"is not in {basis}.")
    order = np.argsort(theirs)
    matched = given.filter(pa.array(~added))
    partners = true.take(order[np.searchsorted(theirs, own[~added], sorter=order)])
    for role in roles[1:]:
        wrong = _differ(matched, partners, role)
        staged.fault(findings, matched, wrong, role, f"does not follow from {basis}.")
    names = keys[len(given) :].filter(pa.array(lost)).sort()
    return findings, len(names), names[:EXAMPLES].to_pylist()


def _numbered(codes: Ints) -> Ints:
    """Return a distinct number for each row, from its key's code and its turn among that key's.

    Two drivers may share a key, since a CSV file shows the ids `=1` and `'=1` alike.
    """
    order = np.argsort(codes, kind="stable")
    turns = np.empty(len(codes), np.int64)
    turns[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return (codes.astype(np.int64) << 32) + turns


def _differ(given: pa.Table, true: pa.Table, role: str) -> Bools:
    """Return a mask of the matching rows whose cells in one column are not the same."""
    if given[role].type == pa.string():
        return pc.not_equal(pc.fill_null(given[role], ""), pc.fill_null(true[role], "")).to_numpy()
    return ~np.isclose(numbers(given, role), numbers(true, role), _CLOSE, 0, equal_nan=True)
