"""A trained risk model: for each target, every fold's linear model and booster, and a calibration.

Probability is the chance of at least one claim in a full period, 1 - exp(-rate). A row with
exposure e has a chance of 1 - exp(-rate * e), so exposure is an offset and never a feature.
A driver who trained the model is scored by the one fold that never saw them. Anyone else gets
the mean of all the folds.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xgboost as xgb

from ubi_ray.compute.arrays import Bools, Buffer, Floats, Ints
from ubi_ray.compute.compiled import kernel
from ubi_ray.compute.threads import in_threads
from ubi_ray.risk.event_counts import Footing

# Each model learns from four fifths of the drivers. Five is the customary trade of data against
# time, and is part of the stored format.
FOLDS = 5
UNSEEN = -1  # the fold of a driver who did not train the model
_BLOCK = 1 << 17  # rows scored at a time

# A feature whose whole name matches is constrained never to lower a score.
_HARSH = re.compile(r"(accel|brake)[._ ]\d+miles|(left|right)[._ ]turn[._ ]intensity\d+", re.I)
# A feature whose name holds a match is taken for driving data. That puts no constraint on it.
_TELEMATICS = re.compile(
    r"accel|brak|corner|turn|speed|pct.?driv|driven|avgdays|night|distance", re.I
)


class Feature(NamedTuple):
    """A column that the models learn from. The field names are keys of `model.json`."""

    name: str  # as in the user's table
    labels: tuple[str, ...] | None = None  # in the order of their codes; None for a number
    harsh: bool = False  # whether it counts harsh events, so that more never lowers a score
    footing: Footing | None = None  # of a total; None takes the values as they are

    @property
    def is_telematics(self) -> bool:
        """Return whether the feature counts harsh events, or its name suggests driving data."""
        return self.harsh or bool(_TELEMATICS.search(self.name))

    @property
    def by_period(self) -> "Feature":
        """Return the feature as a whole period's total, and never as a rate for the distance."""
        return self._replace(footing=self.footing and self.footing._replace(by_distance=None))

    def scaled(self, values: Floats) -> Floats:
        """Return values on the scale where this feature's spline is straight between knots.

        That is their own scale, or arcsinh for harsh events. Discounts cut those by a share, and
        arcsinh is like a logarithm that allows 0.
        """
        return np.arcsinh(values) if self.harsh else values


def names_harsh_events(name: str) -> bool:
    """Return whether `name` is one of the paper's counts of harsh events, like Brake.06miles.

    No other name is guessed at, since a wrong guess would constrain an effect to the wrong sign.
    """
    return bool(_HARSH.fullmatch(name))


@dataclass(frozen=True)
class Design:
    """The rule that turns a matrix of features, with labels as codes, into XGBoost's input."""

    features: tuple[Feature, ...]  # in the order of the matrix's columns
    paper_recipe: bool  # one-hot categories, oversampled claimants and the claim indicator

    @property
    def sources(self) -> list[int]:
        """Return the index of the feature behind each input column, the claim indicator aside."""
        widths = (len(f.labels) if self.paper_recipe and f.labels else 1 for f in self.features)
        return [k for k, width in enumerate(widths) for _ in range(width)]

    def inputs(self, matrix: Floats, indicator: Bools | None = None) -> Floats:
        """Return XGBoost's input, (rows, columns), for a `matrix` of shape (rows, features).

        The paper's recipe makes categories one-hot. `indicator` marks the rows that are predicted
        to claim, and becomes a last column if it is given.
        """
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
        """Return the keywords that tell a DMatrix which of its `width` columns are categorical."""
        kinds = [
            "c" if self.features[k].labels and not self.paper_recipe else "q" for k in self.sources
        ]
        return {"feature_types": kinds + ["q"] * (width - len(kinds)), "enable_categorical": True}

    def constraints(self, width: int) -> tuple[int, ...]:
        """Return XGBoost's monotone constraints for `width` columns: 1 for rising, 0 for free.

        Harsh features are rising. So is a column past the features, which is the claim indicator,
        since it rises with harsh events.
        """
        signs = [int(self.features[k].harsh) for k in self.sources]
        return (*signs, *[1] * (width - len(signs)))


