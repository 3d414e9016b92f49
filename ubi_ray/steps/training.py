"""The train step: choose the features, write them out as numbers, and fit."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from ubi_ray.cluster import datasets
from ubi_ray.dynamics import Array
from ubi_ray.errors import InputError
from ubi_ray.risk import fit
from ubi_ray.risk.model import Design, Feature, names_harsh_events
from ubi_ray.steps import model_folder
from ubi_ray.steps.model_folder import StoredModel
from ubi_ray.steps.policies import Inputs, Policies
from ubi_ray.steps.run import Run
from ubi_ray.steps.survey import Survey
from ubi_ray.tables import ids, results, schema
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.staging import KEY
from ubi_ray.tables.storage import Location

DRIFT_WARNING = 0.05
_LEAST_CLAIMANTS = 10


def check_trainable(inputs: Inputs) -> None:
    if not (inputs.claims or inputs.has("claim_count") or inputs.has("claim_amount")):
        raise InputError(
            f"{inputs.policies.source.name}: has no 'claim_count' column to train on. Name yours "
            "with --column claim_count=NAME, or give --claims, --model, or 'probability' and "
            "'severity' columns."
        )


def choose_features(run: Run, survey: Survey) -> tuple[Feature, ...]:
    staged = survey.policies.staged
    names = [
        role.name.removeprefix(schema.FEATURE) for role in staged.layout.prefixed(schema.FEATURE)
    ]
    for name in names:
        if name in survey.leaks:
            run.notice(f"{name!r} gives away who claimed, so it is left out of the models.")
        elif name in survey.constant:
            run.notice(
                f"{name!r} is blank, or has only rare labels, so it is left out of the models."
            )
    names = [name for name in names if name not in survey.leaks + survey.constant]
    if not names:
        raise InputError(f"{staged.source.name}: has no feature columns to train on. Add some.")
    numeric = {schema.key(name) for name in names if name not in survey.labels}
    for name in run.settings.harsh:
        if schema.key(name) not in numeric:
            raise InputError(f"--harsh {name}: is not a numeric feature of {staged.source.name}.")
    harsh = set(map(schema.key, run.settings.harsh))
    return tuple(
        Feature(
            name,
            survey.labels.get(name),
            name not in survey.labels and (schema.key(name) in harsh or names_harsh_events(name)),
        )
        for name in names
    )


def encode(
    run: Run,
    policies: Policies,
    features: Sequence[Feature],
    by_id: bool,
    new_model: Location | None,
) -> list[Location]:
    """Write the policies as numbers, and return the files: one for each bucket with rows."""
    folder = run.scratch / "encoded"
    answers = run.each_bucket(_encode, policies, features, by_id, folder, new_model)
    run.accept(Findings.merged(findings for _, findings in answers))
    return [results.part(folder, bucket) for bucket, (rows, _) in enumerate(answers) if rows]


def _encode(
    bucket: int,
    policies: Policies,
    features: Sequence[Feature],
    by_id: bool,
    folder: Location,
    new_model: Location | None,
) -> tuple[int, Findings]:
    rows, counts = policies.rows(bucket, features=True), Counter[str]()
    matrix = model_folder.encode(rows.table, features, counts)
    keys = rows.table[KEY].to_numpy() if by_id else model_folder.fingerprints(matrix)
    usable = ~np.isnan(rows.claimed) & (rows.exposure > 0)
    if new_model:
        model_folder.write_keys(new_model, bucket, keys[usable])
        counts["rows with no claim count, not trained on"] += np.isnan(rows.claimed).sum()
        counts["rows with no exposure, not trained on"] += (rows.exposure == 0).sum()
        if not np.isnan(rows.amounts).all():
            unpaid = (rows.claimed > 0) & (np.nan_to_num(rows.amounts) == 0)
            counts["claimants with no amount, taken as paid nothing"] += unpaid.sum()
            counts["negative amounts, taken as nothing"] += (rows.amounts < 0).sum()
    columns = {
        "bucket": np.full(len(keys), bucket, np.int32),
        "position": np.arange(len(keys)),
        "key": keys,
        "place": rows.places,
        "usable": usable,
        "claimed": rows.claimed > 0,
        "amount": np.nan_to_num(rows.amounts).clip(0),
        "exposure": rows.exposure,
        **{f"x{k}": column for k, column in enumerate(matrix.T)},
    }
    results.write_part(folder, bucket, [pa.table(columns)] * bool(len(keys)))
    return len(keys), Findings(counts=counts)


def matrix_of(table: pa.Table, width: int) -> Array:
    return np.column_stack([table[f"x{k}"].to_numpy() for k in range(width)])


def train(
    run: Run, survey: Survey, folder: Location, needs_severity: bool
) -> tuple[StoredModel, list[Location] | None]:
    """Train into `folder`. Returns the model, and the encoded policies if they were written."""
    if not run.needs("train"):
        return StoredModel.at(folder), None
    settings, facts, staged = run.settings, survey.facts, survey.policies.staged
    with_severity = settings.severity is None and facts["paid"] >= _LEAST_CLAIMANTS
    if min(facts["claimants"], facts["usable"] - facts["claimants"]) < _LEAST_CLAIMANTS:
        raise InputError(
            f"{staged.source.name}: {facts['claimants']:,} of {facts['usable']:,} rows have a "
            f"claim. Training needs at least {_LEAST_CLAIMANTS} with and {_LEAST_CLAIMANTS} "
            "without."
        )
    if needs_severity and not with_severity:
        raise InputError(
            f"{staged.source.name}: has {facts['paid']} claim amounts, too few to model severity. "
            "Name them with --column claim_amount=NAME or --claims, or give one for all with "
            "--severity X."
        )
    design = Design(choose_features(run, survey), one_hot=settings.recipe == "paper")
    by_id = "driver_id" in staged.layout
    with run.step(
        "train",
        f"Training the risk models on {facts['usable']:,} rows and {len(design.features)} features",
    ):
        files = encode(run, survey.policies, design.features, by_id, folder)
        recipe = fit.Recipe(
            design, with_severity, survey.policies.periods, settings.tune, settings.seed
        )
        datasets.train(
            run.pool,
            files,
            partial(_fit, recipe, survey.policies.labels, by_id, folder),
            run.scratch,
        )
    metrics = (folder / "metrics.json").read_json()
    if capped := metrics.get("severity", {}).get("capped_claims"):
        run.summary["counts"]["large claims, capped for the fit and their excess shared"] = capped
    run.summary["model"] = {
        target: {
            name: value
            for name, value in metrics[target].items()
            if not isinstance(value, (list, dict))
        }
        for target in ("probability", "severity")
        if target in metrics
    }
    model = StoredModel.at(folder)
    if abs(excess := np.expm1(model.period_levels[-1][1])) > DRIFT_WARNING:
        run.notice(
            f"Claim frequency in {model.period_levels[-1][0]} is {abs(excess):.0%} "
            f"{'above' if excess > 0 else 'below'} what the features explain, so one rate for all "
            "periods would be that far out. Scores follow the latest level: check that it will "
            "last, and that its claims are all in."
        )
    run.finished("train")
    return model, files


def _fit(
    recipe: fit.Recipe,
    periods: list[str],
    by_id: bool,
    folder: Location,
    table: pa.Table,
    is_first: bool,
) -> None:
    # Ray Data delivers blocks in any order, and XGBoost's sampling depends on the order.
    table = table.filter(table["usable"]).sort_by(
        [("bucket", "ascending"), ("position", "ascending")]
    )
    keys = table["key"].to_numpy()
    rows = fit.Rows(
        matrix_of(table, len(recipe.design.features)),
        claimed=table["claimed"].to_numpy(),
        amounts=table["amount"].to_numpy(),
        exposure=table["exposure"].to_numpy(),
        places=table["place"].to_numpy(),
        drivers=keys,
        folds=model_folder.folds_of(keys, recipe.seed),
        draws=ids.draws(keys, recipe.seed, "split"),
    )
    del table
    trained = fit.fit(rows, recipe)
    if is_first:
        model_folder.write(folder, trained, periods, recipe.seed, by_id)
