"""What a plan means for the portfolio, from sums whose size does not grow with it."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.dynamics import Array, channel_columns
from ubi_ray.parts import Parts, add_up
from ubi_ray.pricing import problem, rationing
from ubi_ray.pricing.book import Book
from ubi_ray.pricing.problem import PREMIUM, PROBABILITY, SEVERITY
from ubi_ray.pricing.solution import Task
from ubi_ray.steps.rules import Sheet
from ubi_ray.tables import cells, ids, schema
from ubi_ray.tables.staging import numbers

_SCALES = np.linspace(0, 1, 11)  # of the response that the plan counts on
# What is summed for any group of drivers. Discounts are means over the plan's periods.
_MEASURES = ("drivers", "discounted", "first_discount", "discount", "claims", "rewards", "saving")
_MOST_GROUPS, _SHOWN_GROUPS = 3000, 15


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
            _row(k + 1, measures) for k, measures in enumerate(by_decile) if measures[0]
        ],
        "audit": {name: _audit([groups[name] for _, groups in answers]) for name in audited},
    }


def _break_even(savings: Array) -> float | None:
    """The share of the planned response at which the plan saves nothing, if it is under 1."""
    if not savings[0] < 0 < savings[-1]:
        return None
    from scipy.interpolate import PchipInterpolator

    return float(PchipInterpolator(_SCALES, savings).roots(extrapolate=False)[0])


def _sums(
    sheet: Sheet, book: Book, rations: rationing.Rations, audited: list[str]
) -> tuple[Sums, dict[str, dict[str, Array]]]:
    terms, periods = book.terms, np.zeros(book.terms.horizon)
    by_risk = np.zeros((len(_MEASURES), rationing.RISK_BINS))
    total = Sums(periods, periods, periods, periods, np.zeros(len(_SCALES)), np.zeros(3), by_risk)
    groups: dict[str, dict[str, Array]] = {name: {} for name in audited}
    columns = {schema.key(name): name for name in sheet.labels.column_names}
    for rows, drivers, plan in book.chunks(1 << 14):
        labels, paid = sheet.labels[rows], plan * drivers[PREMIUM]
        without, claims = (
            problem.claims(drivers, np.zeros_like(plan)),
            problem.claims(drivers, plan),
        )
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
            _add_groups(groups[name], column, measures)
    return total, groups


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


def _as_number(label: str) -> float | None:
    try:
        return float(label) if np.isfinite(float(label)) else None
    except ValueError:
        return None


def _add_groups(groups: dict[str, Array], column: Any, measures: Array) -> None:
    coded = pc.fill_null(cells.as_text(ids.single(column)), "").dictionary_encode()
    sums = np.array([np.bincount(coded.indices.to_numpy(), measure) for measure in measures]).T
    for label, measured in zip(coded.dictionary.to_pylist(), sums, strict=True):
        if "." in label and (number := _as_number(label)) is not None:
            label = f"{float(f'{number:.3g}'):g}" if number % 1 else f"{number:.0f}"
        if label not in groups and len(groups) >= _MOST_GROUPS:
            number = _as_number(label)
            label = "(others)" if number is None else f"{float(f'{number:.2g}'):g}"
        groups[label] = groups.get(label, 0.0) + measured


def _row(group: Any, sums: Array) -> dict[str, Any]:
    drivers, discounted, first, mean, claims, rewards, saving = sums.tolist()
    return {
        "group": group,
        "drivers": int(drivers),
        "share_discounted": discounted / drivers,
        "first_discount": first / drivers,
        "mean_discount": mean / drivers,
        "expected_claims": claims / drivers,
        "rewards": rewards,
        "saving": saving,
    }


def _audit(shards: list[dict[str, Array]]) -> list[dict[str, Any]]:
    """A row for each group. Many numbers become five bands, and rare labels become one group."""
    merged: dict[str, Any] = defaultdict(float)
    spelling: dict[str, str] = {}
    for label, sums in sorted(
        ((k, v) for shard in shards for k, v in shard.items()),
        key=lambda item: (-item[1][0], item[0]),
    ):
        merged[spelling.setdefault(cells.fold(label), label)] += sums
    blank = {"(blank)": merged.pop("")} if "" in merged else {}
    values = {label: number for label in merged if (number := _as_number(label)) is not None}
    numeric = len(values) == len(merged)
    labels = sorted(
        merged, key=(lambda label: values[label]) if numeric else (lambda label: -merged[label][0])
    )
    if len(labels) > _SHOWN_GROUPS and numeric:
        counts = np.array([merged[label][0] for label in labels])
        bands = (5 * (np.cumsum(counts) - counts / 2) / counts.sum()).astype(np.intp)
        members = [
            [label for label, b in zip(labels, bands, strict=True) if b == band]
            for band in np.unique(bands)
        ]
        groups = {
            " to ".join(dict.fromkeys([own[0], own[-1]])): sum(merged[label] for label in own)
            for own in members
        }
    else:
        groups = {label: merged[label] for label in labels[:_SHOWN_GROUPS]}
        for label in labels[_SHOWN_GROUPS:]:
            groups["(others)"] = groups.get("(others)", 0.0) + merged[label]
    rows = [_row(label, sums) for label, sums in (groups | blank).items()]
    largest = max(rows, key=lambda row: row["drivers"])
    for row in rows:
        for name, ratio in (
            ("mean_discount", "discount_ratio"),
            ("expected_claims", "claims_ratio"),
        ):
            row[ratio] = row[name] / largest[name] if largest[name] else None
    return rows
