"""The bins in which XGBoost looks for splits, chosen so that they do not depend on the workers.

XGBoost's own quantile sketch is approximate, and its error depends on how the rows are dealt. Here
the edges are exact quantiles of a sample that every worker shares. XGBoost then sketches only those
edges, of which there are too few to need approximating.
"""

from typing import Any

import numpy as np
import xgboost as xgb

from ubi_ray.compute.arrays import Floats
from ubi_ray.risk.workers import largest, shared_sample

_QUANTILES = 253  # which with a column's two ends stay within XGBoost's 256 bins
_SAMPLE_ROWS = 25_000  # a judgement, which puts about 100 rows in each bin


def binned(inputs: Floats, draws: Floats, arguments: dict[str, Any]) -> xgb.QuantileDMatrix:
    """Return this worker's `inputs` in bins, followed by one row of missing values.

    XGBoost needs a row on every worker, which is why that one is added. `inputs` has shape (rows,
    columns), `draws` has a uniform number for each row, and `arguments` are `Design.arguments`.
    """
    sample = shared_sample(inputs, _SAMPLE_ROWS, draws)
    lowest = -largest(-np.fmin.reduce(inputs, axis=0, initial=np.inf))
    highest = largest(np.fmax.reduce(inputs, axis=0, initial=-np.inf))
    columns = list(map(_edges, sample.T, lowest, highest, arguments["feature_types"]))
    edges = np.full((max(1, *map(len, columns)), len(columns)), np.nan, np.float32)
    for k, column in enumerate(columns):
        edges[: len(column), k] = column
    rows = np.vstack([inputs, np.full((1, len(columns)), np.nan, np.float32)])
    reference = xgb.QuantileDMatrix(edges, **arguments)
    return xgb.QuantileDMatrix(rows, np.zeros(len(rows)), ref=reference, **arguments)


def _edges(sample: Floats, lowest: float, highest: float, kind: str) -> Floats:
    """Return the values at which one column's bins begin: every label's code, or quantiles.

    `lowest` and `highest` are the whole column's, and `kind` is "c" for labels.
    """
    if lowest > highest:  # so every value is missing
        return np.empty(0)
    if kind == "c":
        return np.arange(highest + 1)
    known = np.sort(sample[~np.isnan(sample)])
    if len(values := np.unique(known)) > _QUANTILES:
        values = known[np.arange(1, _QUANTILES + 1) * len(known) // (_QUANTILES + 1)]
    return np.unique([lowest, *values, highest])
