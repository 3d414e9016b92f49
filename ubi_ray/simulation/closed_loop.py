"""One strategy in one world: observe, learn, assign, plan, pay the first period, and again."""

from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from ubi_ray.causal.estimates import Evidence
from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, add_up
from ubi_ray.errors import InputError
from ubi_ray.experiment import assignment
from ubi_ray.experiment.assignment import Experiment, Participants
from ubi_ray.experiment.propensity import arms_and_propensities
from ubi_ray.options.groups import ExperimentOptions, SubgradientOptions
from ubi_ray.options.parsing import in_money_by_period
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio import bundle, rationing
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.solution import Solution, Task
from ubi_ray.pricing.problem import CAP, FLOOR, ROUNDING, Terms
from ubi_ray.pricing.reference import subgradient
from ubi_ray.programme import cycle
from ubi_ray.simulation.insurer import SimulatedInsurer, YearSums
from ubi_ray.simulation.options import SimulatingOptions
from ubi_ray.simulation.strategies import drivers_as_believed

EVIDENCE = ("", *get_args(Evidence))
# A uniform stake is found by interpolation, which missed the budget by up to 3e-7 of it on books of
# 30 to 400 drivers. So with earn-back offers the rules of thumb aim this share under the budget.
_RATIONING_MARGIN = 1e-6


class Year(NamedTuple):
    """One year's rewards over the whole book, and what is expected in the year that follows.

    Earn-back offers act in their own year, so with them all the figures are that year's.
    """

    claims: float
    predicted_claims: float
    rewards: float
    mean_probability: float
    premium_kept: float
    in_force: float
    budget: float
    expected_rewards: float  # This and the next are as in `YearSums`.
    stakes: float
    evidence: int  # a place in EVIDENCE

    @property
    def cost(self) -> float:
        return self.rewards + self.claims - self.premium_kept


def _year(shards: list[YearSums], budget: float = 0.0, evidence: str = "") -> Year:
    """Return a year's figures from each shard's sums."""
    sums = add_up(shards)
    mean = sums.claimants / (sums.in_force or 1.0)
    book = *sums[:3], mean, sums.premium_kept, sums.in_force
    return Year(*book, budget, sums.expected_rewards, sums.stakes, EVIDENCE.index(evidence))


class _Outline(NamedTuple):
    """The sums over drivers that set the budgets, and that show whether a plan can exist."""

    premium: Floats  # by period, expected in force with no discounts
    floor_spend: Floats
    stuck: int  # drivers whose floor is above their cap
    curved: int  # shards


def _outline(participants: Participants, horizon: int) -> _Outline:
    """Return one shard's sums over the `horizon` years that are left."""
    drivers = participants.drivers
    return _Outline(
        problem.baseline_premium(drivers, horizon, 1)[0],
        problem.spend(drivers, problem.floors(drivers, horizon), 1)[0],
        int((drivers[FLOOR] > drivers[CAP]).sum()),
        problem.is_curved(drivers),
    )


def _pay_at_random(insurer: SimulatedInsurer, participants: Participants, reach: float) -> YearSums:
    """Pay each driver a uniform draw from their floor up to the share `reach` of their range."""
    floor, cap = participants.drivers[[FLOOR, CAP]]
    return insurer.pay(floor + reach * (cap - floor) * participants.draw("first discounts"))


def _pay_rationed(
    insurer: SimulatedInsurer, participants: Participants, rations: rationing.Rations, rule: str
) -> YearSums:
    """Pay the discounts of a rule of thumb."""
    return insurer.pay(rationing.plan(participants.drivers, Terms.of(1), rations, rule)[0])


def _open_book(insurer: SimulatedInsurer, participants: Participants, terms: Terms) -> Book:
    return Book(participants.drivers, terms, shard=insurer.number)


def _pay_planned(
    insurer: SimulatedInsurer,
    participants: Participants,
    book: Book,
    experiment: Experiment,
    prices: Floats,
) -> YearSums:
    """Pay a plan's first discounts, and record the design of any experiment."""
    first = book.first_discounts()
    if not (experiment.pilot or experiment.holdout):
        return insurer.pay(first)
    arms = participants.arms(
        first, lambda free, _: assignment.best_plans(free, book.terms, prices)[0]
    )
    design = arms_and_propensities(
        arms.floor, arms.planned, arms.offer, arms.pilot_propensity, experiment.holdout
    )
    return insurer.pay(first, design)


