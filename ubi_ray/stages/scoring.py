"""Giving every row a claim probability and a severity."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import CHANNELS
from ubi_ray.runs import model_folder
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.sections import Calibration, Ratios
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.records import Encoded, PolicyTable, Scores
from ubi_ray.tables import outputs, schema
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.staging import id_columns
from ubi_ray.tables.storage import Location

_MISS_WARNING = 0.05


def write_own_scores(
    workspace: Workspace, log: RunLog, table: PolicyTable, severity: float | None, folder: Location
) -> Scores:
    """Write the table's own scores into `folder`, with one `severity` for any row that has none."""
    scores = Scores(None, severity)
    workspace.each_bucket(_write, table.policies, scores, folder)
    if "severity" not in table.layout:
        log.assume(f"Every claimant costs {severity:,.0f} (--severity).")
    return scores


def score(
    workspace: Workspace,
    log: RunLog,
    table: PolicyTable,
    encoded: Encoded,
    model: StoredModel,
    scores: Scores,
    folder: Location,
) -> Calibration | None:
    """Score every row into the folder of `scores`, and write the result table in `folder`.

    Return how they compare with the table's claims, or None if it has none.
    """
    assert scores.modelled
    policies = table.policies
    with log.step("score", "Scoring every row"):
        scores.modelled.remove()  # which may hold part of the scores, before a resume
        workspace.each_bucket(_predict, model, encoded, model.levels(policies.labels), scores)
        sums = np.sum(workspace.each_bucket(_write, policies, scores, folder), axis=0)
    calibration = _compare_with_claims(log, policies, sums)
    if scores.severity is not None and model.has_severity:
        log.notice("--severity was not used, because the model scores severity.")
    elif scores.severity is not None:
        log.assume(f"Every claimant costs {scores.severity:,.0f} (--severity).")
    return calibration


def _predict(
    bucket: int, model: StoredModel, encoded: Encoded, levels: Floats, scores: Scores
) -> None:
    """Write the model's scores of one bucket's rows. `levels` are those of `StoredModel.levels`."""
    if bucket not in encoded.buckets:
        return
    table = outputs.read_part(encoded.folder, bucket)
    loaded = model.load()
    folds, level = loaded.folds(table["key"].to_numpy()), levels[:, table["place"].to_numpy()]
    predicted = loaded.risk.score(encoded.matrix(table), folds, level)
    columns = {"position": np.arange(len(table)), **dict(zip(CHANNELS, predicted, strict=True))}
    outputs.write_part(scores.folder_of(bucket), 0, [pa.table(columns)])


def _write(bucket: int, policies: Policies, scores: Scores, folder: Location) -> Floats:
    """Write one bucket's scores, and return their sums beside the claims, as (4, periods).

    The sums are claimants predicted and actual, and then claim cost predicted and actual.
    """
    rows = policies.rows(bucket)
    probability, severity = scores.of(bucket, rows)
    columns = id_columns(rows.table)
    if policies.calendar:
        columns["period"] = pa.array(map(policies.calendar.label, range(policies.periods))).take(
            rows.places
        )
    outputs.write_part(
        folder, bucket, [pa.table({**columns, "probability": probability, "severity": severity})]
    )
    chance = 1 - (1 - probability) ** rows.observed
    known = rows.usable & ~np.isnan(chance + severity)
    terms = (chance, rows.claimed, chance * severity, rows.paid)
    return np.array(
        [np.bincount(rows.places[known], term[known], policies.periods) for term in terms]
    )


def _compare_with_claims(log: RunLog, policies: Policies, sums: Floats) -> Calibration | None:
    """Return predicted over actual claims, with a notice if the latest period's are far out."""

    def ratios(column: Floats, period: int | str | None = None) -> Ratios:
        claimants, cost = (p / a if a else None for p, a in column.reshape(2, 2).tolist())
        return Ratios(period=period, claimants=claimants, cost=cost)

    if not len(known := np.flatnonzero(sums[1]).tolist()):
        return None
    calendar = policies.calendar
    by_period = [ratios(sums[:, place], calendar.label(place)) for place in known if calendar]
    latest = ratios(sums[:, known[-1]])
    off = [
        f"{ratio:.0%} of actual {name}"
        for name, ratio in (("claimants", latest.claimants), ("cost", latest.cost))
        if ratio and abs(ratio - 1) > _MISS_WARNING
    ]
    if off:
        when = f"In {by_period[-1].period}, the latest period with claims," if by_period else "Here"
        log.notice(f"{when} the models predict {' and '.join(off)}. Savings may be out by as much.")
    return Calibration(replace(ratios(sums.sum(axis=1)), by_period=by_period))


def keep_features(
    workspace: Workspace, table: PolicyTable, model: StoredModel, folder: Location
) -> None:
    """Write the priced drivers' features as the model saw them, for `explain`."""
    workspace.each_bucket(_keep_features, table.policies, model, folder)


def _keep_features(bucket: int, policies: Policies, model: StoredModel, folder: Location) -> None:
    rows = policies.rows(bucket, features=True)
    names = [schema.FEATURE + feature.name for feature in model.design.features]
    latest = rows.table.filter(pa.array(rows.priced))
    latest = model_folder.on_whole_periods(latest, model.design.features)
    outputs.write_part(folder, bucket, [latest.select(["driver_id", *names])])
