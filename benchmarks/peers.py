"""Other solvers on the same problem, with 8 periods and discounts of up to 20%."""

import time
from typing import Any, NamedTuple

import casadi
import numpy as np
import polars
import price_contour

from tests import oracle
from tests.portfolios import CHANNELS

HORIZON = 8


class Answer(NamedTuple):
    seconds: float
    cost: float
    budget_use: float  # in the dearest period


def _judged(table: Any, plan: Any, budget: float, seconds: float) -> Answer:
    spend = table.premium.to_numpy() @ plan
    return Answer(seconds, oracle.costs(table, plan).sum(), spend.max() / budget)


def ipopt(table: Any, budget: float) -> Answer:
    """Default options, with the states eliminated. Building the model is not timed."""
    plan: Any = casadi.SX.sym("c", len(table), HORIZON)
    premium, paths = table.premium.to_numpy(), []
    for name in CHANNELS:
        state, baseline, response, kept = (
            casadi.DM(table[form.format(name)].to_numpy())
            for form in ("{}", "baseline_{}", "{}_response", "{}_persistence")
        )
        path = []
        for period in range(HORIZON):
            state = (kept - response * plan[:, period]) * state + (1 - kept) * baseline
            path.append(state)
        paths.append(casadi.horzcat(*path))
    claims, spend = paths[0] * paths[1], plan.T @ casadi.DM(premium)
    model = {"x": casadi.vec(plan), "f": casadi.sum(claims) + casadi.sum(spend), "g": spend}
    quiet: Any = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("plan", "ipopt", model, quiet)
    caps, began = np.tile(oracle.limits(table)[1], HORIZON), time.perf_counter()
    found = solver(x0=0, lbx=0, ubx=caps, ubg=budget)["x"].full().ravel().clip(0, caps)
    return _judged(table, found.reshape(HORIZON, -1).T, budget, time.perf_counter() - began)


def contour(table: Any, budget: float) -> Answer:
    """One of 11 constant discounts each, so one budget stands for all the periods'.

    It maximises profit. Its steps scale with the objective at no discount, and with the saving or
    the cost as the objective it ignored the budget.
    """
    began, levels, count = time.perf_counter(), np.linspace(0, 0.2, 11), len(table)
    numbers = table.drop(columns="driver_id")
    costs = [oracle.costs(numbers, np.full((1, HORIZON), level)) for level in levels]
    menu = polars.DataFrame(
        {
            "quote_id": polars.Series(np.arange(count))
            .cast(polars.String)
            .gather(np.arange(count).repeat(11)),
            "scenario_index": np.tile(np.arange(11, dtype=np.int32), count),
            "scenario_value": np.tile(1 + levels, count).astype(np.float32),
            "profit": (HORIZON * table.premium.to_numpy() - costs).T.ravel().astype(np.float32),
            "spend": np.outer(table.premium, levels).ravel().astype(np.float32),
        }
    )
    optimiser = price_contour.OnlineOptimiser("profit", {"spend": {"max": budget}})
    chosen = optimiser.solve(menu).dataframe
    seconds, plan = time.perf_counter() - began, np.empty((count, HORIZON))
    plan[chosen["quote_id"].cast(polars.Int64)] = levels[chosen["optimal_step"], None]
    return _judged(table, plan, budget, seconds)