@dataclass
class ClosedLoop:
    """One strategy run year by year on the shards' simulated insurers."""

    insurers: Sharded[SimulatedInsurer]
    strategy: str
    options: SimulatingOptions
    seed: int
    prices: Floats | None = None  # last year's shadow prices, for the years that are left

    def begin(self) -> Year:
        """Return the figures of year 0, which has no programme."""
        return _year(self.insurers.update(lambda insurer: insurer.begin()))

    def year(self, past: int) -> Year:
        """Decide and pay the discounts of the year that follows `past` years of the programme."""
        insurers, strategy = self.insurers, self.strategy
        if not any(insurers.map(lambda insurer: insurer.present.any())):
            return _year(insurers.update(lambda insurer: insurer.pay(np.zeros(0))))
        at_random = strategy == "paper" and not past
        participants, evidence = drivers_as_believed(
            insurers, "none" if at_random else strategy, self.options
        )
        task = self._task(participants, past)
        if strategy == "none" or at_random:
            sums = insurers.update(_pay_at_random, participants.reference, float(at_random))
        elif strategy in rationing.RULES:
            this_year = task.terms._replace(weights=task.terms.weights[:1])
            books = insurers.map_and_keep(_open_book, participants.reference, this_year)
            margin = _RATIONING_MARGIN if self.options.offer.earn_back else 0.0
            rations = rationing.solve_rations(books, (1 - margin) * task.budgets[0, :1])
            books.drop()
            sums = insurers.update(_pay_rationed, participants.reference, rations, strategy)
        else:
            sums = self._plan_and_pay(participants, task, past)
        participants.drop()
        return _year(sums, task.budgets[0, 0], evidence)

    def _task(self, participants: Sharded[Participants], past: int) -> Task:
        """Return the problem for the years that are left, or raise InputError if it has no plan."""
        options, horizon = self.options, self.options.spending.horizon - past
        outline = add_up(participants.map(_outline, horizon))
        if outline.stuck:
            raise InputError(
                f"No plan can meet the rules for {outline.stuck:,} of the drivers. Their "
                "min_discount is above their max_discount, --max-discount, or the most that keeps "
                "risk from going negative. Loosen one of them."
            )
        budgets = np.array(in_money_by_period(options.spending.budget[-horizon:], outline.premium))
        # The others look one year ahead, and cannot foresee that floors cost less as drivers go.
        ahead = horizon if self.strategy in ("adaptive", "oracle", "paper") else 1
        for k in np.flatnonzero((outline.floor_spend > budgets * (1 + ROUNDING))[:ahead])[:1]:
            raise InputError(
                f"No plan can meet --budget in year {past + k + 1}. The drivers' min_discount "
                f"costs {outline.floor_spend[k]:,.2f} against a budget of {budgets[k]:,.2f}."
            )
        expenses = options.lapses.expense_ratio or 0.0
        terms = Terms.of(horizon, expense_ratio=expenses, curved=bool(outline.curved))
        return Task(terms, budgets[None], options.solver.gap, self.seed, self.prices)

    def _plan_and_pay(
        self, participants: Sharded[Participants], task: Task, past: int
    ) -> list[YearSums]:
        """Assign any experiment, solve, pay the first year, and return each shard's sums."""

        def solve() -> tuple[Sharded[Book], Solution]:
            books = self.insurers.map_and_keep(_open_book, participants.reference, task.terms)
            if self.strategy != "paper":
                return books, bundle.solve(books, task, lambda _: None)
            return books, subgradient.solve(books, task, SubgradientOptions(), lambda _: None)[0]

        adaptive = self.strategy == "adaptive"
        shares = self.options.experiment if adaptive else ExperimentOptions()
        # The pilot's draw is named for the period of the panel that holds its discounts.
        period = past + 1 if self.options.offer.earn_back else past
        experiment = Experiment(shares.pilot, shares.holdout, str(period))
        _, (books, solution) = cycle.assign_and_plan(participants, experiment, task, solve)
        prices = solution.shadow_prices
        self.prices = None if adaptive else prices[:, 1:]  # `reprice` starts each search afresh
        sums = self.insurers.update(
            _pay_planned, participants.reference, books.reference, experiment, prices
        )
        solution.proofs.drop()
        books.drop()
        return sums