class Profile(NamedTuple):
    """One feature's additive part of a margin, as a table. The field names are stored keys."""

    knots: list[float]  # in the feature's own units; or every label's code
    values: list[float]  # what is added to the margin at each knot
    blank: float  # what is added where the feature is missing


class Linear(NamedTuple):
    """A fitted additive model of the margin, from which one fold's trees start."""

    intercept: float  # the margin when every curve is 0
    curves: list[Profile]  # one for each feature, in the design's order


class Curves(NamedTuple):
    """A linear model's profiles end to end, so that one call of a kernel reads them all."""

    starts: Ints  # the index of each feature's first knot, and lastly the number of knots
    knots: Floats  # on the scale of `Feature.scaled`
    values: Floats
    slopes: Floats  # from each knot to the next, and 0 after a feature's last
    blanks: Floats  # for each feature
    harsh: Bools  # likewise

    @classmethod
    def of(cls, model: Linear, features: Sequence[Feature]) -> "Curves":
        """Return the curves of a model of these features."""
        tables = []
        for curve, feature in zip(model.curves, features, strict=True):
            knots, values = np.array([feature.scaled(np.array(curve.knots)), curve.values], float)
            slopes = np.diff(values, append=values[-1]) / np.diff(knots, append=np.inf)
            tables.append([knots, values, slopes])
        starts = np.cumsum([0, *(len(curve.knots) for curve in model.curves)])
        blanks = np.array([curve.blank for curve in model.curves], float)
        knots, values, slopes = np.hstack(tables)
        return cls(starts, knots, values, slopes, blanks, np.array([f.harsh for f in features]))

    def at(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return what each feature adds to each row's margin, as (features, rows), and their sum.

        `matrix` has shape (rows, features). A curve is straight between its knots, and flat beyond
        the outer ones.
        """
        points = np.array(matrix.T[: len(self.blanks)], float, order="C")
        np.arcsinh(points, out=points, where=self.harsh[:, None])
        return points, _interpolate(points, *self[:-1])


@kernel
def _interpolate(
    points: Buffer, starts: Buffer, knots: Buffer, values: Buffer, slopes: Buffer, blanks: Buffer
) -> Floats:
    """Replace each feature's `points` by what `np.interp` would give, or by its blank where NaN.

    Return each row's sum. The bisection has no branches, which makes it several times quicker on
    points in no order.
    """
    sums = np.zeros(points.shape[1])
    for k, own in enumerate(points):
        first, count = np.uint64(starts[k]), np.uint64(starts[k + 1] - starts[k])
        least, most = knots[starts[k]], knots[starts[k + 1] - 1]
        for row in range(len(own)):
            point, below, left = min(max(own[row], least), most), first, count
            while left > 1:
                half = left >> np.uint64(1)
                below += half * np.uint64(knots[below + half] <= point)
                left -= half
            value = values[below] + slopes[below] * (point - knots[below])
            own[row] = blanks[k] if np.isnan(own[row]) else value
            sums[row] += own[row]
    return sums


def rows_of(matrix: Floats, rows: Ints) -> Floats:
    """Return `matrix[rows]`, but keep a column-major matrix's columns contiguous."""
    return matrix.T.take(rows, axis=1).T if matrix.flags.f_contiguous else matrix[rows]


def booster_from(content: bytes) -> xgb.Booster:
    """Return the XGBoost booster stored in `content`. Raise ValueError if it is damaged."""
    return xgb.Booster(model_file=bytearray(content))


@dataclass(frozen=True)
class Target:
    """The cross-fitted model of the claim rate, or of the severity, with its calibration.

    The log mean is `intercept + slope * margin`, where a fold's margin is the sum of its linear
    model's and its trees'.
    """

    boosters: Sequence[xgb.Booster]  # one for each fold
    starts: Sequence[Linear]  # one for each fold; none in the paper's recipe, or in format 1
    intercept: float  # of the calibration
    slope: float  # of the calibration
    _curves: dict[int, Curves] = field(default_factory=dict, init=False, compare=False, repr=False)

    def _curves_of(self, design: Design, fold: int) -> Curves:
        """Return the curves of one fold's linear model, which are laid out only once."""
        if fold not in self._curves:
            self._curves[fold] = Curves.of(self.starts[fold], design.features)
        return self._curves[fold]

    def margins(self, design: Design, inputs: Floats, folds: Ints) -> Floats:
        """Return each row's uncalibrated margin, from the fold that held it out of training.

        `inputs` is from `Design.inputs`. `folds` has each row's fold, or UNSEEN for a row that
        takes the mean margin of all the folds.
        """
        margins = np.zeros(len(folds))

        def fill(first: int) -> None:
            """Add the folds' margins into the result, for the block of rows from index `first`."""
            block = folds[first : first + _BLOCK]
            for fold, booster in enumerate(self.boosters):
                if len(rows := first + np.flatnonzero((block == fold) | (block == UNSEEN))):
                    own = rows_of(inputs, rows)
                    margins[rows] += booster.inplace_predict(own, predict_type="margin")
                    if self.starts:
                        _, summed = self._curves_of(design, fold).at(own)
                        margins[rows] += summed + self.starts[fold].intercept

        in_threads(fill, range(0, len(folds), _BLOCK))
        return np.where(folds == UNSEEN, margins / len(self.boosters), margins)

    def contributions(self, design: Design, inputs: Floats, fold: int) -> Floats:
        """Return what each feature adds to one row's margin in one fold, with shape (features,).

        `inputs` has shape (1, columns). A contribution is the feature's SHAP value in the trees,
        plus its curve in the linear model. The claim indicator's is left out.
        """
        data, sources = xgb.DMatrix(inputs, **design.arguments(inputs.shape[1])), design.sources
        columns = self.boosters[fold].predict(data, pred_contribs=True)[0, : len(sources)]
        contributions = np.bincount(sources, columns, len(design.features)).astype(float)
        if self.starts:
            contributions += self._curves_of(design, fold).at(inputs)[0][:, 0]
        return contributions

    def mean(self, margins: Floats) -> Floats:
        """Return the calibrated mean at each margin: claims in a full period, or an amount."""
        return np.exp(self.intercept + self.slope * margins)


@dataclass(frozen=True)
class RiskModel:
    """The trained models of claim rate and severity, which together score a driver."""

    design: Design  # shared by both targets
    rate: Target  # of claims in a full period, at the latest period's level
    severity: Target | None  # in the latest period's money; None if it was not modelled

    def _severity_inputs(self, matrix: Floats, rate_margins: Floats) -> Floats:
        """Return the severity model's inputs, with the claim indicator in the paper's recipe.

        That recipe predicts a claim where `rate_margins`, its classifier's log odds, are above 0.
        """
        return self.design.inputs(matrix, rate_margins > 0 if self.design.paper_recipe else None)

    def score(
        self, matrix: Floats, folds: Ints, levels: Floats | tuple[float, float] = (0.0, 0.0)
    ) -> tuple[Floats, Floats]:
        """Return each row's probability of a claim in a full period, and its severity in money.

        Severity is NaN if it was not modelled. `matrix` has shape (rows, features), and `folds` has
        the fold that held each row out of training, or UNSEEN. `levels` has shape (2, rows): the
        logs of the claim rate and of severity in each row's period over those in the latest.
        """
        margins = self.rate.margins(self.design, self.design.inputs(matrix), folds)
        probability = -np.expm1(-self.rate.mean(margins) * np.exp(levels[0]))
        if self.severity is None:
            return probability, np.full(len(folds), np.nan)
        inputs = self._severity_inputs(matrix, margins)
        severity = self.severity.mean(self.severity.margins(self.design, inputs, folds))
        return probability, severity * np.exp(levels[1])

    def effects(self, row: Floats, fold: int) -> Floats:
        """Return the factor by which each feature moves one row's claim rate times its severity.

        `row` and the result have shape (features,). A factor is the exponential of the feature's
        calibrated contributions to both targets. `fold` is the row's own, or UNSEEN for the mean
        contributions of all the folds.
        """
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
