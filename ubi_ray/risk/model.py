"""A trained risk model: a booster for each fold and target, and their calibration.

Probability is the chance of at least one claim in a full period, 1 - exp(-rate). A row with
exposure e has a chance of 1 - exp(-rate * e), so exposure is an offset and never a feature.
A driver who trained the model is scored by the one booster that never saw them. Anyone else gets
the mean of all the boosters.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xgboost as xgb

from ubi_ray.dynamics import Array

FOLDS = 5
UNSEEN = -1  # the fold of a driver who did not train the model

_HARSH = re.compile(r"(accel|brake)[._ ]\d+miles|(left|right)[._ ]turn[._ ]intensity\d+", re.I)
_TELEMATICS = re.compile(
    r"accel|brak|corner|turn|speed|pct.?driv|driven|avgdays|night|distance", re.I
)


class Feature(NamedTuple):
    name: str
    labels: tuple[str, ...] | None = None  # of a category, in the order of their codes
    harsh: bool = False  # more of it never lowers a score

    @property
    def is_telematics(self) -> bool:
        return self.harsh or bool(_TELEMATICS.search(self.name))


def names_harsh_events(name: str) -> bool:
    """Whether this is one of the paper's counts. Guessing at others could get the sign wrong."""
    return bool(_HARSH.fullmatch(name))


@dataclass(frozen=True)
class Design:
    """How a matrix of features, with categories as codes, becomes XGBoost's input."""

    features: tuple[Feature, ...]
    one_hot: bool

    @property
    def sources(self) -> list[int]:
        """The feature behind each input column."""
        widths = (len(f.labels) if self.one_hot and f.labels else 1 for f in self.features)
        return [k for k, width in enumerate(widths) for _ in range(width)]

    def inputs(self, matrix: Array, indicator: Array | None = None) -> Array:
        if self.one_hot:
            matrix = np.hstack(
                [
                    matrix[:, [k]] == np.arange(len(f.labels)) if f.labels else matrix[:, [k]]
                    for k, f in enumerate(self.features)
                ],
                dtype=np.float32,
            )
        return (
            matrix if indicator is None else np.column_stack([matrix, indicator]).astype(np.float32)
        )

    def arguments(self, width: int) -> dict[str, Any]:
        """For a DMatrix of `width` columns."""
        kinds = ["c" if self.features[k].labels and not self.one_hot else "q" for k in self.sources]
        return {"feature_types": kinds + ["q"] * (width - len(kinds)), "enable_categorical": True}

    def constraints(self, width: int) -> tuple[int, ...]:
        """A column past the features is the claim indicator, which rises with harsh events."""
        signs = [int(self.features[k].harsh) for k in self.sources]
        return (*signs, *[1] * (width - len(signs)))


@dataclass(frozen=True)
class Target:
    """Its logarithm is `intercept + slope * margin`."""

    boosters: Sequence[xgb.Booster]
    intercept: float
    slope: float

    def margins(self, inputs: Array, folds: Array) -> Array:
        margins = np.zeros(len(folds))
        for fold, booster in enumerate(self.boosters):
            if len(rows := np.flatnonzero((folds == fold) | (folds == UNSEEN))):
                margins[rows] += booster.inplace_predict(inputs[rows], predict_type="margin")
        return np.where(folds == UNSEEN, margins / len(self.boosters), margins)

    def mean(self, margins: Array) -> Array:
        return np.exp(self.intercept + self.slope * margins)


@dataclass(frozen=True)
class RiskModel:
    design: Design
    rate: Target
    severity: Target | None  # none if the table had no amounts

    def _severity_inputs(self, matrix: Array, rate_margins: Array) -> Array:
        # The paper's recipe, which is the one with one-hot features, adds its classifier's verdict.
        return self.design.inputs(matrix, rate_margins > 0 if self.design.one_hot else None)

    def score(self, matrix: Array, folds: Array, level: Array = 0.0) -> tuple[Array, Array]:
        """Probability and severity, which is NaN if it was not modelled.

        `level` is the log of the rows' period's claim rate over that of the latest period.
        """
        margins = self.rate.margins(self.design.inputs(matrix), folds)
        probability = -np.expm1(-self.rate.mean(margins) * np.exp(level))
        if self.severity is None:
            return probability, np.full(len(folds), np.nan)
        inputs = self._severity_inputs(matrix, margins)
        return probability, self.severity.mean(self.severity.margins(inputs, folds))

    def effects(self, row: Array, fold: int) -> Array:
        """By what factor each feature moves one row's expected claims (SHAP values, as factors)."""
        matrix, logs = row[None], np.zeros(len(row))
        inputs = self.design.inputs(matrix)
        margins = self.rate.margins(inputs, np.array([fold]))
        sources = self.design.sources
        for target, columns in (
            (self.rate, inputs),
            (self.severity, self._severity_inputs(matrix, margins)),
        ):
            if target is not None:
                data = xgb.DMatrix(columns, **self.design.arguments(columns.shape[1]))
                boosters = target.boosters if fold == UNSEEN else [target.boosters[fold]]
                shares = np.mean([b.predict(data, pred_contribs=True)[0] for b in boosters], axis=0)
                logs += target.slope * np.bincount(sources, shares[: len(sources)], len(row))
        return np.exp(logs)
