"""Writing the policies out as numbers, for training and scoring to read."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ubi_ray.cluster.sizing import training_groups
from ubi_ray.risk.trained import Feature
from ubi_ray.runs import model_folder
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.workspace import Workspace
from ubi_ray.stages.records import Encoded, PolicyTable
from ubi_ray.tables import outputs
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.policies import Policies
from ubi_ray.tables.staging import KEY
from ubi_ray.tables.storage import Location


def encode(
    workspace: Workspace,
    log: RunLog,
    table: PolicyTable,
    features: Sequence[Feature],
    by_id: bool,
    new_model: Location | None,
) -> Encoded:
    """Write each bucket's features and claims as numbers, and return where they are.

    Rows are known by their driver's id if `by_id`, and otherwise by their features. If they are to
    train a model in the folder `new_model`, their keys are stored there.
    """
    folder = workspace.scratch / "encoded"
    with log.step("encode", "Encoding the features", quietly=True):
        answers = workspace.each_bucket(_encode, table.policies, features, by_id, folder, new_model)
    log.accept(Findings.merged(findings for _, findings in answers))
    for text in model_folder.footing_assumptions(features, table.policies.uneven):
        log.assume(text)
    filled = [bucket for bucket, (rows, _) in enumerate(answers) if rows]
    return Encoded(folder, filled, len(features))


def _encode(
    bucket: int,
    policies: Policies,
    features: Sequence[Feature],
    by_id: bool,
    folder: Location,
    new_model: Location | None,
) -> tuple[int, Findings]:
    """Write one bucket's file, and return its number of rows and its counts of odd values."""
    rows, counts = policies.rows(bucket, features=True), Counter[str]()
    matrix = model_folder.encode(rows.table, features, counts)
    keys = rows.table[KEY].to_numpy() if by_id else model_folder.fingerprints(matrix)
    usable = rows.usable
    if new_model:
        model_folder.write_keys(new_model, bucket, keys[usable])
        counts["rows with no claim count, not trained on"] += np.isnan(rows.claimed).sum()
        counts["rows with no exposure, not trained on"] += (rows.exposure == 0).sum()
        if not np.isnan(rows.amounts).all():
            unpaid = (rows.claimed > 0) & (np.nan_to_num(rows.amounts) == 0)
            counts["claimants with no amount, taken as paid nothing"] += unpaid.sum()
            counts["negative amounts, taken as nothing"] += (rows.amounts < 0).sum()
    groups, drivers = training_groups(policies.staged.rows_before[-1]), rows.table[KEY].to_numpy()
    columns = {
        "group": bucket * groups + (drivers % np.uint64(groups)).astype(np.int32),
        "key": keys,
        "driver": drivers,
        "place": rows.places,
        "usable": usable,
        "claimed": rows.claimed > 0,
        "amount": rows.paid,
        "exposure": rows.observed,
        **{f"x{k}": column for k, column in enumerate(matrix.T)},
    }
    outputs.write_part(folder, bucket, [pa.table(columns)] if len(keys) else [])
    return len(keys), Findings(counts=counts)
