"""The time course of the response: how it wears with each payment, and how soon it comes.

Estimand: the habituation h, and the share a of a discount's effect that comes at once, in

    g[t + 1] = 1 + persistence * (g[t] - 1) - response * g[t] * (a * d[t] + (1 - a) * d[t - 1])
    d[t]     = (1 - h)^k * dose(discount[t]),    where k earlier periods had a discount

g is a driver's risk as a share of their baseline. a is 1 unless discounts act in their own period.

Method: the two-step generalised method of moments, with a quasi-posterior on a grid. The moments
are those of `lags`, and log g predicts them. Fresh draws show habituation as a smaller effect on
drivers who had won before, and fixed arms show it as an effect that shrinks. The response is
profiled out. Plans use the posterior's mode of h, or 0 unless it is probably above that. At that h,
they use the mode of a that the lags alone give, so that a misfit in how repeated discounts add up
does not pass for a delay. Nor may it pass for habituation that a keen driver, once paid, has less
risk left to cut. So the model's response is as concentrated as the spread of first effects shows.

Assumptions: random assignment, and one habituation for all drivers. Under fixed arms, a response
that wears quickly and lingers looks like one that wears slowly and fades. The prior on persistence
then chooses between them, and the saving's range allows for both.
"""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import softmax

from ubi_ray.causal.lags import BEFORE, FIRST_LAG, PAID_AGAIN, LagStudy, Measure, Moments
from ubi_ray.causal.significance import Z_99
from ubi_ray.compute.arrays import Buffer, Floats
from ubi_ray.compute.compiled import inlined, kernel
from ubi_ray.compute.sharded import Sharded
from ubi_ray.model.dosing import Dosing
from ubi_ray.model.dynamics import step
from ubi_ray.model.panel import Panel, Timing

# The grid's axes. The moments are smooth, so shards compute them at a few knots along each.
_HABITUATIONS, _PERSISTENCES = np.arange(101) / 100, np.arange(39) / 40
_SHARES_AT_ONCE = np.arange(5, 51) / 50
_KNOTS = 5, 5, 3
# The priors are judgements, as we know of no public data to estimate them from. Habituation is 0 or
# anything up to 1, at even odds. Persistence is normal, as it is at the start of the pooled fit.
_CHANCE_OF_NONE, _USUAL_PERSISTENCE, _PERSISTENCE_SD = 0.5, 0.25, 0.25
# Each slope may be off by this share of the first, for drivers who do not follow the dynamics. It
# is a judgement, which keeps a very large trial from reading a slight misfit as habituation.
_MISFIT = 0.03
# Habituation is planned on if its posterior probability is above this. In a trial of some thousands
# that takes about 2.6 standard errors, as a response does. It is a judgement.
_PROBABLE = 0.75
# The response of those who respond is taken as at most this, over both channels. It is a judgement,
# which keeps a 20% discount from removing all of a risk.
_LARGEST_RESPONSE = 4.0
_WIDEST = 0.7  # A wider 95% interval that holds 0 is too wide to call a measurement.
_NEARLY_ALL = 0.9  # A share above this is within what the prior on persistence leaves open.
# The saving is costed again at these quantiles of habituation, and is interpolated between them.
_QUANTILES = 0.005, 0.025, 0.1, 0.3, 0.5, 0.7, 0.85, 0.93, 0.975, 0.995

_step = inlined(step)


@dataclass(frozen=True)
class _LogPath:
    """The model's log g on a timed panel. `response` is the mean for each channel.

    With a `concentration` of k, one driver in k responds, and k times as much as that mean.
    """

    response: Floats
    persistence: float
    dosing: Dosing
    concentration: float = 1.0

    def __call__(self, discounts: Floats) -> Floats:
        """Return the mean of log g under these discounts, as (channels, periods, drivers)."""
        doses, response = self.dosing.doses(discounts), self.concentration * self.response
        return np.log(_path(doses, response, self.persistence)) / self.concentration


