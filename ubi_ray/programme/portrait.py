"""A few words for the drivers who respond most: the conditions that best set them apart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ubi_ray.compute.arrays import Bools, Floats

_MOST_CONDITIONS, _MOST_LABELS, _WORTH_SAYING = 3, 30, 1.1


@dataclass(frozen=True)
class Portrait:
    conditions: list[str]  # all of which hold
    share: float  # of drivers
    relative: float  # their response over the mean
    others: float  # everyone else's

    @property
    def text(self) -> str:
        return (
            f"Drivers with {' and '.join(self.conditions)} respond most. They are "
            f"{self.share:.0%} of those compared, and respond {self.relative:.1f} times as much "
            f"as the average, against {self.others:.1f} for the rest."
        )


def _conditions(
    values: Floats, name: str, labels: tuple[str, ...] | None
) -> Iterator[tuple[str, Bools]]:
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


def portray(
    features: Floats,
    names: tuple[str, ...],
    categories: tuple[tuple[str, ...] | None, ...],
    relative: Floats,
    weights: Floats,
) -> Portrait | None:
    """Conditions are added while each explains a tenth more of the spread in `relative`."""
    weights = weights / weights.sum()
    mean = float(weights @ relative)
    terms, inside = np.array([weights, weights * (relative - mean)]), np.ones(len(weights), bool)
    said: list[str] = []
    explained, portrait = 0.0, None
    for _ in range(_MOST_CONDITIONS):
        best, own = None, terms[:, inside]
        bar = _WORTH_SAYING * explained
        for values, name, labels in zip(features[:, inside], names, categories, strict=True):
            for words, holds in _conditions(values, name, labels):
                share, excess = (own @ holds).tolist()
                if excess > 0 and 0.01 < share < 0.99 and excess**2 / share / (1 - share) > bar:
                    bar, best = excess**2 / share / (1 - share), (words, holds, share, excess)
        if best is None:
            break
        words, holds, share, excess = best
        said, explained, inside[inside] = [*said, words], bar, holds
        portrait = Portrait(said, share, mean + excess / share, mean - excess / (1 - share))
    return portrait
