"""What a plan means for the portfolio, from sums whose size does not grow with it."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.interpolate import PchipInterpolator

from ubi_ray.compute.arrays import Floats, Ints
from ubi_ray.compute.sharded import Sharded, add_up, find_crossings
from ubi_ray.pricing import problem
from ubi_ray.pricing.driver import kernels
from ubi_ray.pricing.driver.padding import paid_only, savings
from ubi_ray.pricing.portfolio import rationing
from ubi_ray.pricing.portfolio.book import Book
from ubi_ray.pricing.portfolio.solution import Task
from ubi_ray.pricing.problem import PROBABILITY, SEVERITY, Terms
from ubi_ray.runs.sections import Impact, PlanFigures
from ubi_ray.stages.planning import audit, impact
from ubi_ray.stages.planning.driver_shard import MATRIX_ROWS, DriverShard
from ubi_ray.tables import schema
from ubi_ray.tables.staging import numbers

_SCALES = np.linspace(0, 1, 11)  # of the response that the plan counts on


class _PlanSums(NamedTuple):
    """The sums over drivers behind `PlanFigures`. They add up over shards."""

    claims_without: Floats  # by period
    claims: Floats
    discounted: Floats
    falling: Floats  # drivers whose discount is lower than in the period before
    in_force: Floats
    claims_prevented: Floats
    premium_kept: Floats
    saving_by_scale: Floats
    saving_by_rule: Floats
    by_decile: Floats  # `audit.MEASURES` by decile of risk, as (deciles, measures)
    discounted_today: int


class _ShardFigures(NamedTuple):
    """One shard's sums, its `impact` by band, and its groups by audited column and label."""

    sums: _PlanSums
    bands: Floats
    by_group: dict[str, dict[str, audit.GroupSums]]
    knows_today: bool  # whether the table gives the current discounts


