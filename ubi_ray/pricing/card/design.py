"""Finding a rate card on one sample of drivers, and judging it on another.

Estimand: the share of the individual plan's saving that a card keeps, for drivers who did not shape
it, if both have the same budget.

Method: the *shapers* give a card its rows and its rates, within their own share of the budget. The
*judges* are then given those rates. By chance, any plan spends a little more or less on the judges
than on the shapers. That difference is charged at the shadow prices, for the card and the
individual plan alike, and the two savings are compared. The interval is by the delta method.

Assumptions: savings are the model's own, so the share is no check on drivers' risks or responses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.pricing import problem
from ubi_ray.pricing.card import tree as trees
from ubi_ray.pricing.card.bins import Bins, roundest
from ubi_ray.pricing.card.tree import Tree, TreeSearch
from ubi_ray.pricing.driver.padding import savings
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.rate_table import MenuPricer, RatedBook, RateSearch, listed_rates
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.problem import PREMIUM, SEGMENT, Terms

# A row has at least this many of the shapers, and this share of them. Both are judgements of the
# least for which a rate could be defended in a filing.
LEAST_DRIVERS, LEAST_SHARE = 50, 0.01
_RATES = 20  # about so many steps lead from no discount to the largest
_OWN_PLANS = 16  # drivers' own plans among the candidates, beside the standing rates
_STAND_INS = 128  # drivers who stand for a class, while its rates are searched for
_MOST_MARKUP, _BISECTIONS = 2.0, 7  # the range and precision of the factor on the shadow prices


class Sample(NamedTuple):
    """Some drivers' matrix, their individual `plan`, and their `values` as (columns, drivers)."""

    drivers: Floats
    plan: Floats
    values: Floats

    def take(self, chosen: Bools | Ints) -> "Sample":
        """Return the sample of the chosen drivers alone."""
        return Sample(*(np.ascontiguousarray(each[:, chosen]) for each in self))


class Draft(NamedTuple):
    """A card's rows, and their (rows, periods) rates within the shapers' share of the budget."""

    tree: Tree
    rates: Floats


def card_rates(terms: Terms, top: float) -> Floats:
    """Return the rates up to `top` that a card may hold: the menu's, or else round steps."""
    if len(listed := listed_rates(terms, top)) or not top:
        return listed if len(listed) else np.zeros(1)
    step = roundest(0.5 * top / _RATES, top / _RATES)
    return np.unique((step * np.arange(1 + np.ceil(top / step))).round(10).clip(max=top))


