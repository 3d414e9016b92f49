"""The optimize step: from a written drivers table to a written plan and its proof."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ubi_ray.dynamics import Array
from ubi_ray.parts import Parts
from ubi_ray.pricing import bundle, pilot, problem, reasons
from ubi_ray.pricing.book import Book
from ubi_ray.pricing.proof import Proof
from ubi_ray.pricing.solution import Solution, Task
from ubi_ray.steps import insights, methods, rules
from ubi_ray.steps.census import Census, budgets_in_money, take_census
from ubi_ray.steps.estimating import assumption
from ubi_ray.steps.rules import Rules, Sheet
from ubi_ray.steps.run import Run
from ubi_ray.steps.stored_run import StoredRun
from ubi_ray.tables import ids, results
from ubi_ray.tables.storage import Location

WRITES = ("drivers", "plan", "proof", "rate_table.csv", "report.html")


def load(run: Run, folder: Location) -> tuple[Parts[Sheet], Census]:
    """Have each shard read its drivers and apply the rules, and compile the solver."""
    stated = Rules.of(run.settings.values)
    with run.step("load"):
        sheets = run.pool.seats.derive(rules.load, folder, run.buckets, stated)
        census = take_census(sheets, stated, run.settings.by_segment)
    count, *sums = census.assumed
    if count and "response" not in run.summary:
        share = f" This holds for {count:,.0f} of the drivers." * int(count < census.drivers)
        run.assume(assumption(*np.reshape(sums, (2, 2)) / count) + share)
    with run.step("compile"):
        run.progress = "(the first run compiles the solver, and later ones reuse it)"
        sheets.ask(methods.warm_up, run.settings.method)
    run.summary |= {
        "drivers": census.drivers,
        "horizon": stated.terms.horizon,
        "premium": census.premium[0],
    }
    return sheets, census


def earlier_prices(run: Run) -> Array | None:
    """The shadow prices of `--warm-start`, fitted to this run's horizon and segments."""
    if run.settings.warm_start is None:
        return None
    summary = StoredRun.at(run.locate(run.settings.warm_start)).summary
    theirs = summary.get("segment_shadow_prices", {})
    rows = [
        summary["shadow_prices"],
        *(theirs.get(name, [0.0]) for name in run.settings.segment_budget),
    ]
    spots = np.linspace(0, 1, run.settings.horizon)
    return np.array([np.interp(spots, np.linspace(0, 1, len(row)), row) for row in rows]).clip(0)


def optimize(run: Run, start: Array | None) -> None:
    settings, summary = run.settings, run.summary
    sheets, census = load(run, run.results / "drivers")
    budgets = budgets_in_money(settings.budget, settings.segment_budget, census)
    if "shadow_prices" in run.saved:
        start = np.array(run.saved["shadow_prices"])
    task = Task(Rules.of(settings.values).terms, budgets, settings.gap, settings.seed, start)
    progress = methods.Progress(run)
    if settings.pilot:
        with run.step("pilot", "Drawing the pilot"):
            without = bundle.solve(sheets.derive(methods.open_book), task, lambda _: None)
            drawn, paid = _draw_pilot(sheets, task, census, settings.pilot)
    with run.step(
        "optimize", f"Planning {task.terms.horizon} periods for {census.drivers:,} drivers"
    ):
        books, solution = methods.solve(run, sheets, task, census, progress)
    with run.step("write", "Writing the plan"):
        for name in ("plan", "proof"):
            (run.results / name).remove()  # an earlier attempt may have had more shards
        own = books.own, solution.proofs.own
        sheets.ask(_write, *own, settings.by_segment, bool(settings.pilot), run.results)
    with run.step("report"):
        summary["insights"] = insights.gather(sheets, books, task, summary["audit_columns"])
    summary["baseline_cost"] = summary["insights"].pop("baseline_cost")
    summary |= described(solution, task, settings.segment_budget)
    summary["saving"] = summary["baseline_cost"] - solution.cost
    if settings.pilot:
        summary["pilot"] = {
            "drivers": drawn,
            "spend": paid,
            "cost": max(solution.cost - without.cost, 0.0),
        }
        if not drawn:
            run.notice(
                "--pilot drew nobody, because its share of the budget does not cover one discount."
            )


