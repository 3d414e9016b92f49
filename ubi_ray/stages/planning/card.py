"""Pricing on a rate card: the shards give a sample to design it on, and then take its rates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Floats
from ubi_ray.compute.sharded import Sharded, gather_sample
from ubi_ray.errors import InputError
from ubi_ray.pricing import problem
from ubi_ray.pricing.card import boxes, design
from ubi_ray.pricing.card import tree as trees
from ubi_ray.pricing.card.bins import Bins, round_edges
from ubi_ray.pricing.card.design import Designer, Sample
from ubi_ray.pricing.card.rows import Card, CardColumn
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.rate_table import RatedBook, summed_over
from ubi_ray.pricing.portfolio.solution import Solution, Task
from ubi_ray.runs.sections import Judgement, RateCard, ShareKept
from ubi_ray.stages.planning.driver_shard import DriverShard
from ubi_ray.stages.planning.loading import Portfolio
from ubi_ray.tables import rating
from ubi_ray.tables.drivers import DriverColumns

# The sample has at most about this many drivers, and this share of them judge the card. Both are
# judgements: a row then has 300 shapers or more, and the share kept is good to about a point.
_SAMPLE_DRIVERS, _JUDGING = 45_000, 1 / 3
_OTHER_SIZES = (0.25, 0.5, 2)  # times --rate-rows; a card of one row is judged as well
_MOST_LABELS = 1000  # in a column, since one cell of the card may have to list nearly all of them


class Carded(NamedTuple):
    """The books that hold a card's plan, and the card."""

    books: Sharded[Book]
    card: RateCard


def price_on_card(
    portfolio: Portfolio,
    books: Sharded[Book],
    task: Task,
    individual: Solution,
    most: int,
    judged: bool,
) -> Carded:
    """Return the best card found of at most `most` rows. `books` hold the `individual` plan."""
    shards, drivers = portfolio.shards, portfolio.sums.drivers
    columns = [_column(shards, name) for name in portfolio.table.carried.rated_columns]
    listed = design.card_rates(task.terms, portfolio.constraints.max_discount)
    shapers, judges = _samples(shards, books, columns, min(1, _SAMPLE_DRIVERS / drivers))
    bins = list(map(_bins, columns, shapers.values))
    tree, guess, judgement = None, None, None
    if shapers.plan.shape[1] >= design.LEAST_DRIVERS:
        # The shapers have what the individual plan spends on them, and their share of the rest.
        budgets = problem.spend(shapers.drivers, shapers.plan, len(task.budgets))
        budgets += (task.budgets - individual.spend).clip(0) * shapers.plan.shape[1] / drivers
        theirs = replace(task, budgets=budgets)
        designer = Designer(shapers, bins, theirs, individual.shadow_prices, listed)
        tree, guess = draft = designer.draft(most)
        judgement = _judged(designer, most, draft, judges) if judged else None
    rated = shards.map_and_keep(_rated, books.reference, boxes.card_of(tree, bins))
    search = design.card_search(summed_over(rated), task, trees.leaf_count(tree), listed)
    rates = search.best() if guess is None else search.fitted(guess)
    carded = rated.map_and_keep(RatedBook.adopt, rates[search.row_of])
    rated.drop()
    card, rates = boxes.shortest_card(tree, bins, rates)
    *sizes, elsewhere = np.sum(shards.map(_count, carded.reference, card, rates), axis=0).tolist()
    filed = RateCard(card, rates.tolist(), sizes, elsewhere, individual.cost, judgement)
    return Carded(carded, filed)


def _column(shards: Sharded[DriverShard], name: str) -> CardColumn:
    """Return a column of the card with its labels, or raise InputError if it cannot be one."""
    stored_as = rating.stored_name(name)
    answers = shards.map(_distinct, stored_as)
    if not any(filled for filled, _ in answers):
        raise InputError(
            f"--rate-by {name}: is blank for every driver who is priced, so it is not known when "
            "the offer is made. Fill it in for the latest period, or leave it out."
        )
    if answers[0][1] is None:
        return CardColumn(name, stored_as, None)
    if len(labels := sorted({x for _, own in answers for x in own or ()})) > _MOST_LABELS:
        raise InputError(
            f"--rate-by {name}: has more than {_MOST_LABELS:,} different labels, which no card "
            "could list. Put them into fewer groups."
        )
    return CardColumn(name, stored_as, labels)


def _distinct(shard: DriverShard, name: str) -> tuple[bool, list[str] | None]:
    """Return whether a shard's column has any value, and its labels, or None for numbers."""
    column = shard.labels[name]
    if column.type != pa.string():
        return not np.isnan(column.to_numpy()).all(), None
    labels = pc.unique(column).drop_null()[: _MOST_LABELS + 1].to_pylist()
    return bool(labels), labels


def _bins(column: CardColumn, values: Floats) -> Bins:
    """Return a column's bins, given the shapers' values."""
    if column.labels is None:
        return Bins(column, round_edges(values), np.zeros(0, np.intp))
    listed = DriverColumns(pa.table({column.stored_as: column.labels}))
    return Bins(column, np.zeros(0), column.values(listed).astype(np.intp))


def _samples(
    shards: Sharded[DriverShard], books: Sharded[Book], columns: list[CardColumn], share: float
) -> tuple[Sample, Sample]:
    """Return the shapers and the judges, who are together a random `share` of the drivers."""
    draws, *parts = map(
        np.hstack,
        zip(*gather_sample(shards, _sample, books.reference, columns, share), strict=True),
    )
    order = np.argsort(draws)
    judging = round(_JUDGING * len(order))
    return Sample(*parts).take(order[judging:]), Sample(*parts).take(order[:judging])


def _sample(
    shard: DriverShard, book: Book, columns: list[CardColumn], share: float
) -> tuple[Floats, ...]:
    """Return the random numbers of a `share` of one shard's drivers, and their `Sample`."""
    chosen = (draws := shard.draw("card")) < share
    table = DriverColumns(shard.labels.filter(pa.array(chosen)))
    plans = [plan[:, chosen[rows]] for rows, _, plan in book.chunks()]
    plan = np.hstack([np.zeros((book.terms.horizon, 0)), *plans])
    values = np.array([column.values(table) for column in columns])
    return draws[chosen], book.drivers[:, chosen], plan, values


def _judged(designer: Designer, asked: int, own: design.Draft, judges: Sample) -> Judgement:
    """Return the share that is kept by the card of the size that was `asked` for, and by others."""
    kept = []
    for most in sorted({1, asked, *(max(round(asked * each), 1) for each in _OTHER_SIZES)}):
        draft = own if most == asked else designer.draft(most)
        share, margin = designer.share_kept(draft, judges) or (None, None)
        card, _ = boxes.shortest_card(draft.tree, designer.columns, draft.rates)
        kept.append(ShareKept(most, len(card.rows), share, margin))
    return Judgement(designer.shapers.plan.shape[1], judges.plan.shape[1], kept)


def _rated(shard: DriverShard, book: Book, card: Card) -> RatedBook:
    """Return a shard's book with its drivers' classes on a card."""
    rows = card.row_of(DriverColumns(shard.labels))
    return RatedBook(book, design.classes_of(rows, book.drivers, book.limits))


def _count(shard: DriverShard, book: Book, card: Card, rates: Floats) -> list[int]:
    """Return a shard's drivers in each row, and then those whose first discount is not its rate."""
    rows = card.row_of(DriverColumns(shard.labels))
    elsewhere = int((book.first_discounts() != rates[rows, 0]).sum())
    return [*np.bincount(rows, minlength=len(rates)), elsewhere]
