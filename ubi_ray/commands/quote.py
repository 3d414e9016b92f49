"""The `quote` command."""

from typing import Any

from ubi_ray.commands.results import Path, QuoteResult, Table
from ubi_ray.commands.steps import reading
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import running
from ubi_ray.runs.sections import Offered
from ubi_ray.stages.quoting.batch import quote_table
from ubi_ray.stages.quoting.loaded_run import RunToQuote
from ubi_ray.stages.reading import quoted_table
from ubi_ray.stages.records import ReadingOptions


@with_options_in_docstring("quote")
def quote(run: Path, policies: Table, **options: Any) -> QuoteResult:
    """Make first offers to drivers who were not in a run, and say what they add to its spend.

    The offers follow the run's rate card or rate table, or else its models and shadow prices, and
    keep its rules and its holdout. Nothing is trained or solved. offers.csv is written to `out`,
    which `settle` takes as it does a run. For one driver at a time, `quoter` is far quicker.

    Args:
        run: The folder of a finished run that has a plan.
        policies: The new drivers, with any history, and with the columns that the run's offers go
            by. It needs no claims. It may be a path, a pandas DataFrame or any Arrow-compatible
            table. It may also be a drivers table, or dated policies with their `trips`.

    Example, after `ubi_ray.demo()`:
        >>> import pandas as pd
        >>> new = pd.read_parquet("demo-run/policies").query("period == 2026").head(50)
        >>> new["driver_id"] += "-new"
        >>> offers = ubi_ray.quote("demo-run", new).table("offers")
        >>> list(offers)[:6]
        ['driver_id', 'period', 'premium', 'discount', 'reward', 'reason']
    """
    settings = resolve("quote", options)
    origin = RunToQuote.at(reading.outside_out(settings, run, "quoted from"), settings.risk.model)
    with running(settings, ["plan", "offers.csv"]) as job:
        stored = (loaded := origin.load()).stored
        job.inputs.append(stored.as_input("run"))
        tables, given = reading.policies_and_trips(job, policies), settings.only(ReadingOptions)
        inputs = quoted_table.open_table_to_quote(*tables, given, stored, loaded.wanted)
        job.begin(inputs.size)
        if settings.columns.claims is not None:
            job.log.notice("--claims was not used, because no offer depends on claims.")
        inputs, prepared = reading.in_periods(job, inputs, priced=False)
        table, own = quoted_table.ready_to_stage(inputs, stored, loaded.wanted), inputs.options
        found = quote_table(job.workspace, job.log, origin, table, own, bool(prepared), job.order)
        terms = stored.summary.offer
        job.record(prepared, *found, Offered(terms) if terms else None)
        return QuoteResult.of(finish(job, with_report=False))
