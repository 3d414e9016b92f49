"""Write and load a risk model's folder, and encode a table's features for the model.

    model.json      the format version, the features and the calibration. From format 3, harsh
                    features have a footing, and severity has a level for each period.
    boosters/       XGBoost's own format, a file for each target and fold. From format 2, the
                    linear models that they start from are in a JSON file for each target.
    trained_on/     sorted keys of the drivers who trained it, so they can be scored out of fold
    metrics.json    held-out metrics

The *targets* are the claim rate and the severity. A row's *key* is a 64-bit hash of its driver's id
or, in a table without ids, of its features.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Floats, Ints, Keys
from ubi_ray.errors import InputError
from ubi_ray.risk.event_counts import ByDistance, Footing, Moments
from ubi_ray.risk.fit import Trained
from ubi_ray.risk.trained import (
    FOLDS,
    UNSEEN,
    Design,
    Feature,
    Linear,
    Profile,
    RiskModel,
    Target,
    booster_from,
)
from ubi_ray.runs.folder import read_versioned
from ubi_ray.runs.summary import Input
from ubi_ray.tables import cells, ids, schema
from ubi_ray.tables.policies import EXPOSURE, TOTAL
from ubi_ray.tables.storage import Location, translating_storage_errors

MODEL_VERSION = 3
ENTRIES = ("model.json", "boosters", "trained_on", "metrics.json")

_TARGETS = ("rate", "severity")


def on_whole_periods(table: pa.Table, features: Sequence[Feature]) -> pa.Table:
    """Return rows from `Policies.rows` with each total, such as harsh events, on its footing.

    The result has no exposure column, and a table without one is returned as it is. So no count
    is converted twice.
    """
    if EXPOSURE not in table.column_names:
        return table
    given, exposure = table, table[EXPOSURE].to_numpy()

    def total(feature: str) -> Floats:
        name = schema.FEATURE + feature
        return given[TOTAL + name if TOTAL + name in given.column_names else name].to_numpy()

    for feature in features:
        if (footing := feature.footing) is None:
            continue
        name, counts = schema.FEATURE + feature.name, total(feature.name)
        whole = footing.whole_period(counts, exposure) if footing.counts else given[name].to_numpy()
        if footing.by_distance:
            rate = footing.by_distance.rate(counts, total(footing.by_distance.feature))
            whole = np.where(np.isnan(rate), whole, rate)
        table = table.set_column(table.column_names.index(name), name, pa.array(whole))
    return table.drop_columns(EXPOSURE)


def footing_assumptions(features: Sequence[Feature], uneven: bool) -> list[str]:
    """Return the sentences that say which columns are taken as counts, and which as rates.

    Unless the rows' exposures are `uneven`, only a footing by distance changes anything.
    """
    said = {
        "distance": "The models see {} for the distance driven. The rate of a driver with little "
        "driving is drawn towards the mean.",
        "counts": "Harsh events in {} are taken as counts over each row's exposure, and are put on "
        "a whole period's footing. A count over a short exposure is drawn towards the mean.",
        "totals": "Values of {} rise in step with the time on cover, so they are put on a whole "
        "period's footing.",
        "rates": "Harsh events in {} do not rise with exposure, so they are taken as rates, and "
        "are used as they are.",
        "older": "Harsh events in {} are used as they are, whatever the exposure, since the model "
        "is of an older format. If they are counts, train it again.",
    }
    names: dict[str, list[str]] = {}
    for name, _, harsh, footing in features:
        if footing and footing.by_distance:
            names.setdefault("distance", []).append(repr(name))
        elif uneven and footing and footing.counts:
            names.setdefault("counts" if harsh else "totals", []).append(repr(name))
        elif uneven and harsh:
            names.setdefault("rates" if footing else "older", []).append(repr(name))
    return [said[kind].format(_in_brief(listed)) for kind, listed in names.items()]


def _in_brief(names: list[str]) -> str:
    """Return some columns' names as a list, or the first three and a count if there are many."""
    if len(names) <= 5:
        return ", ".join(names)
    return f"{', '.join(names[:3])} and {len(names) - 3} more columns"


def encode(
    table: pa.Table, features: Sequence[Feature], counts: Counter[str] | None = None
) -> Floats:
    """Return a staged table's features as a float32 matrix of shape (rows, features).

    A label becomes its index among the feature's labels. Blanks, and labels that the model does not
    know, become NaN, and the number of each is added to `counts`. Counts of harsh events are put on
    a whole period's footing.
    """
    table = on_whole_periods(table, features)
    matrix = np.empty((len(table), len(features)), np.float32, order="F")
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


