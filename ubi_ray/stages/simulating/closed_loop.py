"""One strategy in one world: observe, learn, assign, plan, pay the first period, and again."""

from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.errors import InputError
from ubi_ray.experiment.panel import arms_of
from ubi_ray.options.parsing import in_money_by_period
from ubi_ray.options.values import Settings
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio import bundle, rationing
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.solution import ROUNDING, Solution, Task
from ubi_ray.pricing.problem import CAP, FLOOR, Terms
from ubi_ray.pricing.reference import subgradient
from ubi_ray.programme import assignment, cycle
from ubi_ray.programme.assignment import Entrants, Experiment
from ubi_ray.programme.learning import Evidence
from ubi_ray.stages.simulating.beliefs import believed
from ubi_ray.stages.simulating.life import Life, Sums

EVIDENCE = ("", *get_args(Evidence))


class Year(NamedTuple):
    claims: float
    predicted_claims: float
    rewards: float
    mean_probability: float
    premium_kept: float
    in_force: float
    budget: float
    evidence: int  # a place in EVIDENCE

    @property
    def cost(self) -> float:
        return self.rewards + self.claims - self.premium_kept


def _year(shards: list[Sums], budget: float = 0.0, evidence: str = "") -> Year:
    sums = add_up(shards)
    mean = sums.claimants / (sums.in_force or 1.0)
    return Year(*sums[:3], mean, sums.premium_kept, sums.in_force, budget, EVIDENCE.index(evidence))


class _Outline(NamedTuple):
    premium: Floats  # by period, expected in force with no discounts
    floor_spend: Floats
    stuck: int  # drivers whose floor is above their cap
    curved: int  # shards


def _outline(entrants: Entrants, horizon: int) -> _Outline:
    drivers = entrants.drivers
    return _Outline(
        problem.baseline_premium(drivers, horizon, 1)[0],
        problem.spend(drivers, problem.floors(drivers, horizon), 1)[0],
        int((drivers[FLOOR] > drivers[CAP]).sum()),
        problem.is_curved(drivers),
    )


def _pay_at_random(life: Life, entrants: Entrants, reach: float) -> Sums:
    """From each driver's floor, up to this share of the way to their cap."""
    floor, cap = entrants.drivers[[FLOOR, CAP]]
    return life.live(floor + reach * (cap - floor) * entrants.draw("first discounts"))


def _pay_rationed(life: Life, entrants: Entrants, rations: rationing.Rations, rule: str) -> Sums:
    return life.live(rationing.plan(entrants.drivers, Terms.of(1), rations, rule)[0])


def _open_book(life: Life, entrants: Entrants, terms: Terms) -> Book:
    return Book(entrants.drivers, terms, shard=life.number)


def _pay_planned(
    life: Life, entrants: Entrants, book: Book, experiment: Experiment, prices: Floats
) -> Sums:
    first = book.first_discounts()
    if not (experiment.pilot or experiment.holdout):
        return life.live(first)
    arms = entrants.arms(first, lambda free, _: assignment.at_prices(free, book.terms, prices))
    design = arms_of(arms.floor, arms.planned, arms.offer, arms.pilot_chance, experiment.holdout)
    return life.live(first, design)


@dataclass
class Programme:
    lives: Sharded[Life]
    strategy: str
    settings: Settings
    seed: int
    prices: Floats | None = None  # last year's shadow prices, for the years that are left

    def begin(self) -> Year:
        return _year(self.lives.update(Life.begin))

    def year(self, past: int) -> Year:
        """Decide and pay the discounts of the year that follows `past` years of the programme."""
        lives, strategy = self.lives, self.strategy
        if not any(lives.map(lambda life: life.present.any())):
            return _year(lives.update(Life.live, np.zeros(0)))
        at_random = strategy == "paper" and not past
        entrants, evidence = believed(lives, "none" if at_random else strategy, self.settings)
        task = self._task(entrants, past)
        if strategy == "none" or at_random:
            sums = lives.update(_pay_at_random, entrants.reference, float(at_random))
        elif strategy in rationing.RULES:
            demand = add_up(entrants.map(lambda own: rationing.demand(own.drivers)))
            rations = rationing.ration(demand, task.budgets[0, :1])
            sums = lives.update(_pay_rationed, entrants.reference, rations, strategy)
        else:
            sums = self._plan_and_pay(entrants, task, past)
        entrants.drop()
        return _year(sums, task.budgets[0, 0], evidence)

    def _task(self, entrants: Sharded[Entrants], past: int) -> Task:
        """The years that are left, once the drivers' limits are known to allow a plan."""
        settings, horizon = self.settings, self.settings.horizon - past
        outline = add_up(entrants.map(_outline, horizon))
        if outline.stuck:
            raise InputError(
                f"No plan can meet the rules for {outline.stuck:,} of the drivers. Their "
                "min_discount is above their max_discount, --max-discount, or the most that keeps "
                "risk from going negative. Loosen one of them."
            )
        budgets = np.array(in_money_by_period(settings.budget[-horizon:], outline.premium))
        # The others look one year ahead, and cannot foresee that floors cost less as drivers go.
        ahead = horizon if self.strategy in ("adaptive", "oracle", "paper") else 1
        for k in np.flatnonzero((outline.floor_spend > budgets * (1 + ROUNDING))[:ahead])[:1]:
            raise InputError(
                f"No plan can meet --budget in year {past + k + 1}. The drivers' min_discount "
                f"costs {outline.floor_spend[k]:,.2f} against a budget of {budgets[k]:,.2f}."
            )
        expenses = settings.expense_ratio or 0.0
        terms = Terms.of(horizon, expense_ratio=expenses, curved=bool(outline.curved))
        return Task(terms, budgets[None], settings.gap, self.seed, self.prices)

    def _plan_and_pay(self, entrants: Sharded[Entrants], task: Task, past: int) -> list[Sums]:
        def solve() -> tuple[Sharded[Book], Solution]:
            books = self.lives.map_and_keep(_open_book, entrants.reference, task.terms)
            if self.strategy != "paper":
                return books, bundle.solve(books, task, lambda _: None)
            return books, subgradient.solve(books, task, subgradient.Schedule(), lambda _: None)[0]

        adaptive = self.strategy == "adaptive"
        pilot, holdout = (self.settings.pilot, self.settings.holdout) if adaptive else (0.0, 0.0)
        experiment = Experiment(pilot, holdout, str(past))
        _, (books, solution) = cycle.assign_and_plan(entrants, experiment, task, solve)
        prices = solution.shadow_prices
        self.prices = None if adaptive else prices[:, 1:]  # `reprice` starts each search afresh
        sums = self.lives.update(
            _pay_planned, entrants.reference, books.reference, experiment, prices
        )
        solution.proofs.drop()
        books.drop()
        return sums