@dataclass(frozen=True)
class Designer:
    """The search for cards of any size on one sample.

    Attributes:
        task: With the shapers' own share of the budgets.
        shadow_prices: Those of the individual plan.
        listed: The rates that the card may hold.
    """

    shapers: Sample
    columns: Sequence[Bins]
    task: Task
    shadow_prices: Floats
    listed: Floats

    def _binned(self, sample: Sample) -> Ints:
        """Return a sample's bins, as (columns, drivers)."""
        return np.array(list(map(Bins.of, self.columns, sample.values)))

    def _plan(self, sample: Sample, rates: Floats) -> Floats:
        """Return (periods, drivers) rates, held within each driver's limits."""
        return problem.within_limits(sample.drivers, rates, self.task.terms.horizon)

    def _charges(self, sample: Sample, plan: Floats) -> Floats:
        """Return what each driver's spend under a plan comes to, at the shadow prices."""
        return problem.charges(sample.drivers, plan, problem.segment_prices(self.shadow_prices))

    @cached_property
    def _candidates(self) -> tuple[Floats, Floats]:
        """What each candidate plan saves, and is charged, as (drivers, plans).

        The candidates are standing rates, and a spread of the plans that drivers have of their own.
        """
        shapers, terms = self.shapers, self.task.terms
        standing = self.listed[np.linspace(0, len(self.listed) - 1, _RATES + 1).astype(np.intp)]
        own = shapers.plan[
            :, (shapers.plan > problem.floors(shapers.drivers, terms.horizon)).any(0)
        ]
        own = own[:, np.argsort(own.sum(axis=0), kind="stable")][
            :, :: 1 + own.shape[1] // _OWN_PLANS
        ]
        rates = np.unique(np.hstack([np.tile(standing, (terms.horizon, 1)), own]), axis=1)
        plans = (self._plan(shapers, each[:, None]) for each in rates.T)
        pairs = [(savings(shapers.drivers, x, terms), self._charges(shapers, x)) for x in plans]
        saved, charged = np.ascontiguousarray(np.transpose(pairs, (1, 2, 0)))
        return saved, charged

    @cached_property
    def _search(self) -> TreeSearch:
        least = max(LEAST_DRIVERS, LEAST_SHARE * self.shapers.plan.shape[1])
        return TreeSearch(self.columns, int(np.ceil(least)))

    @cached_property
    def _grown(self) -> tuple[Tree, Floats, Floats]:
        """The whole tree, with its leaves' sums of the `_candidates`."""
        (saved, charged), binned = self._candidates, self._binned(self.shapers)
        tree = self._search.grown(binned, saved - charged)
        leaves = trees.leaves_of(tree, binned), trees.leaf_count(tree)
        return tree, trees.sums_by(*leaves, saved), trees.sums_by(*leaves, charged)

    def _tree(self, most: int) -> Tree:
        """Return the best tree found with at most so many leaves.

        A card gets less from its money than individual discounts do, so its shadow prices differ.
        They are scaled, by bisection, until its leaves' best plans just spend the budget.
        """
        (whole, saved, charged), low, high = self._grown, 0.0, _MOST_MARKUP
        budget = (self.shadow_prices * self.task.budgets).sum()
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            spends = trees.pruned(whole, saved - middle * charged, charged, most).charge
            low, high = (middle, high) if spends > budget else (low, middle)
        tree = trees.pruned(whole, saved - low * charged, charged, most).tree
        gains = self._candidates[0] - low * self._candidates[1]
        return self._search.retuned(tree, self._binned(self.shapers), gains)

    def draft(self, most: int) -> Draft:
        """Return the best card found with at most so many rows."""
        tree, drivers, task = self._tree(most), self.shapers.drivers, self.task
        rows, limits = trees.leaf_count(tree), len(task.budgets)
        leaves = trees.leaves_of(tree, self._binned(self.shapers))
        classes = classes_of(leaves, drivers, limits)

        def search(drivers: Floats, classes: Ints, task: Task) -> RateSearch:
            book = RatedBook(Book(drivers, task.terms, limits), classes)
            return card_search(book.price_menu, task, rows, self.listed, quick=True)

        few = _stand_ins(drivers, classes, self._candidates[0].max(axis=1) / drivers[PREMIUM])
        at_floors = [
            problem.spend(each, problem.floors(each, task.terms.horizon), limits)
            for each in (drivers, few[0])
        ]
        # Floors and pilots fall on few drivers, so the stand-ins are trusted only above those.
        theirs = replace(task, budgets=task.budgets - at_floors[0] + at_floors[1])
        return Draft(tree, search(drivers, classes, task).fitted(search(*few, theirs).best()))

    def share_kept(self, draft: Draft, judges: Sample) -> tuple[float, float] | None:
        """Return a card's saving over the individual plan's, and half of its 95% interval.

        Return None if the individual plan saves nothing.
        """
        shapers, terms = self.shapers, self.task.terms

        def saved(of_shapers: Floats, of_judges: Floats) -> Floats:
            """Return what a plan saves for each judge, had it spent what it does on a shaper."""
            extra = self._charges(judges, of_judges) - self._charges(shapers, of_shapers).mean()
            return savings(judges.drivers, of_judges, terms) - extra

        plans = (
            self._plan(each, draft.rates[trees.leaves_of(draft.tree, self._binned(each))].T)
            for each in (shapers, judges)
        )
        by_card, whole = saved(*plans), saved(shapers.plan, judges.plan)
        if whole.mean() <= 0:
            return None
        share = by_card.mean() / whole.mean()
        std_error = (by_card - share * whole).std() / np.sqrt(len(whole)) / whole.mean()
        return float(share), float(ndtri(0.975) * std_error)


def classes_of(rows: Ints, drivers: Floats, limits: int) -> Ints:
    """Return each driver's class, from their row of the card and the limit that they are under."""
    return rows * limits + drivers[SEGMENT].astype(np.intp)


def card_search(
    price_menu: MenuPricer, task: Task, rows: int, listed: Floats, quick: bool = False
) -> RateSearch:
    """Return the search for the rates of a card's rows, over the classes of `classes_of`."""
    row_of, limit_of = np.divmod(np.arange(rows * len(task.budgets)), len(task.budgets))
    return RateSearch(price_menu, task, row_of, limit_of, listed, listed[-1], quick)


def _stand_ins(drivers: Floats, classes: Ints, efficiency: Floats) -> tuple[Floats, Ints]:
    """Return the matrix and the classes of a few drivers who cost and spend about as all do.

    They are a systematic sample of each class in order of `efficiency`, in proportion to premium.
    Cost and spend are linear in money, so a driver is weighted by scaling their premium and claims.
    """
    chosen, weights = [], []
    for own in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        weight = np.ones(len(own))
        if len(own) > _STAND_INS:
            own = own[np.argsort(efficiency[own], kind="stable")]
            premium = drivers[PREMIUM, own].cumsum()
            each = premium[-1] / _STAND_INS
            own = own[np.searchsorted(premium, each * (np.arange(_STAND_INS) + 0.5))]
            weight = each / drivers[PREMIUM, own]
        chosen.append(own)
        weights.append(weight)
    few = drivers.take(np.concatenate(chosen), axis=1)
    severity = problem.channels(few)[1]
    for money in (few[PREMIUM], severity.state, severity.baseline):
        money *= np.concatenate(weights)
    return few, classes[np.concatenate(chosen)]
