"""The score step, with whatever reading and training it needs first."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ubi_ray.cluster import datasets
from ubi_ray.dynamics import CHANNELS, Array
from ubi_ray.errors import InputError, RunError
from ubi_ray.steps import training
from ubi_ray.steps.model_folder import StoredModel
from ubi_ray.steps.policies import Inputs, Policies, Rows
from ubi_ray.steps.reading import choices
from ubi_ray.steps.run import Run
from ubi_ray.steps.survey import Survey
from ubi_ray.tables import results, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.layout import find_features
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class Scores:
    """Where a row's scores come from: the user's own columns first, then the model."""

    modelled: Location | None
    severity: float | None  # one for all
    own_first: bool = True

    def of(self, bucket: int, rows: Rows) -> Array:
        """Channels by rows."""
        scores = np.full((2, len(rows.table)), np.nan)
        if self.modelled:
            folder, scored = self.modelled / f"bucket={bucket}", np.zeros(len(rows.table), bool)
            for name in folder.files():
                with (folder / name).open() as file:
                    table = pq.read_table(file)
                positions = table["position"].to_numpy()
                scores[:, positions] = [table[c].to_numpy() for c in CHANNELS]
                scored[positions] = True
            if not scored.all():
                raise RunError(f"{(~scored).sum():,} rows came back from scoring without a score.")
        for k, name in enumerate(CHANNELS):
            if name in rows.table.column_names and self.own_first:
                scores[k] = rows.numbers(name)
        if self.severity is not None:
            scores[1, np.isnan(scores[1])] = self.severity
        return scores


def has_own_scores(run: Run, inputs: Inputs) -> bool:
    return inputs.has("probability") and (
        inputs.has("severity") or run.settings.severity is not None
    )


def given_model(run: Run) -> StoredModel:
    model = StoredModel.at(run.locate(run.settings.model))
    run.folder.protect(
        [model.folder / "model.json"], rewritten=["model"] * (run.settings.command != "score")
    )
    run.summary["inputs"].append(
        {"table": "model", "name": model.folder.url, "stamp": repr(model.calibration)}
    )
    return model


def with_features(run: Run, inputs: Inputs, model: StoredModel | None) -> Inputs:
    """The inputs, set to read the model's features, or every feature if one is to be trained."""
    chosen, findings = choices(run.settings), Findings()
    if model:
        chosen = replace(
            chosen, kinds={f.name: f.labels is not None for f in model.design.features}
        )
    else:
        training.check_trainable(inputs)
    layout = find_features(*inputs.policies, chosen, findings)
    run.accept(findings)
    return inputs._replace(policies=inputs.policies._replace(layout=layout))


def model_and_score(run: Run, survey: Survey, model: StoredModel | None) -> Scores:
    """Score with the given model or a new one, and keep it and the latest features in the run."""
    files, folder = None, run.results / "model"
    needs_severity = (
        run.settings.severity is None and "severity" not in survey.policies.staged.layout
    )
    if model is None:
        model, files = training.train(run, survey, folder, needs_severity)
    else:
        model = model.copy_to(folder)
    scores = score(run, survey.policies, model, files, own_first=True)
    run.each_bucket(_keep_features, survey.policies, model, run.results / "features")
    return scores


def score(
    run: Run, policies: Policies, model: StoredModel, files: list[Location] | None, own_first: bool
) -> Scores:
    """Write `scores/`. `files` are the encoded policies, if training has just written them."""
    severity, folder = run.settings.severity, run.folder.work / "scored"
    if not (
        model.has_severity
        or severity is not None
        or (own_first and "severity" in policies.staged.layout)
    ):
        raise InputError(
            f"--model {run.settings.model}: was trained without amounts. Give --severity X."
        )
    scores = Scores(folder, severity, own_first)
    if run.needs("score"):
        with run.step("score", "Scoring every row"):
            files = files or training.encode(
                run, policies, model.design.features, model.by_id, None
            )
            datasets.map_by_bucket(
                run.pool, files, partial(_predict, model, model.levels(policies.labels)), folder
            )
            sums = np.sum(
                run.each_bucket(write_scores, policies, scores, run.results / "scores"), axis=0
            )
        _compare_with_claims(run, policies, sums)
        if severity is not None and model.has_severity:
            run.notice("--severity was not used, because the model scores severity.")
        elif severity is not None:
            run.assume(f"Every claimant costs {severity:,.0f} (--severity).")
        run.finished("score")
    return scores


def _predict(model: StoredModel, levels: Array, table: pa.Table) -> pa.Table:
    matrix = training.matrix_of(table, len(model.design.features))
    scores = model.load().score(
        matrix, model.folds(table["key"].to_numpy()), levels[table["place"].to_numpy()]
    )
    return pa.table(
        {
            "bucket": table["bucket"],
            "position": table["position"],
            **dict(zip(CHANNELS, scores, strict=True)),
        }
    )


def write_scores(bucket: int, policies: Policies, scores: Scores, folder: Location) -> Array:
    """Returns, by period: claimants predicted and actual, then claim cost predicted and actual."""
    rows = policies.rows(bucket)
    probability, severity = scores.of(bucket, rows)
    columns: dict[str, Any] = {"driver_id": rows.table["driver_id"]}
    if policies.calendar:
        columns["period"] = pa.array(map(policies.calendar.label, range(policies.periods))).take(
            rows.places
        )
    results.write_part(
        folder, bucket, [pa.table({**columns, "probability": probability, "severity": severity})]
    )
    chance = 1 - (1 - probability) ** rows.exposure
    known = ~np.isnan(rows.claimed + chance + severity) & (rows.exposure > 0)
    terms = (chance, rows.claimed, chance * severity, np.nan_to_num(rows.amounts).clip(0))
    return np.array(
        [np.bincount(rows.places[known], term[known], policies.periods) for term in terms]
    )


def _compare_with_claims(run: Run, policies: Policies, sums: Array) -> None:
    def ratios(column: Array) -> dict[str, float | None]:
        pairs = zip(("claimants", "cost"), column.reshape(2, 2).tolist(), strict=True)
        return {name: predicted / actual if actual else None for name, (predicted, actual) in pairs}

    if not sums[1].any():
        return
    by_period = [
        {"period": policies.calendar.label(place), **ratios(sums[:, place])}
        for place in np.flatnonzero(sums[1]).tolist()
        if policies.calendar
    ]
    run.summary["predicted_over_actual"] = {**ratios(sums.sum(axis=1)), "by_period": by_period}
    latest = ratios(sums[:, np.flatnonzero(sums[1])[-1]])
    off = [
        f"{r:.0%} of actual {name}"
        for name, r in latest.items()
        if r and abs(r - 1) > training.DRIFT_WARNING
    ]
    if off:
        when = (
            f"In {by_period[-1]['period']}, the latest period with claims," if by_period else "Here"
        )
        run.notice(f"{when} the models predict {' and '.join(off)}. Savings may be out by as much.")


def _keep_features(bucket: int, policies: Policies, model: StoredModel, folder: Location) -> None:
    """The priced drivers' features, from which `explain` works out what made their risk."""
    rows = policies.rows(bucket, features=True)
    names = [schema.FEATURE + feature.name for feature in model.design.features]
    latest = rows.table.select(["driver_id", *names]).filter(
        pa.array(rows.places == policies.periods - 1)
    )
    results.write_part(folder, bucket, [latest])
