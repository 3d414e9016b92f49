"""Running an estimator over shards that each hold a history."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ubi_ray.dynamics import Array
from ubi_ray.parts import Parts
from ubi_ray.response import absolute, history, pooled, sample
from ubi_ray.response.history import Estimates, History


class Record(NamedTuple):
    """A shard's history, with a seeded uniform draw for each driver."""

    history: History
    draws: Array


@dataclass(frozen=True)
class Estimator:
    """Everything that a shard needs to estimate its own drivers."""

    name: str  # pooled, absolute, qcqp or assumed
    fit: pooled.Fit | None = None
    assumed: tuple[tuple[float, float], tuple[float, float]] = (0.0, 0.0), (0.0, 0.0)
    seconds: float = 2.0  # for each driver, with qcqp

    def __call__(self, seen: History) -> Estimates:
        if self.fit is not None:
            return sample.estimate(seen, self.fit.model, self.fit.responds)
        if self.name == "assumed":
            return history.assume(seen, *self.assumed)
        if self.name == "absolute":
            return absolute.to_estimates(seen, absolute.fit(seen))
        from ubi_ray.response import qcqp

        return absolute.to_estimates(seen, qcqp.fit(seen, self.seconds))


def fit_pooled(records: Parts[Record], size: int = pooled.SAMPLE_SIZE) -> pooled.Fit | None:
    """The pooled fit on a seeded sample, or None if no discount is followed by a score."""
    counts = np.array(records.ask(_count))
    (untreated, treated), periods = counts[:, :2].sum(axis=0), counts[0, 2]
    if not treated:
        return None
    rates = min(1.0, size / max(untreated, 1)), min(1.0, size / treated)
    samples = records.derive(_sample, rates)
    found = pooled.fit(samples, periods)
    samples.drop()
    return found


def _count(record: Record) -> tuple[int, int, int]:
    treated = record.history.treated()
    return int((~treated).sum()), int(treated.sum()), len(record.history.discounts)


def _sample(record: Record, rates: tuple[float, float]) -> sample.Sample:
    return sample.Sample(*record, rates)
