"""Writing a plan, its proof, the design of its draws, and the offers to make."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.experiment.power import Stakes, stakes
from ubi_ray.pricing import problem
from ubi_ray.pricing.portfolio import reasons
from ubi_ray.pricing.portfolio.book import Book, savings
from ubi_ray.pricing.portfolio.proof import Proof
from ubi_ray.programme import assignment
from ubi_ray.programme.assignment import Arms, Experiment
from ubi_ray.runs import rules
from ubi_ray.runs.summary import RateTable
from ubi_ray.stages.planning.roster import Roster
from ubi_ray.stages.records import DESIGN
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location

TABLES = ("plan", "proof", "design")


@dataclass(frozen=True)
class Output:
    folder: Location
    ids: tuple[str, ...]  # the columns that name a driver
    experiment: Experiment
    shadow_prices: Floats
    rate_table: RateTable | None


class AtStake(NamedTuple):
    pilot: Stakes
    holdout: Stakes
    controls: int  # held-out drivers who would have been paid


def write(roster: Roster, book: Book, proof: Proof, output: Output) -> AtStake | None:
    """Write one shard's part of each table. Returns what its draws can show, if there are any."""
    named, experiment, arms = roster.labels.select(output.ids), output.experiment, None
    if experiment.pilot or experiment.holdout:
        first = book.first_discounts()
        arms = _arms(roster, first, output)
        columns = (*arms, *assignment.predicted(roster.drivers, arms.floor, first))
        design = {"premium": roster.drivers[problem.PREMIUM], "discount_1": first}
        design |= zip(DESIGN, columns, strict=True)
        outputs.write_part(output.folder / "design", roster.number, [_beside(named, design)])
    outputs.write_part(output.folder / "plan", roster.number, _plan(roster, book, arms, output))
    grids = _beside(named, {"cells": proof.cells()})
    outputs.write_part(output.folder / "proof", roster.number, [grids])
    if arms is None:
        return None
    probability, kept = roster.drivers[problem.PROBABILITY], 1 - experiment.holdout
    return AtStake(
        stakes(probability, kept * arms.pilot_chance, arms.offer - arms.floor),
        stakes(probability, kept, arms.planned - arms.floor),
        int((roster.held & (arms.planned > arms.floor)).sum()),
    )


def _beside(named: pa.Table, columns: dict) -> pa.Table:
    return pa.table(dict(zip(named.column_names, named.columns, strict=True)) | columns)


def _arms(roster: Roster, first: Floats, output: Output) -> Arms:
    def rule(drivers: Floats, which: Bools) -> Floats:
        if output.rate_table is None:
            return assignment.at_prices(drivers, roster.rules.terms, output.shadow_prices)
        rates = output.rate_table.rates
        filed = np.array(list(rates.values()))[rules.places(roster.labels, tuple(rates))[which], 0]
        return filed.clip(drivers[problem.FIRST_FLOOR], drivers[problem.FIRST_CAP])

    return roster.arms(first, rule)


def _plan(roster: Roster, book: Book, arms: Arms | None, output: Output) -> Iterator[pa.Table]:
    for rows, drivers, plan in book.chunks():
        labels, held, drawn = roster.labels[rows], roster.held[rows], roster.drawn[rows]
        why = reasons.reasons(drivers, plan, book.terms, held, drawn, bool(output.rate_table))
        columns = {
            "premium": drivers[problem.PREMIUM],
            **{f"discount_{t + 1}": discounts for t, discounts in enumerate(plan)},
            "expected_saving": savings(drivers, plan, book.terms),
            "reason": pa.array(list(reasons.REASONS)).take(why),
            **{n: labels[n] for n in ("response_source", "segment") if n in labels.column_names},
        }
        if output.experiment.pilot:
            columns["pilot"] = drawn
        if arms and output.experiment.holdout:
            columns |= {"holdout": held, "withheld_discount": arms.planned[rows] * held}
        yield _beside(labels.select(output.ids), columns)


def write_offers(folder: Location, ids: tuple[str, ...], period: int | str) -> None:
    """The first period's discounts, which are all that is meant to be paid."""

    def offers(plan: pa.Table) -> pa.Table:
        columns = {
            "period": pa.repeat(period, len(plan)),
            "premium": plan["premium"],
            "discount": plan["discount_1"],
            "reward": pc.multiply(plan["premium"], plan["discount_1"]),
            "reason": plan["reason"],
        }
        return _beside(plan.select(ids), columns)

    outputs.write_csv(map(offers, outputs.read_batches(folder / "plan")), folder / "offers.csv")
