"""A trained risk model: for each target, every fold's linear model and booster, and a calibration.

Probability is the chance of at least one claim in a full period, 1 - exp(-rate). A row with
exposure e has a chance of 1 - exp(-rate * e), so exposure is an offset and never a feature.
A driver who trained the model is scored by the one fold that never saw them. Anyone else gets
the mean of all the folds.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xgboost as xgb

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.threads import in_threads

FOLDS = 5
UNSEEN = -1  # the fold of a driver who did not train the model
_BLOCK = 1 << 17  # rows scored at a time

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

    def scaled(self, values: Floats) -> Floats:
        """The scale on which a curve is straight between knots. Discounts cut events by a share."""
        return np.arcsinh(values) if self.harsh else values


def names_harsh_events(name: str) -> bool:
    """Whether this is one of the paper's counts. Guessing at others could get the sign wrong."""
    return bool(_HARSH.fullmatch(name))


@dataclass(frozen=True)
class Design:
    """How a matrix of features, with categories as codes, becomes XGBoost's input."""

    features: tuple[Feature, ...]
    paper_recipe: bool  # one-hot categories, oversampled claimants and the claim indicator

    @property
    def sources(self) -> list[int]:
        """The feature behind each input column."""
        widths = (len(f.labels) if self.paper_recipe and f.labels else 1 for f in self.features)
        return [k for k, width in enumerate(widths) for _ in range(width)]

    def inputs(self, matrix: Floats, indicator: Bools | None = None) -> Floats:
        if self.paper_recipe:
            matrix = np.hstack(
                [
                    matrix[:, [k]] == np.arange(len(f.labels)) if f.labels else matrix[:, [k]]
                    for k, f in enumerate(self.features)
                ],
                dtype=np.float32,
            )
        if indicator is None:
            return matrix
        return np.column_stack([matrix, indicator]).astype(np.float32)

    def arguments(self, width: int) -> dict[str, Any]:
        """For a DMatrix of `width` columns."""
        kinds = [
            "c" if self.features[k].labels and not self.paper_recipe else "q" for k in self.sources
        ]
        return {"feature_types": kinds + ["q"] * (width - len(kinds)), "enable_categorical": True}

    def constraints(self, width: int) -> tuple[int, ...]:
        """A column past the features is the claim indicator, which rises with harsh events."""
        signs = [int(self.features[k].harsh) for k in self.sources]
        return (*signs, *[1] * (width - len(signs)))


class Profile(NamedTuple):
    """What one feature adds to a margin."""

    knots: list[float]  # or every label's code
    values: list[float]
    blank: float

    def at(self, feature: Feature, column: Floats) -> Floats:
        knots = feature.scaled(np.array(self.knots))
        values = np.interp(feature.scaled(column.astype(float)), knots, self.values)
        values[np.isnan(column)] = self.blank
        return values


class Linear(NamedTuple):
    """The model from which a fold's trees start."""

    intercept: float
    curves: list[Profile]  # for each feature

    def contributions(self, design: Design, matrix: Floats) -> Iterator[Floats]:
        return map(Profile.at, self.curves, design.features, matrix.T)


def rows_of(matrix: Floats, rows: Ints) -> Floats:
    """Keeps each column in one piece, as `matrix[rows]` would not."""
    return matrix.T.take(rows, axis=1).T if matrix.flags.f_contiguous else matrix[rows]


def booster_from(content: bytes) -> xgb.Booster:
    """Raises ValueError if it is damaged."""
    return xgb.Booster(model_file=bytearray(content))


@dataclass(frozen=True)
class Target:
    """Its logarithm is `intercept + slope * margin`."""

    boosters: Sequence[xgb.Booster]
    starts: Sequence[Linear]  # none in the paper's recipe, or in a model of format 1
    intercept: float
    slope: float

    def margins(self, design: Design, inputs: Floats, folds: Ints) -> Floats:
        margins = np.zeros(len(folds))

        def fill(first: int) -> None:
            block = folds[first : first + _BLOCK]
            for fold, booster in enumerate(self.boosters):
                if len(rows := first + np.flatnonzero((block == fold) | (block == UNSEEN))):
                    own = rows_of(inputs, rows)
                    margins[rows] += booster.inplace_predict(own, predict_type="margin")
                    if self.starts:
                        start = self.starts[fold]
                        margins[rows] += sum(start.contributions(design, own), start.intercept)

        in_threads(fill, range(0, len(folds), _BLOCK))
        return np.where(folds == UNSEEN, margins / len(self.boosters), margins)

    def contributions(self, design: Design, inputs: Floats, fold: int) -> Floats:
        """What each feature adds to one row's margin in one fold."""
        data, sources = xgb.DMatrix(inputs, **design.arguments(inputs.shape[1])), design.sources
        columns = self.boosters[fold].predict(data, pred_contribs=True)[0, : len(sources)]
        contributions = np.bincount(sources, columns, len(design.features)).astype(float)
        if self.starts:
            contributions += np.concatenate(list(self.starts[fold].contributions(design, inputs)))
        return contributions

    def mean(self, margins: Floats) -> Floats:
        return np.exp(self.intercept + self.slope * margins)


@dataclass(frozen=True)
class RiskModel:
    design: Design
    rate: Target
    severity: Target | None  # none if the table had no amounts

    def _severity_inputs(self, matrix: Floats, rate_margins: Floats) -> Floats:
        # The paper's recipe adds its classifier's verdict.
        return self.design.inputs(matrix, rate_margins > 0 if self.design.paper_recipe else None)

    def score(
        self, matrix: Floats, folds: Ints, level: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Probability and severity, which is NaN if it was not modelled.

        `level` is the log of the rows' period's claim rate over that of the latest period.
        """
        margins = self.rate.margins(self.design, self.design.inputs(matrix), folds)
        probability = -np.expm1(-self.rate.mean(margins) * np.exp(level))
        if self.severity is None:
            return probability, np.full(len(folds), np.nan)
        inputs = self._severity_inputs(matrix, margins)
        return probability, self.severity.mean(self.severity.margins(self.design, inputs, folds))

    def effects(self, row: Floats, fold: int) -> Floats:
        """By what factor each feature moves one row's expected claims (SHAP values, as factors)."""
        matrix, logs = row[None], np.zeros(len(row))
        inputs = self.design.inputs(matrix)
        margins = self.rate.margins(self.design, inputs, np.array([fold]))
        for target, columns in (
            (self.rate, inputs),
            (self.severity, self._severity_inputs(matrix, margins)),
        ):
            if target is not None:
                folds = range(len(target.boosters)) if fold == UNSEEN else [fold]
                contributions = [target.contributions(self.design, columns, each) for each in folds]
                logs += target.slope * np.mean(contributions, axis=0)
        return np.exp(logs)
