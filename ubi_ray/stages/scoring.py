"""Giving every row a claim probability and a severity."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from ubi_ray.cluster import ray_data
from ubi_ray.compute.arrays import Floats
from ubi_ray.errors import InputError
from ubi_ray.model.dynamics import CHANNELS
from ubi_ray.runs.model_folder import StoredModel
from ubi_ray.runs.run import Run
from ubi_ray.runs.summary import Calibration, Ratios
from ubi_ray.stages.records import Encoded, PolicyTable, Scores
from ubi_ray.tables import outputs, schema
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.staging import id_columns
from ubi_ray.tables.storage import Location

_MISS_WARNING = 0.05


def own_scores(run: Run, table: PolicyTable) -> Scores:
    """Write `scores/` from the user's own columns."""
    scores = Scores(None, run.settings.severity)
    if run.settings.model:
        run.notice("--model was not used, because the table has its own scores.")
    run.each_bucket(_write, table.policies, scores, run.results / "scores")
    if "severity" not in table.layout:
        run.assume(f"Every claimant costs {run.settings.severity:,.0f} (--severity).")
    return scores


def score(
    run: Run, table: PolicyTable, encoded: Encoded, model: StoredModel, own_first: bool = True
) -> Scores:
    """Write `scores/` from a model."""
    severity, folder, policies = run.settings.severity, run.folder.work / "scored", table.policies
    if not (
        model.has_severity or severity is not None or (own_first and "severity" in table.layout)
    ):
        raise InputError(
            f"--model {run.settings.model}: was trained without amounts. Give --severity X."
        )
    scores = Scores(folder, severity, own_first)
    if not run.needs("score"):
        return scores
    with run.step("score", "Scoring every row"):
        predict = partial(_predict, model, encoded, model.levels(policies.labels))
        ray_data.map_by_bucket(run.pool, encoded.files, predict, folder)
        sums = np.sum(run.each_bucket(_write, policies, scores, run.results / "scores"), axis=0)
    _compare_with_claims(run, policies, sums)
    if severity is not None and model.has_severity:
        run.notice("--severity was not used, because the model scores severity.")
    elif severity is not None:
        run.assume(f"Every claimant costs {severity:,.0f} (--severity).")
    run.finished("score")
    return scores


def _predict(model: StoredModel, encoded: Encoded, levels: Floats, table: pa.Table) -> pa.Table:
    folds, level = model.folds(table["key"].to_numpy()), levels[table["place"].to_numpy()]
    scores = dict(
        zip(CHANNELS, model.load().score(encoded.matrix(table), folds, level), strict=True)
    )
    return pa.table({"bucket": table["bucket"], "position": table["position"], **scores})


def _write(bucket: int, policies: Policies, scores: Scores, folder: Location) -> Floats:
    """Returns, by period: claimants predicted and actual, then claim cost predicted and actual."""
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
    chance = 1 - (1 - probability) ** rows.exposure
    known = rows.usable & ~np.isnan(chance + severity)
    terms = (chance, rows.claimed, chance * severity, rows.paid)
    return np.array(
        [np.bincount(rows.places[known], term[known], policies.periods) for term in terms]
    )


def _compare_with_claims(run: Run, policies: Policies, sums: Floats) -> None:
    def ratios(column: Floats, period: int | str | None = None) -> Ratios:
        claimants, cost = (p / a if a else None for p, a in column.reshape(2, 2).tolist())
        return Ratios(period=period, claimants=claimants, cost=cost)

    if not len(known := np.flatnonzero(sums[1]).tolist()):
        return
    calendar = policies.calendar
    by_period = [ratios(sums[:, place], calendar.label(place)) for place in known if calendar]
    run.record(Calibration(replace(ratios(sums.sum(axis=1)), by_period=by_period)))
    latest = ratios(sums[:, known[-1]])
    off = [
        f"{ratio:.0%} of actual {name}"
        for name, ratio in (("claimants", latest.claimants), ("cost", latest.cost))
        if ratio and abs(ratio - 1) > _MISS_WARNING
    ]
    if off:
        when = f"In {by_period[-1].period}, the latest period with claims," if by_period else "Here"
        run.notice(f"{when} the models predict {' and '.join(off)}. Savings may be out by as much.")


def keep_features(run: Run, table: PolicyTable, model: StoredModel) -> None:
    """Write the priced drivers' features, from which `explain` works out what made their risk."""
    run.each_bucket(_keep_features, table.policies, model, run.results / "features")


def _keep_features(bucket: int, policies: Policies, model: StoredModel, folder: Location) -> None:
    rows = policies.rows(bucket, features=True)
    names = [schema.FEATURE + feature.name for feature in model.design.features]
    latest = rows.table.select(["driver_id", *names]).filter(
        pa.array(rows.places == policies.periods - 1)
    )
    outputs.write_part(folder, bucket, [latest])