def fingerprints(matrix: Floats) -> Keys:
    """Return a key for each row of a feature matrix, by hashing its values.

    This is for a table without ids, whose row numbers would not identify a driver in another table.
    """
    keys = np.zeros(len(matrix), np.uint64)
    for column in matrix.T:  # adding 0 turns -0.0 into 0.0, so that they hash alike
        keys = ids.scramble(keys ^ np.nan_to_num(column + 0, nan=-1e30).view(np.uint32), 0)
    return keys


def folds_of(keys: Keys, seed: int) -> Ints:
    """Return each key's cross-validation fold, from 0 to FOLDS - 1."""
    return (FOLDS * ids.draws(keys, seed, "fold")).astype(np.int8)


def write_keys(folder: Location, bucket: int, keys: Keys) -> None:
    """Record the keys of one bucket's training rows, as sorted, distinct, little-endian uint64."""
    keys = np.sort(keys)  # many times quicker than np.unique, which hashes
    distinct = np.append(keys[:1], keys[1:][keys[1:] != keys[:-1]])
    (folder / f"trained_on/{bucket}.u64").write(distinct.astype("<u8").tobytes())


def write(folder: Location, trained: Trained, periods: list[str], seed: int, by_id: bool) -> None:
    """Write all of a model's folder but `trained_on/`, which `write_keys` fills.

    `periods` labels the columns of `trained.levels`, and `seed` is the one that chose the folds.
    `by_id` says whether rows were keyed by driver id, and not by their features.
    """
    model, levels, metrics = trained
    calibration, boosters = {}, {}
    for name, target in zip(_TARGETS, (model.rate, model.severity), strict=True):
        if target is not None:
            calibration[name] = {"intercept": target.intercept, "slope": target.slope}
            for fold, booster in enumerate(target.boosters):
                boosters[f"boosters/{name}-{fold}.ubj"] = bytes(booster.save_raw("ubj"))
            if target.starts:
                starts = [
                    {"intercept": each.intercept, "curves": [c._asdict() for c in each.curves]}
                    for each in target.starts
                ]
                (folder / f"boosters/{name}-linear.json").write_json(starts)
    folder.each(lambda name: (folder / name).write(boosters[name]), boosters)
    (folder / "metrics.json").write_json({"format_version": MODEL_VERSION, **metrics})
    description = {
        "format_version": MODEL_VERSION,
        "recipe": "paper" if model.design.paper_recipe else "calibrated",
        "seed": seed,
        "rows_known_by": "driver_id" if by_id else "features",
        "features": list(map(_feature_as_stored, model.design.features)),
        "calibration": calibration,
        "period_levels": dict(zip(periods, levels[0].tolist(), strict=True)),
        "severity_levels": dict(zip(periods, levels[1].tolist(), strict=True)),
    }
    (folder / "model.json").write_json(description)


def _feature_as_stored(feature: Feature) -> dict[str, Any]:
    """Return a feature as `model.json` holds it."""
    if (footing := feature.footing) is None:
        return feature._asdict()
    stored = {"counts": footing.counts, "moments": footing.moments._asdict()}
    if rate := footing.by_distance:
        stored["by_distance"] = rate._asdict() | {"moments": rate.moments._asdict()}
    return feature._asdict() | {"footing": stored}


def _feature_from(stored: dict[str, Any]) -> Feature:
    """Return a feature of `model.json`. Before format 3 it has no footing."""
    if footing := stored.get("footing"):
        rate = footing.get("by_distance")
        rate = rate and ByDistance(rate["feature"], rate["unit"], Moments(**rate["moments"]))
        footing = Footing(footing["counts"], Moments(**footing["moments"]), rate)
    labels = stored["labels"] and tuple(stored["labels"])
    return Feature(stored["name"], labels, stored["harsh"], footing)


class LoadedModel(NamedTuple):
    """A model in memory, with the sorted keys of the rows that `trained` it, and its `seed`."""

    risk: RiskModel
    trained: Keys
    seed: int

    def folds(self, keys: Keys) -> Ints:
        """Return the fold that held each key out of training, or UNSEEN if it did not train it."""
        if not len(trained := self.trained):
            return np.full(len(keys), UNSEEN)
        order, seen = np.argsort(keys), np.empty(len(keys), bool)  # searching in order is quicker
        places = np.searchsorted(trained, keys[order]).clip(max=len(trained) - 1)
        seen[order] = trained[places] == keys[order]
        return np.where(seen, folds_of(keys, self.seed), UNSEEN)


