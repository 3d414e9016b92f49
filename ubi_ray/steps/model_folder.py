"""A risk model on disk, and its use on a table's columns.

model.json      the format version, the features and the calibration
boosters/       XGBoost's own format, a file for each target and fold
trained_on/     sorted hashes of the drivers who trained it, so they can be scored out of fold
metrics.json    held-out metrics
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import xgboost as xgb

from ubi_ray.dynamics import Array
from ubi_ray.errors import InputError
from ubi_ray.risk.fit import Trained
from ubi_ray.risk.model import FOLDS, UNSEEN, Design, Feature, RiskModel, Target
from ubi_ray.tables import cells, ids, schema
from ubi_ray.tables.run_folder import read_versioned
from ubi_ray.tables.storage import Location

MODEL_VERSION = 1
ENTRIES = ("model.json", "boosters", "trained_on", "metrics.json")

_TARGETS = ("rate", "severity")


def encode(
    table: pa.Table, features: Sequence[Feature], counts: Counter[str] | None = None
) -> Array:
    """A matrix of features. Blanks, and labels that the model does not know, are missing values."""
    matrix = np.empty((len(table), len(features)), np.float32)
    counts = Counter() if counts is None else counts
    for k, feature in enumerate(features):
        column = table[schema.FEATURE + feature.name]
        if feature.labels is None:
            matrix[:, k] = column.to_numpy().clip(-1e38, 1e38)
            blanks = int(np.isnan(matrix[:, k]).sum())
        else:
            coded = ids.single(column).dictionary_encode()
            codes = {n: c for c, n in enumerate(feature.labels)}
            known = [codes.get(cells.fold(label), np.nan) for label in coded.dictionary.to_pylist()]
            matrix[:, k] = np.array([*known, np.nan])[coded.indices.fill_null(-1).to_numpy()]
            blanks = column.null_count
            counts["unseen or rare labels, taken as missing"] += (
                int(np.isnan(matrix[:, k]).sum()) - blanks
            )
        counts["missing feature values, left to the trees"] += blanks
    return matrix


def fingerprints(matrix: Array) -> Array:
    """A key for each row of a table without ids, whose row numbers identify nobody."""
    keys = np.zeros(len(matrix), np.uint64)
    for column in matrix.T:
        keys = ids.scramble(keys ^ np.nan_to_num(column + 0, nan=-1e30).view(np.uint32), 0)
    return keys


def folds_of(keys: Array, seed: int) -> Array:
    return (FOLDS * ids.draws(keys, seed, "fold")).astype(np.int8)


def write_keys(folder: Location, bucket: int, keys: Array) -> None:
    (folder / f"trained_on/{bucket}.u64").write(np.unique(keys).astype("<u8").tobytes())


def write(folder: Location, trained: Trained, periods: list[str], seed: int, by_id: bool) -> None:
    model, levels, metrics = trained
    calibration = {}
    for name, target in zip(_TARGETS, (model.rate, model.severity), strict=True):
        if target is not None:
            calibration[name] = {"intercept": target.intercept, "slope": target.slope}
            for fold, booster in enumerate(target.boosters):
                (folder / f"boosters/{name}-{fold}.ubj").write(bytes(booster.save_raw("ubj")))
    (folder / "metrics.json").write_json({"format_version": MODEL_VERSION, **metrics})
    description = {
        "format_version": MODEL_VERSION,
        "recipe": "paper" if model.design.one_hot else "calibrated",
        "seed": seed,
        "rows_known_by": "driver_id" if by_id else "features",
        "features": [feature._asdict() for feature in model.design.features],
        "calibration": calibration,
        "period_levels": dict(zip(periods, levels.tolist(), strict=True)),
    }
    (folder / "model.json").write_json(description)


@dataclass(frozen=True)
class StoredModel:
    """A model folder, light enough to send to workers, who load the rest."""

    folder: Location
    design: Design
    seed: int
    by_id: bool
    calibration: tuple[tuple[str, float, float], ...]
    period_levels: tuple[tuple[str, float], ...]  # of the log claim rate, the latest last

    @classmethod
    def at(cls, folder: Location) -> "StoredModel":
        if not (folder / "model.json").exists() and (folder / "model/model.json").exists():
            folder = folder / "model"  # a run of reprice holds its model there
        stored = read_versioned(folder / "model.json", "a model folder", MODEL_VERSION)
        features = tuple(
            Feature(f["name"], f["labels"] and tuple(f["labels"]), f["harsh"])
            for f in stored["features"]
        )
        lines = tuple(
            (name, c["intercept"], c["slope"]) for name, c in stored["calibration"].items()
        )
        for name in (f"boosters/{line[0]}-{fold}.ubj" for line in lines for fold in range(FOLDS)):
            if not (folder / name).is_file():
                raise InputError(f"{folder}: lacks {name}. Copy the whole model folder.")
        design = Design(features, stored["recipe"] == "paper")
        by_id, levels = stored["rows_known_by"] == "driver_id", stored["period_levels"].items()
        return cls(folder, design, stored["seed"], by_id, lines, tuple(levels))

    def levels(self, periods: Sequence[str]) -> Array:
        """Each period's level over the latest's, which any period that we do not know takes."""
        known, latest = dict(self.period_levels), self.period_levels[-1][1]
        return np.array([known.get(period, latest) - latest for period in periods])

    @property
    def has_severity(self) -> bool:
        return len(self.calibration) > 1

    def load(self) -> RiskModel:
        return _load(self)[0]

    def folds(self, keys: Array) -> Array:
        """The fold that held each row out of training, or UNSEEN."""
        trained = _load(self)[1]
        if not len(trained):
            return np.full(len(keys), UNSEEN)
        seen = trained[np.searchsorted(trained, keys).clip(max=len(trained) - 1)] == keys
        return np.where(seen, folds_of(keys, self.seed), UNSEEN)

    def copy_to(self, folder: Location) -> "StoredModel":
        """A copy in the run's own folder, which every worker can read."""
        for name in self.folder.files():
            if name.split("/")[0] in ENTRIES:
                (folder / name).write(_content(self.folder / name))
        return replace(self, folder=folder)


def _content(file: Location) -> bytes:
    with file.open() as stream:
        return stream.read()


@lru_cache(maxsize=1)  # the calibration is part of the key, so a retrained folder is read again
def _load(stored: StoredModel) -> tuple[RiskModel, Array]:
    targets = {}
    for name, intercept, slope in stored.calibration:
        files = (stored.folder / f"boosters/{name}-{fold}.ubj" for fold in range(FOLDS))
        try:
            boosters = [xgb.Booster(model_file=bytearray(_content(file))) for file in files]
        except xgb.core.XGBoostError as error:
            raise InputError(f"{stored.folder}: its {name} boosters are damaged.") from error
        targets[name] = Target(boosters, intercept, slope)
    keys = stored.folder / "trained_on"
    trained = np.frombuffer(b"".join(_content(keys / name) for name in keys.files()), "<u8")
    return RiskModel(stored.design, targets["rate"], targets.get("severity")), np.sort(trained)
