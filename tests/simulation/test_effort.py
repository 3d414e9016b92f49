"""The counts of events, and the effort that drivers choose, against SciPy and brute force."""

import numpy as np
import pytest
from scipy import stats

from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.model.dynamics import Channel
from ubi_ray.simulation.earn_back_worlds import ProportionalWorld
from ubi_ray.simulation.events import HarshEvents, poisson_quantiles
from ubi_ray.simulation.worlds import Conduct


def world_of(means, cut, noise, response, level=1.0, persistence=0.0, saturation=0.0, counts=True):
    """Drivers with one kind of event, whose risk is their level of it."""
    ones, rng = np.ones(len(means)), np.random.default_rng(0)
    channel = Channel(level * ones, ones, response * ones, persistence * ones)
    terms = OfferTerms(cut, False, 0.5, ("jolts",), ())
    events = HarshEvents(terms, ("jolts",), np.array([means], float), np.array([counts]), 0 * ones)
    conduct = Conduct([channel], [channel], saturation * ones, 0 * ones)
    return ProportionalWorld(conduct, events, lambda x: x, noise, lambda _: rng.random(len(means)))


def test_counts_are_poisson_quantiles():
    rng = np.random.default_rng(0)
    means, luck = rng.lognormal(1, 3, 5000), rng.random(5000)
    assert (poisson_quantiles(means, luck) == stats.poisson.ppf(luck, means)).all()


@pytest.mark.parametrize(("counts", "variance"), [(True, 40 + 65.3), (False, 65.3)])
def test_recorded_events_have_the_stated_noise(counts, variance):
    seen = world_of(np.full(40_000, 40), 0.3, 0.2, 1, counts=counts).recorded(0)
    assert seen.mean() == pytest.approx(40, rel=0.005)
    assert seen.var() == pytest.approx(variance, rel=0.03)  # 65.3 is 40² * (exp(0.2²) - 1)


@pytest.mark.parametrize(
    ("mean", "usual", "cut", "noise", "stake"),
    [
        (60, 60, 0.3, 0.1, 0.1),
        (4, 4.6, 0.3, 0.1, 0.2),
        (500, 500, 0.05, 0.05, 0.2),
        (80, 90, 0.8, 0.2, 0.15),
        (2000, 1500, 0.1, 0.02, 0.2),  # Only a great effort earns anything, and it is worth it.
        (2000, 1300, 0.1, 0.02, 0.1),  # Here it is not.
    ],
)
def test_the_chosen_effort_is_the_best_in_a_monte_carlo_of_the_rule(mean, usual, cut, noise, stake):
    world = world_of([mean], cut, noise, response=1.4, level=0.8, persistence=0.25)
    world.offer(np.array([stake]), np.array([usual]))
    habit, efforts, gains = 1 - 0.25 * 0.2, np.arange(0, 0.45, 0.005), []
    for effort in efforts:
        rng = np.random.default_rng(1)
        swings = rng.lognormal(-(noise**2) / 2, noise, 20_000)
        events = rng.poisson(mean * habit * (1 - effort) * swings)
        earned = np.clip((usual - events) / (cut * usual), 0, 1).mean()
        gains.append(stake * earned - effort**2 / (0.6 * 1.4))
    chosen = 1 - world.truth()[0] / habit
    assert chosen == pytest.approx(efforts[np.argmax(gains)], abs=0.02)
    assert np.interp(chosen, efforts, gains) > max(gains) - 0.01 * stake


@pytest.mark.parametrize(
    ("cut", "saturation", "fall"),
    [(0.3, 0, 0.125), (0.6, 0, 0.0625), (0.1, 0, 0.1), (0.3, 10, 0.125 * (1 - np.exp(-1)))],
)
def test_with_no_noise_effort_is_as_documented(cut, saturation, fall):
    world = world_of([7.5], cut, 0, response=1.25, saturation=saturation, counts=False)
    world.offer(np.array([0.1]), np.array([7.5]))
    assert 1 - world.truth()[0] == pytest.approx(fall, abs=1e-3)