def gather(
    shards: Sharded[DriverShard], books: Sharded[Book], task: Task, audited: list[str]
) -> PlanFigures:
    """Return the report's figures for the books' plan, with groups by the `audited` columns."""
    rations = rationing.solve_rations(books, task.budgets[0])
    answers = shards.map(_sums, books.reference, rations, _decile_edges(books), audited)
    sums = add_up([each.sums for each in answers])
    groups = {name: audit.shown_groups([x.by_group[name] for x in answers]) for name in audited}
    changes = Impact(
        impact.described(reduce(impact.merged, (each.bands for each in answers))),
        {
            name: {label: impact.described(each.bands) for label, each in own.items()}
            for name, own in groups.items()
        },
        sums.discounted_today if answers[0].knows_today else None,
    )
    return PlanFigures(
        claims_without=sums.claims_without.tolist(),
        claims=sums.claims.tolist(),
        discounted=sums.discounted.astype(float).tolist(),
        falling=sums.falling.astype(float).tolist(),
        saving_if_half_response=sums.saving_by_scale[len(_SCALES) // 2],
        saving_if_no_response=sums.saving_by_scale[0],
        break_even_response=_break_even(sums.saving_by_scale),
        saving_by_rule=dict(zip(rationing.RULES, sums.saving_by_rule.tolist(), strict=True)),
        by_risk_decile=[
            audit.described(k, own) for k, own in enumerate(sums.by_decile, 1) if own[0]
        ],
        in_force=sums.in_force.tolist(),
        claims_prevented=sums.claims_prevented.tolist(),
        premium_kept=sums.premium_kept.tolist(),
        audit={name: audit.compared(own) for name, own in groups.items()},
        impact=changes,
    )


def _decile_edges(books: Sharded[Book]) -> Ints:
    """Return the first risk bin of each decile after the first. A bin goes by its middle driver."""
    drivers = sum(books.map(lambda book: book.drivers.shape[1]))
    ranks = books.map_and_keep(_middle_ranks)
    # Ranks are multiples of a half and edges of a tenth, so this margin only breaks their ties.
    below = drivers * np.arange(1, 10) / 10 - 0.01
    edges = find_crossings(ranks, rationing.RISK_BINS + 1, below).point
    ranks.drop()
    return edges


def _middle_ranks(book: Book) -> Floats:
    """Return 0, then a shard's drivers below the middle of each risk bin, as (1, bins + 1)."""
    counts = np.bincount(rationing.risk_bins(book.drivers), minlength=rationing.RISK_BINS)
    return np.append(0.0, np.cumsum(counts) - counts / 2)[None]


def _break_even(savings: Floats) -> float | None:
    """Return the share of the planned response at which the plan breaks even, if it is under 1."""
    if not savings[0] < 0 < savings[-1]:
        return None
    return float(PchipInterpolator(_SCALES, savings).roots(extrapolate=False)[0])


def _sums(
    shard: DriverShard, book: Book, rations: rationing.Rations, edges: Ints, audited: list[str]
) -> _ShardFigures:
    """Return one shard's part of the figures."""
    nobody = book.drivers[:, :0], np.zeros((book.terms.horizon, 0)), np.zeros(0)
    total, _ = _of_chunk(*nobody, book.terms, rations, edges)
    by_group: dict[str, dict[str, audit.GroupSums]] = {name: {} for name in audited}
    columns = {schema.key(name): name for name in shard.labels.column_names}
    current = numbers(shard.labels, "current_discount", 0.0)
    rises = np.empty(len(current))
    for rows, drivers, plan in book.chunks():
        labels = shard.labels[rows]
        sums, measures = _of_chunk(drivers, plan, current[rows], book.terms, rations, edges)
        total = add_up([total, sums])
        rises[rows] = current[rows] - plan[0]
        for name in audited:
            key = schema.key(name)
            # A column that is not among the labels is one of the model's own numbers.
            column = labels[columns[key]] if key in columns else pa.array(drivers[MATRIX_ROWS[key]])
            audit.add(by_group[name], column, measures, rises[rows], drivers[problem.PREMIUM])
    (bands,) = impact.tallied(
        np.zeros(len(rises), np.intp), 1, rises, book.drivers[problem.PREMIUM]
    )
    return _ShardFigures(total, bands, by_group, "current_discount" in columns)


def _of_chunk(
    drivers: Floats,
    plan: Floats,
    current: Floats,
    terms: Terms,
    rations: rationing.Rations,
    edges: Ints,
) -> tuple[_PlanSums, Floats]:
    """Return some drivers' sums, and each one's `audit.MEASURES` as (measures, drivers).

    `edges` are the risk bins at which deciles begin, from `_decile_edges`.
    """
    everyone = problem.ledger(drivers, np.zeros_like(plan), terms)
    paid, block, plans = paid_only(drivers, plan)
    idle, under = (problem.ledger(block, each, terms) for each in (0 * plans, plans))
    saving = idle.costs(terms.weights) - under.costs(terms.weights)
    measures = np.zeros((len(audit.MEASURES), plan.shape[1]))
    measures[0], measures[-1] = 1.0, drivers[PROBABILITY] * drivers[SEVERITY]
    own = np.ones(len(saving)), plans[0], plans.mean(axis=0), under.rewards.sum(axis=0), saving
    measures[1:-1, paid] = np.array(own)[:, : len(paid)]
    anyway = problem.retention(block).presence(0 * plans)[1:]
    falling = (plans[1:] < plans[:-1] - impact.UNCHANGED).sum(axis=1)
    deciles = np.searchsorted(edges, rationing.risk_bins(drivers), side="right")
    claims = everyone.claims.sum(axis=1)
    ruled = (rationing.plan(drivers, terms, rations, rule) for rule in rationing.RULES)
    return _PlanSums(
        claims_without=claims,
        claims=claims + (under.claims - idle.claims).sum(axis=1),
        discounted=(plans > 0).sum(axis=1),
        falling=np.append((plan[0] < current - impact.UNCHANGED).sum(), falling),
        in_force=everyone.in_force.sum(axis=1) + (under.in_force - idle.in_force).sum(axis=1),
        claims_prevented=(anyway * (idle.risk - under.risk)).sum(axis=1),
        premium_kept=under.premium_kept.sum(axis=1),
        saving_by_scale=_savings_by_scale(block, plans, terms),
        saving_by_rule=np.array([savings(drivers, each, terms).sum() for each in ruled]),
        by_decile=np.array([np.bincount(deciles, each, 10) for each in measures], float).T,
        discounted_today=int(np.count_nonzero(current)),
    ), measures


def _savings_by_scale(block: Floats, plans: Floats, terms: Terms) -> Floats:
    """Return what the plans save if every response is scaled by 0, 0.1 and so on up to 1.

    The rewards stay as planned, since harsh events can fall and earn them while claims do not.
    """
    weaker, found = block.copy(), []
    for scale in _SCALES:
        for own, planned in zip(problem.channels(weaker), problem.channels(block), strict=True):
            own.response[:] = scale * planned.response
        found.append(kernels.savings(weaker, plans, terms).sum())
    return np.array(found)
