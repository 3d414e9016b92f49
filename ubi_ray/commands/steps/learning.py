"""The steps that learn from a scored history: evaluating its trials, and estimating its drivers."""

from typing import Any, NamedTuple

from ubi_ray.commands.steps import reading, risk
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.errors import InputError
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.run import Run
from ubi_ray.runs.sections import Offered
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages import earlier_runs, evaluating
from ubi_ray.stages.estimating import drivers, offers
from ubi_ray.stages.histories import panels
from ubi_ray.stages.reading.opening import Inputs
from ubi_ray.stages.records import DriversTable, EarlierRun, Histories, PolicyTable, Scores
from ubi_ray.stages.training import features_of


class Sources(NamedTuple):
    """A policy table and its claims, the model of `--model`, and the runs of `--after`."""

    inputs: Inputs
    model: StoredModel | None
    earlier: list[StoredRun]


def open_sources(run: Run, policies: Any) -> Sources:
    """Open all that a drivers table is estimated from, with the checks that need only a header."""
    settings, inputs = run.settings, reading.open_policies(run, policies, scores_suffice=True)
    if not inputs.has("premium") and settings.columns.premium is None:
        raise InputError(
            f"{inputs.name}: has no 'premium' column. Name yours with --column premium=NAME, "
            "or give one for all with --premium X."
        )
    _require_response(run, inputs.name, has_discounts=inputs.has("discount"))
    model = risk.open_model(run, rewritten=True) if settings.risk.model else None
    if model or not inputs.has_own_scores:
        inputs = inputs.for_model(model)
    return Sources(inputs, model, open_earlier_runs(run))


def read_policies(run: Run, sources: Sources) -> PolicyTable:
    """Read the policies to be priced, and stop before training if they can show no response."""
    table = reading.read_policies(run, sources.inputs, priced=True)
    _require_response(run, table.name, table.may_show_a_response(run.settings.response.timing))
    return table


def _require_response(run: Run, table: str, has_discounts: bool) -> None:
    """Raise InputError unless there are past discounts to learn from, or an assumed response."""
    if not (
        has_discounts or run.settings.experiment.after or run.settings.response.assume_response
    ):
        raise drivers.nothing_to_learn(table)


def open_earlier_runs(run: Run) -> list[StoredRun]:
    """Open the runs of `--after`, and record them as inputs."""
    found = []
    for path in run.settings.experiment.after:
        found.append(stored := StoredRun.at(run.locate(path)))
        run.folder.protect([stored.folder / "summary.json"])
        run.inputs.append(stored.as_input("after"))
    return found


def read_earlier_runs(run: Run, table: PolicyTable, stored: list[StoredRun]) -> list[EarlierRun]:
    """Read what the runs of `--after` paid, and how they drew it."""
    return earlier_runs.read_earlier_runs(run.workspace, run.log, table, stored)


def choose_offer(run: Run, table: PolicyTable, model: StoredModel | None) -> OfferTerms | None:
    """Return the terms of `--earn-back`, or stop before training if it has nothing to count."""
    settings = run.settings
    if settings.offer.earn_back is None:
        return None
    if model and not table.own_scores:
        features = model.design.features
    else:
        features = features_of(table, settings.features.harsh)
    return offers.choose_terms(table, features, settings.features.harsh, settings.offer)


def build_histories(
    run: Run,
    table: PolicyTable,
    scorer: risk.Scorer | None,
    scores: Scores | None,
    earlier: list[EarlierRun],
    offer: OfferTerms | None = None,
) -> Histories:
    """Build each shard's panel, with the model's features or else the table's."""
    settings = run.settings
    # A table with its own scores may have been read without its features.
    harsh = settings.features.harsh if table.features or not scores else ()
    features = scorer.model.design.features if scorer else features_of(table, harsh)
    known = table, scores, features, earlier, offer
    return panels.build_histories(
        run.workspace, run.log, *known, settings.only(panels.HistoryOptions)
    )


def evaluate(run: Run, table: PolicyTable, history: Histories) -> None:
    """Write effects.csv, and record the verdict on the history's trials."""
    run.record(*evaluating.evaluate(run.log, table, history, run.results / "effects.csv"))


def estimate(
    run: Run, table: PolicyTable, scorer: risk.Scorer | None, history: Histories
) -> DriversTable:
    """Write drivers/, and record its response and the evidence for it."""
    options = run.settings.only(drivers.EstimatingOptions)
    model = scorer.model if scorer else None
    found = drivers.estimate(run.log, table, history, model, options, run.results / "drivers")
    offered = [Offered(history.offer)] if history.offer else []
    sections = found.estimated, found.basis, found.over_time, found.drivers.carried
    run.finished("estimate", *sections, *offered)
    return found.drivers


def estimated_before(run: Run) -> DriversTable | None:
    """Return the drivers table if it was written before a resume, and otherwise None."""
    if run.needs("estimate"):
        return None
    assert run.summary.carried
    return DriversTable(run.results / "drivers", run.summary.carried, estimated_here=True)
