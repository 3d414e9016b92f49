"""Subgroup discovery: a few conditions on features that describe the drivers who respond most.

A greedy search adds the condition that best separates high responses from the rest, by the variance
between the two groups. The result only describes the strata in the report. No plan depends on it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.model.panel import Categories

_MOST_CONDITIONS, _MOST_LABELS = 3, 30
_LEAST_GAIN = 1.1  # A further condition must explain this many times as much variance.


@dataclass(frozen=True)
class Subgroup:
    """The drivers who meet all of some conditions.

    Attributes:
        share: Their share of the rows compared.
        relative: Their response over the mean response.
        others: The same for everyone else.
    """

    conditions: list[str]
    share: float
    relative: float
    others: float

    @property
    def text(self) -> str:
        """The subgroup and its response, as two sentences for the report."""
        return (
            f"Drivers with {' and '.join(self.conditions)} respond most. They are "
            f"{self.share:.0%} of those compared, and respond {self.relative:.1f} times as much "
            f"as the average, against {self.others:.1f} for the rest."
        )


def _candidate_conditions(
    values: Floats, name: str, labels: tuple[str, ...] | None
) -> Iterator[tuple[str, Bools]]:
    """Yield each condition on one feature, in words and as a mask of the rows that meet it.

    A category is tested for each common label, and a number against its rounded quantiles.
    """
    known = values[~np.isnan(values)]
    if labels is not None:
        counts = np.bincount(known.astype(np.intp), minlength=len(labels))
        for code in np.argsort(-counts, kind="stable")[:_MOST_LABELS]:
            yield f"{name} {labels[code]}", values == code
            yield f"{name} other than {labels[code]}", values != code
    elif len(known):
        cuts = np.quantile(known, np.linspace(0.025, 0.975, 39))
        for cut in sorted({float(f"{cut:.2g}") for cut in cuts}):
            yield f"{name} below {cut:,.10g}", values < cut
            yield f"{name} of {cut:,.10g} or more", values >= cut


def find_subgroup(
    features: Floats,
    names: tuple[str, ...],
    categories: Categories,
    relative: Floats,
    weights: Floats,
) -> Subgroup | None:
    """Return up to three conditions that pick out the rows with a high `relative` response.

    `features` is (features, rows), and `weights` are sampling weights. Return None if no condition
    picks out between 1% and 99% of the rows with a response above the mean.
    """
    weights = weights / weights.sum()
    mean = float(weights @ relative)
    terms, inside = np.array([weights, weights * (relative - mean)]), np.ones(len(weights), bool)
    said: list[str] = []
    explained, subgroup = 0.0, None
    for _ in range(_MOST_CONDITIONS):
        best, own = None, terms[:, inside]
        bar = _LEAST_GAIN * explained
        for values, name, labels in zip(features[:, inside], names, categories, strict=True):
            for words, holds in _candidate_conditions(values, name, labels):
                share, excess = (own @ holds).tolist()
                if excess > 0 and 0.01 < share < 0.99 and excess**2 / share / (1 - share) > bar:
                    bar, best = excess**2 / share / (1 - share), (words, holds, share, excess)
        if best is None:
            break
        words, holds, share, excess = best
        said, explained, inside[inside] = [*said, words], bar, holds
        subgroup = Subgroup(said, share, mean + excess / share, mean - excess / (1 - share))
    return subgroup
