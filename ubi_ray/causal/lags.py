"""What a random discount did in each of the periods that followed it: a distributed lag.

Estimand: the effect of a discount on a driver's risk 1, 2, ... rows after its draw, and how the
first of those effects differs for a driver who had already been paid.

Method: moment conditions with the draws as instruments. For a fresh draw in row u, let z be the
discount less its expected value, s the number of the driver's earlier draws that won a discount
less its expected value, and m the mean of a measure y of their risk over rows up to u. Then

    BEFORE     = sum of z * m
    lag l      = sum of z * (y[u + l] - m)
    PAID_AGAIN = sum of z * s * (y[u + 1] - m)

A sum over its information, which is the sum of its squared instrument, is a slope. Standard errors
are clustered by driver. Every sum is linear in y, so the same weights turn a model's path into the
sums that it predicts.

Assumptions: random assignment. Only what chance decided of a driver's earlier payments enters s, so
a plan that paid the keenest drivers does not bias it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ubi_ray.causal.variables import log_risk_measures
from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.experiment.propensity import AssignmentMechanism, LabelledTrials, in_steps
from ubi_ray.model.panel import Panel, Timing, of_drivers, running_totals

Measure = Literal["scores", "events", "claims"]
# From discounts as (periods, drivers), to the change that they make in each channel of a measure.
Path = Callable[[Floats], Floats]

_MOST_LAGS = 6
BEFORE, FIRST_LAG, PAID_AGAIN = 0, 1, _MOST_LAGS + 1  # These index the moments. Lag l is at l.
_CHANNELS: dict[Measure, slice] = {
    "scores": slice(0, 2),
    "events": slice(2, 3),
    "claims": slice(3, 4),
}
_LEAST_ARM = 20  # A moment with fewer rows on either side of its draw has no normal statistic.
_CHUNK_ROWS = 50_000


class _Draws(NamedTuple):
    """One shard's drivers who had a fresh draw. The arrays end in (periods, drivers).

    Attributes:
        series: The two log scores, log harsh events and whether the driver claimed, or NaN.
        discounts: The discount that was paid.
        residual: z, which is 0 in a row with no fresh draw.
        luck: s.
    """

    series: Floats
    discounts: Floats
    residual: Floats
    luck: Floats


class Moments(NamedTuple):
    """The moments of one measure. They add up over shards.

    Attributes:
        by_channel: (channels, moments). The sums for each channel of the measure.
        products: (moments, moments). The clustered product matrix of the channels' total.
        information: (moments,). The sum of each squared instrument.
        arms: (2, moments). The rows that drew more than was expected, and those that drew less.
    """

    by_channel: Floats
    products: Floats
    information: Floats
    arms: Floats

    @property
    def sums(self) -> Floats:
        """Each moment of the measure as a whole."""
        return self.by_channel.sum(axis=0)

    @property
    def usable(self) -> Bools:
        """Whether each moment has enough rows for a normal statistic."""
        return (self.arms.min(axis=0) >= _LEAST_ARM) & (np.diag(self.products) > 1e-18)

    @property
    def z_scores(self) -> Floats:
        """Each moment's fall in standard errors, or 0 if it is not usable."""
        return -self.sums * self.usable / np.sqrt(np.diag(self.products).clip(1e-18))

    def falls(self, moment: int) -> Floats:
        """Return the fall in each channel for each unit of discount, as one moment shows it."""
        return -self.by_channel[:, moment] / max(self.information[moment], 1e-300)


@dataclass(frozen=True)
class LagStudy:
    """Every shard's fresh draws, with each series' mean by period. Drop `draws` when done."""

    draws: Sharded[_Draws]
    centres: Floats

    @classmethod
    def of(cls, panels: Sharded[Panel], timing: Timing) -> "LagStudy":
        """Return the study of the panels' trials, taking discounts to act with this timing."""
        timed = panels.map_and_keep(lambda panel: panel.without_features().timed(timing))
        draws = timed.map_and_keep(_fresh_draws, LabelledTrials.of(timed))
        timed.drop()
        sums, counts = np.sum(draws.map(_series_totals), axis=0)
        return cls(draws, sums / counts.clip(1))

    def moments(self, measure: Measure, fitted: Path | None = None) -> Moments:
        """Return a measure's moments. With `fitted`, their variance is taken about that path."""
        return add_up(self.draws.map(_moments, self.centres, measure, fitted))

    def clearest(self, *measures: Measure) -> tuple[Measure, Moments]:
        """Return the measure whose first lag falls most surely, with its moments."""
        found = [(measure, self.moments(measure)) for measure in measures]
        return max(found, key=lambda pair: pair[1].z_scores[FIRST_LAG])

    def relative_variance(self, measure: Measure, fitted: Path) -> float:
        """Return the variance of drivers' responses over their squared mean, which may be under 0.

        A discount spreads drivers out if they respond differently. With e the first lag's residual
        about the `fitted` path and f that path's change, the estimate is sum(z e²) / sum(z f²).
        """
        spread, effect = np.sum(self.draws.map(_spread_sums, self.centres, measure, fitted), axis=0)
        return float(spread / effect) if effect > 0 else 0.0

    def predicted(self, measure: Measure, paths: Sequence[Path]) -> Floats:
        """Return the moments that each path predicts for a measure, as (paths, moments)."""
        return np.sum(self.draws.map(_predicted_moments, measure, paths), axis=0)


