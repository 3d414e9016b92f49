"""Writing a plan, its proof, the design of its draws, and any rates to file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.compute.arrays import Bools, Floats
from ubi_ray.compute.sharded import Sharded
from ubi_ray.earnback.terms import OfferTerms
from ubi_ray.experiment import assignment
from ubi_ray.experiment.assignment import Arms, Experiment
from ubi_ray.experiment.power import PowerSums, power_sums
from ubi_ray.pricing import constraints, problem
from ubi_ray.pricing.driver.padding import savings
from ubi_ray.pricing.portfolio import reasons
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.proof import Proof
from ubi_ray.runs.sections import CarriedColumns, Filed
from ubi_ray.stages import cards, offers
from ubi_ray.stages.planning.driver_shard import DriverShard
from ubi_ray.stages.planning.solvers import Solved
from ubi_ray.stages.records import DESIGN
from ubi_ray.tables import outputs
from ubi_ray.tables.drivers import DriverColumns
from ubi_ray.tables.storage import Location


@dataclass(frozen=True)
class Output:
    """All that a shard needs, beside its own plan, to write its parts of the tables."""

    folder: Location
    carried: CarriedColumns
    experiment: Experiment
    shadow_prices: Floats
    filed: Filed | None
    offer: OfferTerms | None


class ExperimentSums(NamedTuple):
    """The sums over one shard's drivers that give the power of the pilot and of the holdout."""

    pilot: PowerSums
    holdout: PowerSums
    controls: int  # held-out drivers who would have been paid


def write_plan(
    shards: Sharded[DriverShard], solved: Solved, output: Output
) -> list[ExperimentSums]:
    """Write plan/, proof/, and any design/ and filed rates. Return any experiment's sums."""
    for name in output.folder.present(("plan", "proof", "design")):
        (output.folder / name).remove()  # an earlier release's attempt may have had more parts
    if (table := solved.rate_table) and (sizes := solved.segment_sizes):
        rows = pa.table(table.as_columns([sizes[name] for name in table.rates]))
        outputs.write_csv([rows], output.folder / cards.RATE_TABLE_FILE)
    if card := solved.rate_card:
        outputs.write_csv([cards.as_table(card, card.drivers)], output.folder / cards.FILE)
    parts = solved.books.reference, solved.solution.proofs.reference
    return [sums for sums in shards.map(_write_shard, *parts, output) if sums]


def _write_shard(
    shard: DriverShard, book: Book, proof: Proof, output: Output
) -> ExperimentSums | None:
    """Write one shard's part of each table, and return its sums if there is an experiment."""
    named, experiment, arms = shard.labels.select(output.carried.ids), output.experiment, None

    def write(name: str, tables: Iterable[pa.Table]) -> None:
        if shard.written_order is not None:
            tables = [pa.concat_tables(tables).take(shard.written_order)]
        outputs.write_part(output.folder / name, shard.number, tables)

    if experiment.pilot or experiment.holdout:
        first = book.first_discounts()
        arms = _arms(shard, first, output)
        columns = (*arms, *assignment.predicted_effects(shard.drivers, arms.floor, first))
        design = {"premium": shard.drivers[problem.PREMIUM], "discount_1": first}
        design |= zip(DESIGN, columns, strict=True)
        write("design", [outputs.with_columns(named, design)])
    write("plan", _plan(shard, book, arms, output))
    write("proof", [outputs.with_columns(named, {"cells": proof.cells()})])
    if arms is None:
        return None
    probability, kept = shard.drivers[problem.PROBABILITY], 1 - experiment.holdout
    return ExperimentSums(
        power_sums(probability, kept * arms.pilot_propensity, arms.offer - arms.floor),
        power_sums(probability, kept, arms.planned - arms.floor),
        int((shard.held & (arms.planned > arms.floor)).sum()),
    )


def _arms(shard: DriverShard, first: Floats, output: Output) -> Arms:
    """Return what each driver would get in each arm, by the plan's prices or its filed rates."""

    def rule(drivers: Floats, which: Bools) -> Floats:
        if (filed := output.filed) is None:
            return assignment.best_plans(drivers, shard.constraints.terms, output.shadow_prices)[0]
        rates = np.array(filed.by_row)[filed.row_of(DriverColumns(shard.labels))[which], 0]
        return rates.clip(drivers[problem.FIRST_FLOOR], drivers[problem.FIRST_CAP])

    return shard.arms(first, rule)


def _plan(shard: DriverShard, book: Book, arms: Arms | None, output: Output) -> Iterator[pa.Table]:
    """Yield a shard's rows of plan/, some drivers at a time."""
    for rows, drivers, plan in book.chunks():
        labels, held, drawn = shard.labels[rows], shard.held[rows], shard.drawn[rows]
        no_offer = constraints.without_usual_rate(DriverColumns(labels))
        filed_as = output.filed.reason if output.filed else None
        why = reasons.reasons(drivers, plan, book.terms, held, drawn, filed_as, no_offer)
        columns = {
            "premium": drivers[problem.PREMIUM],
            **{f"discount_{t + 1}": discounts for t, discounts in enumerate(plan)},
            "expected_saving": savings(drivers, plan, book.terms),
            "reason": pa.array(list(reasons.REASONS)).take(why),
            **{n: labels[n] for n in ("response_source", "segment") if n in labels.column_names},
        }
        stated = output.filed, output.offer, shard.knows_earned_shares
        columns |= offers.particulars(labels, drivers, plan[0], *stated)
        if output.experiment.pilot:
            columns["pilot"] = drawn
        if arms and output.experiment.holdout:
            columns |= {"holdout": held, "withheld_discount": arms.planned[rows] * held}
        yield outputs.with_columns(labels.select(output.carried.ids), columns)
