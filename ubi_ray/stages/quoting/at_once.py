"""Quoting for a few rows in this process's memory, with no files and no shards."""

import pyarrow as pa

from ubi_ray.runs.buckets import mark_of
from ubi_ray.stages.offers import OfferSheet
from ubi_ray.stages.quoting import batch
from ubi_ray.stages.quoting.loaded_run import LoadedRun
from ubi_ray.stages.quoting.new_table import NewTable
from ubi_ray.stages.quoting.offering import make_offers
from ubi_ray.stages.records import ReadingOptions, carried_by
from ubi_ray.tables.layout import Opened
from ubi_ray.tables.staging import Receipt, Staged


def quote_rows(
    run: LoadedRun, table: Opened, options: ReadingOptions
) -> tuple[pa.Table, list[str]]:
    """Return the rows that offers.csv would have for a table of one piece, and any notices."""
    receipt, mark = Receipt(), mark_of(options.files.decimal)
    staged = Staged(*table, run.stored.folder, 1, mark, rows_before=[0])  # which writes nothing
    rows = staged.in_order(list(staged.checked(0, receipt)))
    new = NewTable.of(run, staged, receipt, options, cut=False)
    if (found := make_offers(run, new, rows, receipt.findings)) is None:
        raise batch.nobody_new(table, receipt.findings)
    sheet = OfferSheet(carried_by(table.layout, ()), run.stored.span, run.stored.summary.offer)
    return sheet.rows(found.plan), batch.notices(receipt.findings)