def described(solution: Solution, task: Task, segments: Any) -> dict[str, Any]:
    by_limit = {
        "budget": task.budgets,
        "spend": solution.spend,
        "shadow_prices": solution.shadow_prices,
    }
    return {
        "status": "optimal" if solution.gap <= task.gap else "feasible",
        "cost": solution.cost,
        "lower_bound": solution.lower_bound,
        "gap": solution.gap,
        "rounds": len(solution.history),
        **{name: values[0].tolist() for name, values in by_limit.items()},
        **{
            f"segment_{name}": dict(zip(segments, values[1:].tolist(), strict=True))
            for name, values in by_limit.items()
        },
        "convergence": [[float(each.dual_value), float(each.outlook)] for each in solution.history],
    }


def _lottery(sheet: Sheet, seed: int) -> pilot.Lottery:
    keys = ids.hashes(sheet.labels["driver_id"])
    return pilot.Lottery(ids.draws(keys, seed, "pilot queue"), ids.draws(keys, seed, "pilot size"))


def _pilot_demand(sheet: Sheet, seed: int) -> Array:
    return _lottery(sheet, seed).demand(sheet.drivers, sheet.rules.terms, sheet.rules.limits)


def _fix_pilot(sheet: Sheet, seed: int, cutoffs: Array) -> tuple[int, float]:
    sheet.drawn = _lottery(sheet, seed).draw(sheet.drivers, sheet.rules.terms, cutoffs)
    paid = sheet.drivers[problem.FIRST_FLOOR] * sheet.drivers[problem.PREMIUM]
    return int(sheet.drawn.sum()), float(paid @ sheet.drawn)


def _draw_pilot(
    sheets: Parts[Sheet], task: Task, census: Census, share: float
) -> tuple[int, float]:
    """Returns how many drivers were drawn, and what they are paid."""
    amounts = np.minimum(share * task.aim[:, 0], task.aim[:, 0] - census.floor_spend[:, 0])
    cutoffs = pilot.cutoffs(np.sum(sheets.ask(_pilot_demand, task.seed), axis=0), amounts)
    drawn, paid = np.sum(sheets.tell(_fix_pilot, task.seed, cutoffs), axis=0)
    return int(drawn), float(paid)


def _write(
    sheet: Sheet, book: Book, proof: Proof, by_segment: bool, with_pilot: bool, folder: Location
) -> None:
    def tables() -> Iterator[pa.Table]:
        for rows, drivers, plan in book.chunks():
            labels = sheet.labels[rows]
            saving = problem.costs(drivers, np.zeros_like(plan), book.terms) - problem.costs(
                drivers, plan, book.terms
            )
            why = reasons.reasons(drivers, plan, book.terms, sheet.drawn[rows], by_segment)
            yield pa.table(
                {
                    "driver_id": labels["driver_id"],
                    "premium": drivers[problem.PREMIUM],
                    **{f"discount_{t + 1}": discounts for t, discounts in enumerate(plan)},
                    "expected_saving": saving,
                    "reason": pa.array(list(reasons.REASONS)).take(why),
                    **{
                        n: labels[n]
                        for n in ("response_source", "segment")
                        if n in labels.column_names
                    },
                    **({"pilot": sheet.drawn[rows]} if with_pilot else {}),
                }
            )

    results.write_part(folder / "plan", sheet.number, tables())
    grids = pa.table({"driver_id": sheet.labels["driver_id"], "cells": proof.cells()})
    results.write_part(folder / "proof", sheet.number, [grids])