def _discount_and_win(discounts: Floats, controls: Floats) -> Floats:
    """Return each discount, and 1 if it is above its control discount, as (2, rows)."""
    return np.array([discounts, in_steps(discounts) > in_steps(controls)])


def _fresh_draws(panel: Panel, trials: LabelledTrials) -> _Draws:
    """Return the series and instruments of a shard's drivers who had a fresh draw."""
    mechanism = AssignmentMechanism(panel, trials)
    rows = mechanism.randomised_rows()
    drawn = _discount_and_win(
        panel.assigned[rows.origin, rows.driver], mechanism.control_discounts(rows)
    )
    surprise = drawn - mechanism.expected_treatment(rows, _discount_and_win)
    drivers = np.flatnonzero(np.bincount(rows.driver))
    instruments = np.zeros((2, *panel.present.shape))
    instruments[:, rows.period, rows.driver] = surprise * (rows.origin == rows.period)
    residual, wins = of_drivers(instruments, drivers)
    series = of_drivers(np.vstack([log_risk_measures(panel), panel.claimed[None]]), drivers)
    return _Draws(
        series, of_drivers(panel.discounts, drivers), residual, running_totals(wins) - wins
    )


def _series_totals(draws: _Draws) -> Floats:
    """Return the sum and the number of each series' known values, as (2, series, periods)."""
    return np.array([np.nansum(draws.series, axis=2), (~np.isnan(draws.series)).sum(axis=2)])


def _chunks(draws: _Draws) -> Iterator[_Draws]:
    """Yield the draws some drivers at a time, and at least once."""
    periods, drivers = draws.discounts.shape
    size = _CHUNK_ROWS // periods + 1
    for start in range(0, max(drivers, 1), size):
        yield _Draws(*(field[..., start : start + size] for field in draws))


def _weights(draws: _Draws, measure: Measure) -> tuple[Floats, Floats]:
    """Return the weight of each row's measure in each moment, and three sums for each moment.

    The weights have shape (moments, periods, drivers). The sums, as (3, moments), are the
    information and the two arms of `Moments`.
    """
    known = np.logical_or.reduce(~np.isnan(draws.series[_CHANNELS[measure]]))
    seen, periods = running_totals(known.astype(float)), len(known)
    z = draws.residual * (seen > 0)
    weights, sums = np.zeros((PAID_AGAIN + 1, *known.shape)), np.zeros((3, PAID_AGAIN + 1))
    lags = [(lag, lag, z) for lag in range(min(_MOST_LAGS + 1, periods))]
    for moment, lag, instrument in [*lags, (PAID_AGAIN, 1, z * draws.luck)]:
        used = instrument[: periods - lag] * (known[lag:] if lag else 1.0)
        # A row is part of the mean m of every draw from its own on.
        in_means = running_totals((used / seen[: periods - lag].clip(1))[::-1])[::-1]
        weights[moment, : periods - lag] = in_means * known[: periods - lag] * (-1 if lag else 1)
        weights[moment, lag:] += used if lag else 0.0
        counted = used * draws.residual[: periods - lag] > 0
        above = np.count_nonzero(counted & (used > 0))
        sums[:, moment] = np.vdot(used, used), above, np.count_nonzero(counted) - above
    return weights, sums


def _moments(draws: _Draws, centres: Floats, measure: Measure, fitted: Path | None) -> Moments:
    """Return one shard's part of `LagStudy.moments`."""
    channels, parts = _CHANNELS[measure], []
    for chunk in _chunks(draws):
        weights, sums = _weights(chunk, measure)
        values = chunk.series[channels] - centres[channels, :, None]
        values[np.isnan(values)] = 0.0
        left = (values - fitted(chunk.discounts) if fitted else values).sum(axis=0)
        by_driver = np.einsum("mtd,td->md", weights, left)
        by_channel = values.reshape(len(values), -1) @ weights.reshape(len(weights), -1).T
        parts.append(Moments(by_channel, by_driver @ by_driver.T, sums[0], sums[1:]))
    return add_up(parts)


def _spread_sums(draws: _Draws, centres: Floats, measure: Measure, fitted: Path) -> Floats:
    """Return one shard's two sums for `LagStudy.relative_variance`."""
    channels, sums = _CHANNELS[measure], np.zeros(2)
    for chunk in _chunks(draws):
        values = (chunk.series[channels] - centres[channels, :, None]).sum(axis=0)
        path = fitted(chunk.discounts).sum(axis=0)
        changes = np.diff([values - path, path], axis=1)
        sums += np.nan_to_num(chunk.residual[:-1] * changes**2 * ~np.isnan(changes[0])).sum((1, 2))
    return sums


def _predicted_moments(draws: _Draws, measure: Measure, paths: Sequence[Path]) -> Floats:
    """Return one shard's part of `LagStudy.predicted`. Only drivers who were paid add to it."""
    paid, sums = draws.discounts.any(axis=0), np.zeros((len(paths), PAID_AGAIN + 1))
    for chunk in _chunks(_Draws(*(field.compress(paid, axis=-1) for field in draws))):
        weights = _weights(chunk, measure)[0].reshape(PAID_AGAIN + 1, -1)
        sums += [weights @ path(chunk.discounts).sum(axis=0).ravel() for path in paths]
    return sums
