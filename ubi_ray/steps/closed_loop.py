"""One policy in one world: observe, refit, replan, pay the first period, and again."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ubi_ray.dynamics import Array, Channel
from ubi_ray.parts import Parts, add_up
from ubi_ray.pricing import bundle, problem, rationing, subgradient
from ubi_ray.pricing.book import Book
from ubi_ray.pricing.problem import Terms
from ubi_ray.pricing.solution import Task
from ubi_ray.response.history import History
from ubi_ray.simulation.worlds import Scenario
from ubi_ray.steps.populations import Population
from ubi_ray.steps.responses import Estimator, Record, fit_pooled

# Until a response shows, `adaptive` plans on a hopeful guess, with its scores shaken at random so
# that like drivers get unlike discounts. It spends in full for a few years, or until the history
# rules out any useful response, and after that keeps only a small pilot going.
_GUESS = Estimator("assumed", assumed=((1.0, 1.0), (0.3, 0.3)))
_SHAKE, _HOPEFUL_YEARS, _USEFUL_RESPONSE, _PILOT_SHARE = 0.3, 3, 0.5, 0.05


class Year(NamedTuple):
    claims: float
    predicted_claims: float
    rewards: float
    probability: float  # summed over the drivers
    drivers: int


class Trial:
    """A shard's world, and what the insurer has seen and paid in it so far."""

    def __init__(self, drivers: Population, scenario: Scenario, noise: float, seed: int) -> None:
        self.number, self.draw = drivers.number, drivers.draws(seed)
        self.premium = scenario.premiums(drivers.premium, self.draw)
        self.world = drivers.world(scenario, noise, seed)
        self._scores: list[Array] = []
        self._discounts: list[Array] = []

    def live(self, discounts: Array | None) -> Year:
        """Pay some discounts, and see the period that follows. Period 0 follows none."""
        if discounts is not None:
            self._discounts.append(discounts)
            self.world.advance(discounts)
        self._scores.append(self.world.observe(len(self._scores)))
        truth, rewards = self.world.truth(), 0.0 if discounts is None else discounts @ self.premium
        return Year(
            truth[0] @ truth[1],
            self._scores[-1].prod(axis=0).sum(),
            rewards,
            truth[0].sum(),
            len(self.premium),
        )

    def record(self) -> Record:
        discounts = np.array([*self._discounts, np.zeros(len(self.premium))])
        return Record(History(np.stack(self._scores, axis=1), discounts), self.draw("sample"))

    def as_scored(self, cap: float) -> Array:
        """The drivers matrix for a rule of thumb, which knows the latest scores and no more."""
        zeros = np.zeros(len(self.premium))
        channels = [Channel(score, score, zeros, zeros) for score in self._scores[-1]]
        return problem.assemble(self.premium, channels[0], channels[1], 0.0, cap, Terms.of(1))

    def book(self, estimator: Estimator | None, shake: float, cap: float, terms: Terms) -> Book:
        """The drivers as an estimator sees them. With none, as they are: the oracle's view."""
        if estimator is None:
            probability, severity = self.world.channels  # type: ignore[attr-defined]
        else:
            probability, severity = estimator(self.record().history).channels()
        factor = np.exp(shake * ndtri(self.draw(f"shake {len(self._scores)}")))
        severity = severity._replace(
            state=severity.state * factor, baseline=severity.baseline * factor
        )
        drivers = problem.assemble(self.premium, probability, severity, 0.0, cap, terms)
        return Book(drivers, terms, shard=self.number)


def _pay_flat(trial: Trial, cap: float) -> Year:
    """Random discounts up to `cap`, as in the paper's first year."""
    return trial.live(cap * trial.draw("first discounts"))


def _pay_rationed(trial: Trial, cap: float, rations: rationing.Rations, rule: str) -> Year:
    return trial.live(rationing.plan(trial.as_scored(cap), Terms.of(1), rations, rule)[0])


def _pay_planned(trial: Trial, book: Book) -> Year:
    return trial.live(np.concatenate([np.zeros(0), *(plan[0] for _, _, plan in book.chunks())]))


@dataclass
class Programme:
    trials: Parts[Trial]
    policy: str
    budgets: Array  # by year
    cap: float
    gap: float
    seed: int
    prices: Array | None = None  # last year's shadow prices, for the years that are left

    def year(self, past: int) -> Year:
        """Decide and pay the discounts of the year that follows `past` years of the programme."""
        trials, cap, budgets = self.trials, self.cap, self.budgets[past:]
        if self.policy == "none" or (self.policy == "paper" and not past):
            return add_up(trials.tell(_pay_flat, cap * (self.policy == "paper")))
        if self.policy in rationing.RULES:
            demand = add_up(trials.ask(lambda trial: rationing.demand(trial.as_scored(cap))))
            return add_up(
                trials.tell(_pay_rationed, cap, rationing.ration(demand, budgets[:1]), self.policy)
            )
        estimator, shake, share = self._beliefs(past)
        terms = Terms.of(len(budgets))
        books = trials.derive(Trial.book, estimator, shake, cap, terms)
        task = Task(terms, share * budgets[None], self.gap, self.seed, self.prices)
        if self.policy == "paper":
            solution, _ = subgradient.solve(books, task, subgradient.Schedule(), lambda _: None)
        else:
            solution = bundle.solve(books, task, lambda _: None)
        self.prices = solution.shadow_prices[:, 1:]
        year = add_up(trials.tell(_pay_planned, books.own))
        solution.proofs.drop()
        books.drop()
        return year

    def _beliefs(self, past: int) -> tuple[Estimator | None, float, float]:
        """The estimator to plan with, how much to shake its scores, and the budget's share."""
        if self.policy != "adaptive":
            return (Estimator("absolute") if self.policy == "paper" else None), 0.0, 1.0
        records: Parts[Any] = self.trials.derive(Trial.record)
        fit = fit_pooled(records)
        records.drop()
        if fit and fit.responds:
            return Estimator("pooled", fit), 0.0, 1.0
        hopeful = past < _HOPEFUL_YEARS and not (
            fit and (fit.mean + fit.margins).sum() < _USEFUL_RESPONSE
        )
        return _GUESS, _SHAKE, 1.0 if hopeful else _PILOT_SHARE