@kernel
def _path(doses: Buffer, responses: Buffer, persistence: float) -> Floats:
    """Return g under (periods, drivers) doses, by `dynamics.step` from a baseline of 1.

    The result has shape (channels, periods, drivers). A floor keeps its log finite.
    """
    path = np.ones((len(responses), *doses.shape))
    for channel, response in enumerate(responses):
        for period in range(1, len(doses)):
            before, now, given = path[channel, period - 1], path[channel, period], doses[period - 1]
            for driver in range(len(now)):
                moved = _step(before[driver], 1.0, response, persistence, given[driver])
                now[driver] = max(moved, 0.02)
    return path


@dataclass(frozen=True)
class TimeCourse:
    """The habituation and the share at once to plan with, and what else the trials allow.

    Attributes:
        measured: The trials' estimate of habituation, and the ends of its 95% interval under a flat
            prior. It is None if they cannot measure it. A stated habituation does not change it.
        scenarios: For some quantiles of the posterior: the quantile, the habituation there, and the
            change in persistence that goes with it. It is empty if a stated habituation stands.
        persistence_sd: The posterior standard deviation of persistence if part of the effect is
            delayed, since the two are then hard to tell apart. Otherwise it is 0.
    """

    habituation: float = 0.0
    share_at_once: float = 1.0
    measured: tuple[float, float, float] | None = None
    scenarios: list[list[float]] = field(default_factory=list)
    persistence_sd: float = 0.0

    @property
    def contradicted(self) -> bool:
        """Whether the habituation that is planned on lies outside the measured interval."""
        return bool(self.measured and not self.measured[1] <= self.habituation <= self.measured[2])


class _Likelihood(NamedTuple):
    """The moments' normal log likelihood. Each field is (habituations, persistences, shares).

    Attributes:
        of_all: That of all the moments.
        of_lags: That of the lags alone.
        scales: The multiple of the response so far that fits the lags best.
    """

    of_all: Floats
    of_lags: Floats
    scales: Floats


def unmeasured_time_course(stated: float | None) -> TimeCourse:
    """Return the time course where no trial shows one: the `stated` habituation, or the prior's."""
    flat = _Likelihood(*np.zeros((3, len(_HABITUATIONS), len(_PERSISTENCES), 1)))
    return _summarise(flat, np.ones(1), stated)[0]


def fit_time_course(
    panels: Sharded[Panel], timing: Timing, saturation: float, stated: float | None
) -> TimeCourse:
    """Return the time course that the panels' trials show, with any `stated` habituation."""
    study = LagStudy.of(panels, timing)
    measure, moments = study.clearest("scores", "events")
    found = unmeasured_time_course(stated)
    if moments.z_scores[FIRST_LAG] > Z_99 and moments.usable[FIRST_LAG + 1 :].any():
        shares = _SHARES_AT_ONCE if timing == "same" else np.ones(1)
        path = _LogPath(moments.falls(FIRST_LAG).clip(0), _USUAL_PERSISTENCE, Dosing(saturation))
        for _ in range(2):
            most = max(_LARGEST_RESPONSE / max(path.response.sum(), 1e-9), 1.0)
            concentration = np.clip(1 + study.relative_variance(measure, path), 1.0, most)
            path = replace(path, concentration=float(concentration))
            likelihood = _profile_likelihood(study, measure, path, shares)
            found, mode = _summarise(likelihood, shares, stated)
            dosing = Dosing(saturation, _HABITUATIONS[mode[0]], shares[mode[2]])
            response = likelihood.scales[mode] * path.response
            path = _LogPath(response, _PERSISTENCES[mode[1]], dosing, path.concentration)
    study.draws.drop()
    return found


