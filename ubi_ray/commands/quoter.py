"""The `quoter` function."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ubi_ray.commands.results import Path
from ubi_ray.errors import InputError
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.parsing import is_frame
from ubi_ray.options.settings import resolve
from ubi_ray.runs.display import log
from ubi_ray.stages.quoting.at_once import quote_rows
from ubi_ray.stages.quoting.loaded_run import RunToQuote
from ubi_ray.stages.reading import quoted_table
from ubi_ray.stages.records import ReadingOptions
from ubi_ray.tables.frames import in_memory
from ubi_ray.tables.storage import Location


@with_options_in_docstring("quoter")
def quoter(run: Path, **options: Any) -> Callable[[Any], pd.DataFrame]:
    """Load a run once, and return a function that gives new drivers their offers.

    The function takes one row as a dict, a list of such rows, a pandas DataFrame or any
    Arrow-compatible table. It returns a DataFrame with the rows that `quote` would write to
    offers.csv. It reads and writes no file, so it suits a quote engine.

    Args:
        run: The folder of a finished run that has a plan.

    Example, after `ubi_ray.demo()`:
        >>> import pandas as pd
        >>> offer = ubi_ray.quoter("demo-run")
        >>> row = pd.read_parquet("demo-run/policies").iloc[-1].to_dict()
        >>> offer(row | {"driver_id": "NEW-1"})["driver_id"].tolist()
        ['NEW-1']
    """
    settings = resolve("quoter", options)
    folder = Location.of(run, settings.cluster.s3_endpoint)
    loaded, given = RunToQuote.at(folder, settings.risk.model).load(), settings.only(ReadingOptions)

    def offers(rows: Any) -> pd.DataFrame:
        if not is_frame(rows):
            rows = pd.DataFrame([rows] if isinstance(rows, Mapping) else rows)
        source = in_memory(rows, "the rows to quote for")
        inputs = quoted_table.open_table_to_quote(source, None, given, loaded.stored, loaded.wanted)
        if inputs.is_dated:
            raise InputError(
                "The rows to quote for are dated policies. Give a row for each driver and period, "
                "as prepare writes, or use quote."
            )
        table, own = (
            quoted_table.ready_to_stage(inputs, loaded.stored, loaded.wanted),
            inputs.options,
        )
        found, notices = quote_rows(loaded, table, own)
        for text in notices:
            log.warning(text)
        return found.to_pandas()

    return offers
