from typing import Unpack

import numpy as np

from ubi_ray.commands.results import Explanation
from ubi_ray.options.groups import Path, Storage
from ubi_ray.options.settings import settle
from ubi_ray.report.explanation import account
from ubi_ray.runs.stored import StoredRun
from ubi_ray.tables import ids, schema
from ubi_ray.tables.storage import Location


def explain(run: Path, driver_id: str, **options: Unpack[Storage]) -> Explanation:
    """Say why one driver got their plan."""
    stored = StoredRun.at(Location.of(run, settle("explain", options).s3_endpoint))
    driver_id = str(driver_id)
    table, plan = stored.row("drivers", driver_id), stored.row("plan", driver_id)
    (driver, _), discounts = stored.drivers(table, plan), stored.discounts(plan)
    row = table.to_pylist()[0] | plan.to_pylist()[0]
    text = account(stored, row, driver, discounts, _effects(stored, driver_id))
    return Explanation(
        driver_id, row["reason"], discounts[:, 0].tolist(), row["expected_saving"], text
    )


def _effects(stored: StoredRun, driver_id: str) -> list[tuple[str, object, float]]:
    """The features that move the driver's risk most: each one's name, value and factor."""
    if "features" not in (stored.summary.header.files or ()):
        return []
    from ubi_ray.runs import model_folder

    model = model_folder.StoredModel.at(stored.folder / "model")
    row = stored.row("features", driver_id)
    matrix = model_folder.encode(row, model.design.features)
    keys = ids.hashes(row["driver_id"]) if model.by_id else model_folder.fingerprints(matrix)
    factors = model.load().effects(matrix[0], int(model.folds(keys)[0]))
    names = [feature.name for feature in model.design.features]
    strongest = np.argsort(-np.abs(np.log(factors)))[:5]
    return [
        (names[k], row[schema.FEATURE + names[k]][0].as_py(), factors[k])
        for k in strongest
        if abs(factors[k] - 1) >= 0.005
    ]
