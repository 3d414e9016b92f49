"""The `prepare` command."""

from typing import Any

from ubi_ray.commands.results import PreparationResult, Table
from ubi_ray.commands.steps import reading
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.errors import InputError
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import running
from ubi_ray.stages.reading import preparing
from ubi_ray.tables import outputs


@with_options_in_docstring("prepare")
def prepare(policies: Table, **options: Any) -> PreparationResult:
    """Turn dated policies, `claims` and `trips` into a table with a row for each driver and period.

    Cover is cut into calendar periods, claims are placed by their date of loss, and trips are
    summed. The table is written to policies/ in `out`. Every command that reads policies takes the
    same options, so this one is needed only to look at the table, or to make it once for many runs.

    Args:
        policies: A table with a row for each term, or part of one, with its start and end dates. It
            may be a path, a pandas DataFrame or any Arrow-compatible table.

    Example:
        >>> import pandas as pd
        >>> term = {"driver_id": "A", "start_date": "2025-02-15", "end_date": "2026-02-14"}
        >>> terms = pd.DataFrame([term | {"premium": 365.0}])
        >>> result = ubi_ray.prepare(terms, period="quarter", as_of="2025-06-30")
        >>> result.table("policies")[["period", "exposure", "premium"]].values.tolist()
        [['2025Q1', 0.5, 90.0], ['2025Q2', 1.0, 91.0]]
    """
    settings, table = resolve("prepare", options), preparing.TABLE
    copies = [f"{table}.csv"] if settings.run.csv else []
    with running(settings, [table, *copies, "report.html"]) as run:
        inputs = reading.open_policies(run, policies)
        if not inputs.is_dated:
            raise InputError(
                f"{inputs.name}: is in periods already, and has no 'start_date' column by which to "
                "cut it. Give it to another command as it is, or name that column with --column "
                "start_date=NAME."
            )
        run.begin(inputs.size)
        run.record(preparing.prepare(run.workspace, run.log, inputs, run.order, priced=False))
        for name in copies:
            outputs.write_csv(outputs.read_batches(run.results / table), run.results / name)
        return PreparationResult.of(finish(run))
