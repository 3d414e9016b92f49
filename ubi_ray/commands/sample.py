"""The `sample` command."""

from dataclasses import replace
from typing import Any

from ubi_ray.commands.results import Result
from ubi_ray.commands.steps import learning
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.runs.run import Run, running
from ubi_ray.simulation import dated_files, sample_book
from ubi_ray.simulation.planned_offers import PlannedOffers


@with_options_in_docstring("sample")
def sample(**options: Any) -> Result:
    """Write a simulated insurer's policies.csv, claims.csv and trips/, to try the commands on.

    The files cover 2024 and 2025, in which nobody had a discount. Each run in `after` adds the
    period of its first offers, in which the drivers choose how hard to try for their stakes. Name
    every run so far, with the same `drivers` and `seed` as before, and the past stays as it was.

    Example:
        >>> book = ubi_ray.sample(drivers=500, out="book")
        >>> book.summary["files"]
        ['claims.csv', 'policies.csv', 'trips']
        >>> book.table("policies")["driver_id"].nunique()
        500
    """
    settings = resolve("sample", options)
    settings = replace(settings, cluster=replace(settings.cluster, workers=0))
    drivers, seed = settings.simulation.drivers, settings.seed
    with running(settings, dated_files.FILES) as run:
        planned = _open_offers(run)
        run.log.assume(
            f"These {drivers:,} drivers are simulated, and so is their response to offers. The "
            f"files run to {sample_book.last_day(planned)}, which is the date to give as --as-of."
        )
        with run.log.briefly(title := f"Simulating {drivers:,} drivers"):
            run.begin(0)
            with run.log.step("simulate", title):
                rows = dated_files.write(sample_book.tables(drivers, seed, planned), run.results)
        run.log.counts |= {f"rows of {name}": count for name, count in rows.items()}
        return finish(run, with_report=False)


def _open_offers(run: Run) -> list[PlannedOffers]:
    """Return the first offers of the runs of `--after` in turn, once they prove to fit the book."""
    planned = []
    for stored in learning.open_earlier_runs(run):
        name, terms = f"--after {stored.folder}", stored.summary.offer
        offers = PlannedOffers.read(name, stored.first_period, terms, stored.folder / "plan")
        sample_book.check_is_for_this_book(
            offers, run.settings.simulation.drivers, run.settings.seed
        )
        if not terms:
            run.log.notice(
                f"{name}: its discounts have no condition, so the simulated drivers ignore them. "
                "They change only for the stakes of --earn-back."
            )
        planned.append(offers)
    return sample_book.in_turn(planned)
