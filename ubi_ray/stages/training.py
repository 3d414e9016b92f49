"""Choosing the features, and fitting the risk models."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from ubi_ray.cluster import collective
from ubi_ray.compute import progress
from ubi_ray.compute.threads import cores, in_threads
from ubi_ray.errors import InputError
from ubi_ray.options.groups import ColumnOptions, FeatureOptions, RiskOptions
from ubi_ray.risk import fit
from ubi_ray.risk.event_counts import ByDistance, Footing, Moments
from ubi_ray.risk.trained import Design, Feature, names_harsh_events
from ubi_ray.runs import model_folder
from ubi_ray.runs.display import Note
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.sections import ModelFit
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.records import Encoded, PolicyTable
from ubi_ray.tables import ids, schema
from ubi_ray.tables.storage import Location

_DRIFT_WARNING = 0.05
_LEAST_CLAIMANTS = 10
# A Gini above 0.8, on at least 100 claimants, suggests a leak. On real books it is under 0.5.
_TOO_GOOD, _ENOUGH_TO_JUDGE = 0.8, 100


@dataclass(frozen=True)
class TrainingOptions:
    """The options that shape a new model."""

    risk: RiskOptions
    features: FeatureOptions
    columns: ColumnOptions
    seed: int


def recipe_for(
    log: RunLog, table: PolicyTable, options: TrainingOptions, needs_severity: bool
) -> fit.Recipe:
    """Return what to train, or raise InputError if the table has too few claims or no features."""
    severity, tally = options.columns.severity, table.tally
    with_severity = severity is None and tally.paid >= _LEAST_CLAIMANTS
    if min(tally.claimants, tally.usable - tally.claimants) < _LEAST_CLAIMANTS:
        raise InputError(
            f"{table.name}: {tally.claimants:,} of {tally.usable:,} rows have a claim. Training "
            f"needs at least {_LEAST_CLAIMANTS} with and {_LEAST_CLAIMANTS} without."
        )
    if severity is not None and tally.paid >= _LEAST_CLAIMANTS:
        log.notice(
            f"--severity replaces the table's {tally.paid:,} claim amounts. Leave it out to model "
            "severity from them."
        )
    if needs_severity and not with_severity:
        raise InputError(
            f"{table.name}: has {tally.paid} claim amounts, too few to model severity. Name them "
            "with --column claim_amount=NAME or --claims, or give one for all with --severity X."
        )
    if not table.features:
        raise InputError(f"{table.name}: has no feature columns to train on. Add some.")
    design = Design(
        features_of(table, options.features.harsh), paper_recipe=options.risk.recipe == "paper"
    )
    return fit.Recipe(
        design, with_severity, table.policies.periods, options.risk.tune, options.seed
    )


def features_of(table: PolicyTable, harsh: Sequence[str]) -> tuple[Feature, ...]:
    """Return the table's features, marking as harsh events those in `harsh` or named like them."""
    numeric = {schema.key(name) for name, labels in table.features.items() if labels is None}
    for name in harsh:
        if schema.key(name) not in numeric:
            raise InputError(f"--harsh {name}: is not a numeric feature of {table.name}.")
    named, features = set(map(schema.key, harsh)), []
    for name, labels in table.features.items():
        is_harsh = not labels and (schema.key(name) in named or names_harsh_events(name))
        footing = _footing(table, name, is_harsh) if labels is None else None
        features.append(Feature(name, labels, is_harsh, footing))
    return tuple(features)


def _footing(table: PolicyTable, name: str, is_harsh: bool) -> Footing | None:
    """Return a numeric feature's footing, or None unless it is harsh events or another total."""
    policies, distance = table.policies, table.policies.distance_feature
    own = Moments(*policies.moments[name])
    if not (is_harsh or name == distance or own.are_plainly_totals):
        return None
    footing = Footing.of(own)
    if name == distance or distance not in table.features or name not in policies.by_distance:
        return footing
    driven, rate = Moments(*policies.moments[distance]), Moments(*policies.by_distance[name])
    are_totals = all(each.show_counts or each.are_of_whole_periods for each in (own, driven))
    if not (are_totals and (rate.show_counts or own.are_plainly_totals)):
        return footing
    return footing._replace(by_distance=ByDistance(distance, driven.x / driven.e, rate))


