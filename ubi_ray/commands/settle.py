"""The `settle` command."""

from typing import Any

from ubi_ray.commands.results import Path, SettlementResult, Table
from ubi_ray.commands.steps import reading
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.errors import InputError
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import Run, running
from ubi_ray.runs.sections import Offered
from ubi_ray.runs.stored import StoredOffers
from ubi_ray.stages import payable_files
from ubi_ray.stages.reading import offer_period
from ubi_ray.stages.records import ReadingOptions
from ubi_ray.stages.settling import settlement


@with_options_in_docstring("settle")
def settle(run: Path, policies: Table, **options: Any) -> SettlementResult:
    """Work out what each driver is owed for a run's first offers, and compare it with the forecast.

    A reward is the offer's premium times its discount, times the share of it that the period's
    driving earned, times the share of the period on cover. A driver with no data earns nothing.
    payouts.csv is written to `out`, and nothing in the run is changed.

    Args:
        run: The folder of the finished run that made the offers, or that `quote` wrote.
        policies: A table that has the offers' period, with its harsh events and any distance. It
            may be a path, a pandas DataFrame or any Arrow-compatible table. Its columns are read
            as the run read its own, unless the options say otherwise. It may also be dated
            policies, with the period's `trips`.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.settle("demo-run", "demo-run/policies")
        >>> payouts = result.table("payouts")
        >>> len(payouts) == result.offers, sorted(set(payouts["reason"]))
        (True, ['earned_in_full', 'earned_in_part', 'no_fall'])
    """
    settings = resolve("settle", options)
    stored = StoredOffers.in_folder(folder := reading.outside_out(settings, run, "settled"))
    with running(settings, ["payouts", "payouts.csv"]) as job:
        tables = reading.policies_and_trips(job, policies)
        inputs = offer_period.open_as_the_run_did(*tables, settings.only(ReadingOptions), stored)
        _refuse_earlier_driving(job, stored)
        plan = settlement.open_plan(job.source((folder / "plan").url, "plan"), stored)
        job.begin(inputs.size + plan.size)
        _refuse_changed_offers(job, stored)
        inputs, prepared = reading.in_periods(job, inputs, priced=False)
        terms = offer_period.terms_to_pay_on(inputs, stored.summary.offer)
        period = offer_period.read_offer_period(
            job.workspace, job.log, inputs, stored, terms, settings.settlement.for_period
        )
        settled = settlement.settle(
            job.workspace, job.log, stored, plan, period, job.results, job.order
        )
        job.record(prepared, settled, Offered(terms) if terms else None)
        return SettlementResult.of(finish(job, with_report=False))


def _refuse_earlier_driving(job: Run, stored: StoredOffers) -> None:
    """Refuse the very table that set the usual rates, where no period would give that away."""
    if stored.summary.offer and stored.first_period is None:
        for table in set(job.inputs) & set(stored.summary.header.inputs):
            raise InputError(
                f"{table.name}: is the table from which the offers were made. Give the driving of "
                "the period that followed."
            )


def _refuse_changed_offers(job: Run, stored: StoredOffers) -> None:
    """Refuse a run whose offers.csv differs from its plan, since either may have been offered."""
    with job.log.step("check", "Checking the offers", quietly=True):
        names = [payable_files.OFFERS]
        found = payable_files.check_plan_copies(job.workspace, job.log, stored, names)
    if found.faults:
        heading = (
            f"{stored.folder}: its offers.csv differs from its plan/, so what was offered is in "
            "doubt. Restore the file, or move it away if the plan's offers were the ones made."
        )
        raise InputError("\n  ".join([heading, *found.lines()]))
