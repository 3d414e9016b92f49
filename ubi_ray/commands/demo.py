"""The `demo` command."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ubi_ray.commands.reprice import WRITES
from ubi_ray.commands.results import PlanResult
from ubi_ray.commands.steps import learning, loading, planning, risk
from ubi_ray.commands.steps.finishing import finish
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import Settings, resolve, restore
from ubi_ray.runs.run import Run, running
from ubi_ray.simulation import dated_files, demo_book
from ubi_ray.simulation.planned_offers import PlannedOffers
from ubi_ray.stages.records import DriversTable
from ubi_ray.tables import outputs

_CARD = ("Brake.06miles", "Total.miles.driven", "Credit.score")
_SEGMENT = "Car.use"


@with_options_in_docstring("demo")
def demo(**options: Any) -> PlanResult:
    """Simulate a book with a pilot of earn-back offers, evaluate that, and make the next offers.

    The book's dated policies, claims and trips are written to book/ in `out`. From them come the
    pilot's verdict, offers.csv and rate_card.csv, beside all else that `evaluate` and `reprice`
    write. policies/ has the same book with a row for each driver and year. It has one year more,
    in which the drivers answer the new offers, so that those can be settled.

    It runs on two Ray workers unless `workers` or `address` says otherwise. With `by_segment` or
    another `method`, there is no rate card.

    Example:
        >>> result = ubi_ray.demo(drivers=3000, workers=0)
        >>> result.summary["drivers"], result.summary["first_period"]
        (3000, 2026)
    """
    with running(_settings(options), [*WRITES, "book", "policies", "effects.csv"]) as run:
        sources = learning.open_sources(run, _write_book(run))
        warm_start = planning.open_warm_start(run)
        run.begin(sources.inputs.size)
        planning.start_compiling(run)
        drivers = learning.estimated_before(run) or _evaluate_and_estimate(run, sources)
        with run.log.briefly("Planning the next offers"):
            planning.plan(run, loading.load(run, drivers), warm_start)
            _write_period_table(run)
        return PlanResult.of(finish(run))


def _settings(options: Mapping[str, Any]) -> Settings:
    """Return the user's settings, with those that they would give `reprice` for the demo's book."""
    if options.get("rate_rows") and not options.get("rate_by"):
        options = {**options, "rate_by": _CARD}
    asked = resolve("demo", options)
    segment_budget, cluster = asked.spending.segment_budget, asked.cluster
    own: dict[str, Any] = {
        "period": "year",
        "as_of": demo_book.LAST_DAY,
        "premium_basis": "year",
        "earn_back": demo_book.TERMS.cut,
        "timing": "same",
        "harsh": demo_book.TERMS.harsh,
        "features": demo_book.FEATURES,
        "audit": ["Insured.sex", "Insured.age", "Region"],
    }
    if asked.rules.by_segment or segment_budget:
        own["column"] = {"segment": _SEGMENT}
    if not (asked.rules.rate_by or asked.rules.by_segment) and asked.solver.method == "bundle":
        own["rate_by"] = [*_CARD, *([_SEGMENT] if segment_budget else [])]
    if segment_budget:  # The period table calls the segments' column by its role.
        names = own.get("rate_by", asked.rules.rate_by)
        own["rate_by"] = ["segment" if name == _SEGMENT else name for name in names]
    if "csv" not in asked.given:
        own["csv"] = True
    if cluster.workers is None and cluster.address is None:
        own["workers"] = 2
    return restore("demo", {**asked.recorded, **own}, asked.given)


def _write_book(run: Run) -> str:
    """Write the dated files, unless the run is resumed, and return the path of the policies.

    The run's settings are pointed at the claims and trips.
    """
    settings, folder = run.settings, run.results / "book"
    run.log.assume("The portfolio is simulated, and so is its response to offers.")
    if not run.resumed:
        drivers = settings.simulation.drivers
        with run.log.step("simulate", f"Simulating {drivers:,} drivers and a pilot among them"):
            dated_files.write(demo_book.dated_tables(drivers, settings.seed), folder)
    policies, claims, trips = ((folder / name).url for name in dated_files.FILES)
    run.settings = replace(settings, columns=replace(settings.columns, claims=claims, trips=trips))
    return policies


def _evaluate_and_estimate(run: Run, sources: learning.Sources) -> DriversTable:
    """Take the steps of `evaluate` and `estimate`, which share one reading and one model."""
    with run.log.briefly("Reading their policies, claims and trips"):
        table = learning.read_policies(run, sources)
        offer = learning.choose_offer(run, table, None)
    with run.log.briefly("Training the risk models"):
        scorer = risk.train_or_load(run, table, None)
        scores = risk.score(run, table, scorer)
        risk.keep_features(run, table, scorer)
    with run.log.briefly("Measuring what the pilot did"):
        histories = learning.build_histories(run, table, scorer, scores, [], offer)
        learning.evaluate(run, table, histories)
        return learning.estimate(run, table, scorer, histories)


def _write_period_table(run: Run) -> None:
    """Write policies/, whose last year is the one in which the drivers answer the run's offers."""
    settings, summary = run.settings, run.summary
    assert summary.estimated
    with run.log.step("simulate", "Simulating the year of the offers"):
        first, plan = summary.estimated.first_period, run.results / "plan"
        offers = PlannedOffers.read("The demo", first, summary.offer, plan)
        tables = demo_book.period_table(settings.simulation.drivers, settings.seed, offers)
        for number, table in enumerate(tables):
            outputs.write_part(run.results / "policies", number, [table])