def train(
    workspace: Workspace,
    log: RunLog,
    table: PolicyTable,
    recipe: fit.Recipe,
    encoded: Encoded,
    folder: Location,
) -> tuple[StoredModel, ModelFit]:
    """Train the risk models into `folder`, and return them with their held-out metrics."""
    title = f"Training the risk models on {table.tally.usable:,} rows and {encoded.width} features"
    with log.step("train", title):
        about = table.policies.labels, "driver_id" in table.layout, folder, log.remote_listener()
        on_rows = partial(_fit, recipe, encoded, *about)
        collective.train(workspace.pool, encoded.files, on_rows)
    metrics = (folder / "metrics.json").read_json()
    if capped := metrics.get("severity", {}).get("capped_claims"):
        log.counts["large claims, capped for the fit and their excess shared"] = capped
    figures = {
        target: {k: v for k, v in metrics[target].items() if not isinstance(v, (list, dict))}
        for target in ("probability", "severity")
        if target in metrics
    }
    gini, ranked = (metrics["probability"][name] for name in ("gini", "importance"))
    if gini > _TOO_GOOD and table.tally.claimants >= _ENOUGH_TO_JUDGE:
        log.notice(
            f"The model tells who claimed too well for real drivers (Gini {gini:.2f}), mostly from "
            f"{ranked[0]['feature']!r}. If a feature is only known after the period, the saving "
            "is overstated: leave it out with --ignore."
        )
    model = StoredModel.at(folder)
    if abs(excess := np.expm1(model.period_levels[-1][1])) > _DRIFT_WARNING:
        log.notice(
            f"Claim frequency in {model.period_levels[-1][0]} is {abs(excess):.0%} "
            f"{'above' if excess > 0 else 'below'} what the features explain, so one rate for all "
            "periods would be that far out. Scores follow the latest level: check that it will "
            "last, and that its claims are all in."
        )
    if "severity" in metrics:
        _describe_severity(log, model, metrics["severity"])
    return model, ModelFit(figures)


def _describe_severity(log: RunLog, model: StoredModel, record: dict[str, Any]) -> None:
    """Say how severity differs between periods, where that is enough to matter."""
    labels = [label for label, *_ in model.period_levels]
    if missing := ", ".join(labels[place] for place in record["periods_without_amounts"]):
        log.notice(
            f"Claimants in {missing} have little or nothing on record as their amounts, so "
            "severity there follows the other periods."
        )
    if low := ", ".join(labels[place] for place in record["low_periods"]):
        log.notice(
            f"Claim amounts in {low} are below the trend of earlier periods. Scores follow them, "
            "so if they are still to develop, severity is understated."
        )
    elif abs(excess := np.expm1(model.period_levels[-1][2])) > _DRIFT_WARNING:
        log.assume(
            f"Severity is at its level in {labels[-1]}, which is {abs(excess):.0%} "
            f"{'above' if excess > 0 else 'below'} the history's average. No later trend is added."
        )


def _fit(
    recipe: fit.Recipe,
    encoded: Encoded,
    periods: list[str],
    by_id: bool,
    folder: Location,
    note: Note,
    tables: Iterable[pa.Table],
    is_first: bool,
) -> None:
    """Fit the models on one training worker's buckets. The first worker writes the model folder."""
    parts, waiting = [], iter(tables)
    while some := list(islice(waiting, cores())):  # so that few tables are held at once
        parts += in_threads(lambda table: _usable_rows(table, encoded, recipe.seed), some)
    rows = fit.TrainingRows.joined(parts, encoded.width)
    with progress.heard_by(note if is_first else lambda _: None):
        trained = fit.fit(rows, recipe)
    if is_first:
        model_folder.write(folder, trained, periods, recipe.seed, by_id)


def _usable_rows(table: pa.Table, encoded: Encoded, seed: int) -> fit.TrainingRows:
    """Return those of a bucket's encoded rows that can be trained on, with their random draws."""
    # In an order that follows from the rows themselves, since it decides how sums are rounded.
    order = np.lexsort([table[name].to_numpy() for name in ("place", "driver", "group")])
    table = table.take(order[table["usable"].to_numpy()[order]])
    # As copies, so that the table's memory can be freed.
    own = {name: np.array(table[name]) for name in table.column_names if not name.startswith("x")}
    row_keys = own["driver"] + own["place"].astype(np.uint64)
    return fit.TrainingRows(
        encoded.matrix(table),
        claimed=own["claimed"],
        amounts=own["amount"],
        exposure=own["exposure"],
        places=own["place"],
        drivers=own["driver"],
        folds=model_folder.folds_of(own["key"], seed),
        draws=ids.draws(own["key"], seed, "split"),
        row_draws=np.column_stack([ids.draws(row_keys, seed, use) for use in ("rows", "trees")]),
        groups=own["group"],
    )
