"""The `explain` command."""

from typing import Any

import numpy as np

from ubi_ray.commands.results import Explanation, Path
from ubi_ray.options.help import with_options_in_docstring
from ubi_ray.options.settings import resolve
from ubi_ray.report.explanation import account
from ubi_ray.runs.stored import StoredRun
from ubi_ray.stages import cards
from ubi_ray.stages.offers import OfferSheet
from ubi_ray.tables import ids, schema
from ubi_ray.tables.storage import Location


@with_options_in_docstring("explain")
def explain(run: Path, driver_id: str, **options: Any) -> Explanation:
    """Say why one driver got their plan: their risk, their response, and what each discount earns.

    Args:
        run: The folder of a finished run that has a plan.
        driver_id: The driver's id, exactly as it was in the table.

    Example, after `ubi_ray.demo()`:
        >>> explanation = ubi_ray.explain("demo-run", "D00000050")
        >>> explanation.text.startswith("Driver D00000050: the plan")
        True
    """
    stored = StoredRun.at(Location.of(run, resolve("explain", options).cluster.s3_endpoint))
    driver_id = str(driver_id)
    table, plan = stored.row("drivers", driver_id), stored.row("plan", driver_id)
    (driver, _), discounts = stored.drivers(table, plan), stored.discounts(plan)
    row = table.to_pylist()[0] | plan.to_pylist()[0]
    offer = OfferSheet.of(stored).rows(plan)["offer"][0].as_py() if stored.summary.offer else None
    text = account(stored, row, driver, discounts, _effects(stored, driver_id), offer)
    figures = row["reason"], discounts[:, 0].tolist(), row["expected_saving"]
    return Explanation(driver_id, *figures, text, row.get(cards.ROW))


def _effects(stored: StoredRun, driver_id: str) -> list[tuple[str, object, float]]:
    """Return the name, value and factor of the features that move the driver's risk most."""
    if "features" not in (stored.summary.header.files or ()):
        return []
    from ubi_ray.runs import model_folder

    model = model_folder.StoredModel.at(stored.folder / "model")
    row = stored.row("features", driver_id)
    matrix = model_folder.encode(row, model.design.features)
    keys = ids.hashes(row["driver_id"]) if model.by_id else model_folder.fingerprints(matrix)
    loaded = model.load()
    factors = loaded.risk.effects(matrix[0], int(loaded.folds(keys)[0]))
    names = [feature.name for feature in model.design.features]
    strongest = np.argsort(-np.abs(np.log(factors)))[:5]
    return [
        (names[k], row[schema.FEATURE + names[k]][0].as_py(), factors[k])
        for k in strongest
        if abs(factors[k] - 1) >= 0.005
    ]
