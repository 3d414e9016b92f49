"""The steps that open and read a command's tables."""

from dataclasses import replace
from typing import Any

from ubi_ray.cluster.sizing import BUCKET_BYTES
from ubi_ray.errors import InputError
from ubi_ray.options.settings import Settings
from ubi_ray.pricing.constraints import replacements
from ubi_ray.pricing.feasibility import check_columns
from ubi_ray.report.terminal import how_it_was_read
from ubi_ray.runs.input_order import InputOrder
from ubi_ray.runs.job import Job
from ubi_ray.runs.run import Run
from ubi_ray.runs.sections import Prepared
from ubi_ray.stages.reading import drivers_table, policy_table, preparing
from ubi_ray.stages.reading.drivers_table import OpenedDrivers
from ubi_ray.stages.reading.opening import Inputs, open_inputs
from ubi_ray.stages.records import DriversTable, PolicyTable, ReadingOptions
from ubi_ray.tables.source import Source
from ubi_ray.tables.storage import Location


def open_policies(job: Job, policies: Any, scores_suffice: bool = False) -> Inputs:
    """Open policies with any claims and trips. If `scores_suffice`, scores can replace a model."""
    settings, source = job.settings, job.source(policies, "policies")
    claims, trips = (
        None if table is None else job.source(table, what)
        for what, table in (("claims", settings.columns.claims), ("trips", settings.columns.trips))
    )
    inputs = open_inputs(source, claims, settings.only(ReadingOptions), trips)
    learns = bool(
        settings.experiment.after or settings.lapses.retention or settings.offer.earn_back
    )
    return replace(inputs, scores_suffice=scores_suffice, learns_from_features=learns)


def outside_out(settings: Settings, run: Any, use: str) -> Location:
    """Return the location of a run that is put to some `use`, unless `--out` lies inside it."""
    folder, out = (Location.of(x, settings.cluster.s3_endpoint) for x in (run, settings.run.out))
    if folder.holds(out):
        raise InputError(
            f"--out {out}: would write into {folder}, the run that is being {use}. Name another "
            "folder."
        )
    return folder


def policies_and_trips(job: Job, policies: Any) -> tuple[Source, Source | None]:
    """Return the sources of a policy table and of any trips, for a command that needs no claims."""
    source, trips = job.source(policies, "policies"), job.settings.columns.trips
    return source, None if trips is None else job.source(trips, "trips")


def in_periods(job: Job, inputs: Inputs, priced: bool) -> tuple[Inputs, Prepared | None]:
    """Return the inputs as a period table, which is first made in scratch if they are dated."""
    if not inputs.is_dated:
        return inputs, None
    folder = job.scratch / "prepared"
    order = InputOrder(folder / "order", folder, inputs.size <= BUCKET_BYTES)
    prepared = preparing.prepare(job.workspace, job.log, inputs, order, priced)
    return preparing.prepared_inputs(inputs, folder), prepared


def read_policies(run: Run, inputs: Inputs, priced: bool) -> PolicyTable:
    """Read and check the policies, and say how. To be `priced`, their latest rows must be whole."""
    inputs, prepared = in_periods(run, inputs, priced)
    table = policy_table.read_policies(run.workspace, run.log, inputs, priced)
    run.record(prepared, table.as_read)
    run.log.say(how_it_was_read(table.as_read))
    return table


def open_drivers(run: Run, drivers: Any) -> OpenedDrivers:
    """Open a drivers table, and check that it has the columns that the rules need."""
    settings, source = run.settings, run.source(drivers, "drivers", may_rewrite=["drivers"])
    opened = drivers_table.open_drivers(source, settings.only(ReadingOptions))
    present = (role in opened.table.layout for role in ("segment", "current_discount"))
    check_columns(settings.spending, settings.rules, *present)
    return opened


def read_drivers(run: Run, opened: OpenedDrivers, folder: Location) -> DriversTable:
    """Check a drivers table and copy it into `folder`, unless that was done before a resume."""
    if not run.needs("read"):
        return DriversTable(folder, opened.carried, estimated_here=False)
    settings = run.settings
    options = settings.files, replacements(settings.lapses, settings.response)
    drivers = drivers_table.read_drivers(
        run.workspace, run.log, opened, *options, folder, run.order
    )
    run.finished("read", drivers.carried)
    return drivers