def _profile_likelihood(
    study: LagStudy, measure: Measure, path: _LogPath, shares: Floats
) -> _Likelihood:
    """Return the likelihood on the grid, with the response profiled out.

    `path` is the fit so far. It gives the response that is scaled, and the moments' variance.
    """
    axes = _HABITUATIONS, _PERSISTENCES, shares
    knots = [np.linspace(a[0], a[-1], min(n, len(a))) for a, n in zip(axes, _KNOTS, strict=True)]
    paths = [
        replace(path, persistence=kept, dosing=replace(path.dosing, habituation=h, share_at_once=a))
        for h, kept, a in product(*knots)
    ]
    predicted = study.predicted(measure, paths).reshape(*map(len, knots), -1)
    for axis, (known, wanted) in enumerate(zip(knots, axes, strict=True)):
        if len(known) > 1:
            predicted = make_interp_spline(known, predicted, len(known) - 1, axis=axis)(wanted)
    moments = study.moments(measure, path)
    of_all, _ = _least_squares(moments, predicted, [BEFORE])
    return _Likelihood(of_all, *_least_squares(moments, predicted, [BEFORE, PAID_AGAIN]))


def _least_squares(
    moments: Moments, predicted: Floats, left_out: list[int]
) -> tuple[Floats, Floats]:
    """Return the log likelihood of each set of predicted moments at its best scale, and that scale.

    It is generalised least squares on the usable moments that are not `left_out`.
    """
    used = np.setdiff1d(np.flatnonzero(moments.usable), left_out)
    misfit = _MISFIT * moments.falls(FIRST_LAG).sum() * moments.information
    covariance = (moments.products + np.diag(misfit**2))[np.ix_(used, used)]
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    seen, predicted = whitening @ moments.sums[used], predicted[..., used] @ whitening.T
    scales = (predicted @ seen / (predicted**2).sum(axis=-1).clip(1e-300)).clip(0)
    return -0.5 * ((seen - scales[..., None] * predicted) ** 2).sum(axis=-1), scales


def _summarise(
    likelihood: _Likelihood, shares: Floats, stated: float | None
) -> tuple[TimeCourse, tuple[int, int, int]]:
    """Return the time course that a likelihood on the grid gives, and the grid point planned on."""
    log_prior = -0.5 * ((_PERSISTENCES[:, None] - _USUAL_PERSISTENCE) / _PERSISTENCE_SD) ** 2
    log_flat = likelihood.of_all + log_prior
    flat = softmax(log_flat) + 1e-300
    chances = np.full(len(_HABITUATIONS), (1 - _CHANCE_OF_NONE) / (len(_HABITUATIONS) - 1))
    chances[0] = _CHANCE_OF_NONE
    posterior = chances * flat.sum(axis=(1, 2))
    posterior /= posterior.sum()
    best = int(log_flat.max(axis=(1, 2)).argmax()) if 1 - posterior[0] > _PROBABLE else 0
    low, high = _quantiles(flat.sum(axis=(1, 2)), (0.025, 0.975))
    ends = _HABITUATIONS[[best, min(low, best), max(high, best)]].tolist()
    at = best if stated is None else int(np.abs(_HABITUATIONS - stated).argmin())
    persistence, share = divmod(int((likelihood.of_lags[at] + log_prior).argmax()), len(shares))
    weights = flat.sum(axis=2) / flat.sum(axis=(1, 2))[:, None]
    means, delayed = weights @ _PERSISTENCES, shares[share] < _NEARLY_ALL
    found = TimeCourse(
        ends[0] if stated is None else stated,
        float(shares[share]) if delayed else 1.0,
        (ends[0], ends[1], ends[2]) if best or ends[2] - ends[1] < _WIDEST else None,
        persistence_sd=float(np.sqrt(weights[at] @ (_PERSISTENCES - means[at]) ** 2)) * delayed,
    )
    if stated is None or found.contradicted:
        places = _quantiles(posterior, _QUANTILES)
        scenarios = np.array([_QUANTILES, _HABITUATIONS[places], means[places] - means[at]])
        found = replace(found, scenarios=scenarios.T.round(4).tolist())
    return found, (at, persistence, share)


def _quantiles(probabilities: Floats, quantiles: tuple[float, ...]) -> list[int]:
    """Return the index at which some probabilities first add up to each quantile."""
    return np.searchsorted(probabilities.cumsum(), quantiles).tolist()