@dataclass(frozen=True)
class StoredModel:
    """A stored model's description, light enough to send to workers, who load the boosters."""

    folder: Location
    design: Design
    seed: int
    by_id: bool  # whether keys are hashes of driver ids, and not of features
    calibration: tuple[tuple[str, float, float], ...]  # (target, intercept, slope)
    # (label, shift in log claim rate, shift in log severity), with the latest period last
    period_levels: tuple[tuple[str, float, float], ...]
    has_starts: bool  # whether the boosters start from linear models

    @classmethod
    def at(cls, folder: Location) -> "StoredModel":
        """Return the model in `folder`, or in its `model/` subfolder if it is a run.

        Raise InputError if there is none, or if a booster's file is missing.
        """
        with translating_storage_errors(folder):
            if not (folder / "model.json").exists() and (folder / "model/model.json").exists():
                folder = folder / "model"  # a run of reprice holds its model there
        stored = read_versioned(folder / "model.json", "a model folder", MODEL_VERSION)
        features = tuple(map(_feature_from, stored["features"]))
        lines = tuple(
            (name, c["intercept"], c["slope"]) for name, c in stored["calibration"].items()
        )
        design = Design(features, stored["recipe"] == "paper")
        has_starts = stored["format_version"] > 1 and not design.paper_recipe
        endings = [f"{fold}.ubj" for fold in range(FOLDS)] + (["linear.json"] if has_starts else [])
        present = (folder / "boosters").files()
        for name in (f"{line[0]}-{ending}" for line in lines for ending in endings):
            if name not in present:
                raise InputError(f"{folder}: lacks boosters/{name}. Copy the whole model folder.")
        by_id, severities = (
            stored["rows_known_by"] == "driver_id",
            stored.get("severity_levels", {}),
        )
        levels = tuple(
            (period, rate, severities.get(period, 0.0))
            for period, rate in stored["period_levels"].items()
        )
        return cls(folder, design, stored["seed"], by_id, lines, levels, has_starts)

    def for_table(self, moments: Mapping[str, Sequence[float]]) -> "StoredModel":
        """Return the model with its footings settled for a table, given its features' `moments`."""
        features = tuple(
            each._replace(footing=each.footing.given(Moments(*moments[each.name])))
            if each.footing
            else each
            for each in self.design.features
        )
        return replace(self, design=replace(self.design, features=features))

    def levels(self, periods: Sequence[str]) -> Floats:
        """Return each labelled period's log claim rate and log severity, as (2, periods).

        Each is less that of the latest training period. One that was not trained on gets 0.
        """
        known = {label: np.array(shifts) for label, *shifts in self.period_levels}
        latest = known[self.period_levels[-1][0]]
        return np.array([known.get(period, latest) - latest for period in periods]).T

    @property
    def has_severity(self) -> bool:
        return len(self.calibration) > 1

    def as_input(self) -> Input:
        """Return the record of this model among the inputs in a run's summary."""
        return Input(table="model", name=self.folder.url, stamp=repr(self.calibration))

    def load(self) -> LoadedModel:
        """Return the model with its boosters. Each process caches the last one that it loaded."""
        return _load(self)

    def copy_to(self, folder: Location) -> "StoredModel":
        """Copy the model's files to a `folder` that every worker can read, and return the copy."""
        names = [name for name in self.folder.files() if name.split("/")[0] in ENTRIES]
        folder.each(lambda name: (folder / name).write(_content(self.folder / name)), names)
        return replace(self, folder=folder)


def _content(file: Location) -> bytes:
    with file.open() as stream:
        return stream.read()


def _starts(stored: StoredModel, target: str) -> list[Linear]:
    """Return the linear model from which each fold's booster for `target` starts."""
    starts = [
        Linear(each["intercept"], [Profile(**curve) for curve in each["curves"]])
        for each in (stored.folder / f"boosters/{target}-linear.json").read_json()
    ]
    if [len(each.curves) for each in starts] != [len(stored.design.features)] * FOLDS:
        raise ValueError("not a curve for each fold and feature")
    return starts


@lru_cache(maxsize=1)  # the calibration is part of the key, so a retrained folder is read again
def _load(stored: StoredModel) -> LoadedModel:
    targets = {}
    for name, intercept, slope in stored.calibration:
        files = (stored.folder / f"boosters/{name}-{fold}.ubj" for fold in range(FOLDS))
        try:
            boosters = list(map(booster_from, stored.folder.each(_content, files)))
            starts = _starts(stored, name) if stored.has_starts else []
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{stored.folder}: its {name} boosters are damaged.") from error
        targets[name] = Target(boosters, starts, intercept, slope)
    keys = stored.folder / "trained_on"
    trained = np.frombuffer(b"".join(keys.each(_content, [keys / n for n in keys.files()])), "<u8")
    risk = RiskModel(stored.design, targets["rate"], targets.get("severity"))
    return LoadedModel(risk, np.sort(trained), stored.seed)
