"""What a plan means for the portfolio, from sums whose size does not grow with it."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.interpolate import PchipInterpolator

from ubi_ray.dynamics import Array, channel_columns
from ubi_ray.parts import Parts, add_up
from ubi_ray.pricing import problem, rationing
from ubi_ray.pricing.book import Book
from ubi_ray.pricing.problem import PREMIUM, PROBABILITY, SEVERITY
from ubi_ray.pricing.solution import Task
from ubi_ray.steps import groups
from ubi_ray.steps.rules import Sheet
from ubi_ray.tables import schema
from ubi_ray.tables.staging import numbers

_SCALES = np.linspace(0, 1, 11)  # of the response that the plan counts on


class Sums(NamedTuple):
    claims_without: Array  # by period
    claims: Array
    discounted: Array
    falling: Array  # drivers whose discount is lower than in the period before
    saving_by_scale: Array
    cost_by_rule: Array
    by_risk: Array  # measures by risk bin


def gather(
    sheets: Parts[Sheet], books: Parts[Book], task: Task, audited: list[str]
) -> dict[str, Any]:
    rations = rationing.ration(
        add_up(sheets.ask(lambda sheet: rationing.demand(sheet.drivers))), task.budgets[0]
    )
    answers = sheets.ask(_sums, books.own, rations, audited)
    sums = add_up([each for each, _ in answers])
    baseline_cost = float(task.terms.weights @ sums.claims_without)
    counts = sums.by_risk[0]
    deciles = (10 * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(np.intp).clip(max=9)
    by_decile = np.array([np.bincount(deciles, measure, 10) for measure in sums.by_risk]).T
    return {
        "baseline_cost": baseline_cost,
        **{
            name: getattr(sums, name).tolist()
            for name in ("claims_without", "claims", "discounted", "falling")
        },
        "saving_if_half_response": sums.saving_by_scale[len(_SCALES) // 2],
        "saving_if_no_response": sums.saving_by_scale[0],
        "break_even_response": _break_even(sums.saving_by_scale),
        "saving_by_rule": dict(
            zip(rationing.RULES, (baseline_cost - sums.cost_by_rule).tolist(), strict=True)
        ),
        "by_risk_decile": [
            groups.described(k + 1, measures) for k, measures in enumerate(by_decile) if measures[0]
        ],
        "audit": {name: groups.audit([own[name] for _, own in answers]) for name in audited},
    }


def _break_even(savings: Array) -> float | None:
    """The share of the planned response at which the plan saves nothing, if it is under 1."""
    if not savings[0] < 0 < savings[-1]:
        return None
    return float(PchipInterpolator(_SCALES, savings).roots(extrapolate=False)[0])


def _sums(
    sheet: Sheet, book: Book, rations: rationing.Rations, audited: list[str]
) -> tuple[Sums, dict[str, dict[str, Array]]]:
    terms, periods = book.terms, np.zeros(book.terms.horizon)
    by_risk = np.zeros((len(groups.MEASURES), rationing.RISK_BINS))
    total = Sums(periods, periods, periods, periods, np.zeros(len(_SCALES)), np.zeros(3), by_risk)
    by_group: dict[str, dict[str, Array]] = {name: {} for name in audited}
    columns = {schema.key(name): name for name in sheet.labels.column_names}
    for rows, drivers, plan in book.chunks(1 << 14):
        labels, paid = sheet.labels[rows], plan * drivers[PREMIUM]
        without = problem.claims(drivers, np.zeros_like(plan))
        claims = problem.claims(drivers, plan)
        baseline, risk = terms.weights @ without, drivers[PROBABILITY] * drivers[SEVERITY]
        saving = baseline - terms.weights @ (claims + paid)
        measures = np.array(
            [
                np.ones(len(risk)),
                plan.any(axis=0),
                plan[0],
                plan.mean(axis=0),
                risk,
                paid.sum(axis=0),
                saving,
            ]
        )
        before = np.vstack([numbers(labels, "current_discount", 0.0), plan[:-1]])
        bins = rationing.risk_bins(drivers)
        chunk = Sums(
            without.sum(axis=1),
            claims.sum(axis=1),
            (plan > 0).sum(axis=1),
            (plan < before - 1e-6).sum(axis=1),
            np.array([_saving(drivers, plan, terms, baseline, scale) for scale in _SCALES]),
            np.array(
                [
                    _cost(drivers, rationing.plan(drivers, terms, rations, rule), terms, baseline)
                    for rule in rationing.RULES
                ]
            ),
            np.array([np.bincount(bins, measure, rationing.RISK_BINS) for measure in measures]),
        )
        total = add_up([total, chunk])
        for name in audited:
            column = (
                labels[columns[schema.key(name)]]
                if schema.key(name) in columns
                else _numeric(drivers, name)
            )
            groups.add(by_group[name], column, measures)
    return total, by_group


def _numeric(drivers: Array, name: str) -> pa.Array:
    """An audited column that is also one of the model's numbers."""
    rows = ["premium", *channel_columns("probability"), *channel_columns("severity")]
    return pa.array(drivers[rows.index(schema.key(name))])


def _saving(
    drivers: Array, plan: Array, terms: problem.Terms, baseline: Array, scale: float
) -> float:
    moved = np.flatnonzero(plan.any(axis=0))
    weaker = drivers.take(moved, axis=1)
    for channel in problem.channels(weaker):
        channel.response[:] *= scale
    return float((baseline[moved] - problem.costs(weaker, plan.take(moved, axis=1), terms)).sum())


def _cost(drivers: Array, plan: Array, terms: problem.Terms, baseline: Array) -> float:
    return float(baseline.sum()) - _saving(drivers, plan, terms, baseline, 1.0)
