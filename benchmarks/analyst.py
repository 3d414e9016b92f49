"""What an analyst might write in ubi-ray's place. It uses nothing from the product.

    python benchmarks/analyst.py POLICIES.parquet OUT.parquet

Two XGBoost models give each driver's expected claims. The response to a discount is assumed, and
the full discount goes to the drivers for whom it pays best, until the budget is spent. Nothing is
checked, no effect is measured, and there is no range, proof or report.
"""

import sys

import numpy as np
import pandas as pd
import xgboost as xgb

NOT_FEATURES = ["driver_id", "period", "discount", "trial", "claim_count", "claim_amount"]
BUDGET, DISCOUNT = 0.02, 0.2  # as shares of the premium
RESPONSE = 1.25  # a 10% discount lowers both the number and the cost of claims by 12.5%


def plan(policies: pd.DataFrame) -> pd.DataFrame:
    """Return a standing `discount` for each `driver_id` of the latest period."""
    features = pd.get_dummies(policies.drop(columns=NOT_FEATURES, errors="ignore"), dtype="float32")
    is_latest, has_cost = policies.period == policies.period.max(), policies.claim_amount > 0
    frequency = _fit("count:poisson", features, policies.claim_count)
    mean_costs = (policies.claim_amount / policies.claim_count)[has_cost]
    severity = _fit("reg:gamma", features[has_cost], mean_costs)

    latest = xgb.DMatrix(features[is_latest])
    claims = frequency.predict(latest) * severity.predict(latest)
    costs = DISCOUNT * policies.premium[is_latest].to_numpy()
    returns = claims * (1 - (1 - RESPONSE * DISCOUNT) ** 2) / costs
    order = np.argsort(-returns)
    is_paid = (returns[order] > 1) & (costs[order].cumsum() <= BUDGET / DISCOUNT * costs.sum())
    discounts = np.zeros(len(costs))
    discounts[order[is_paid]] = DISCOUNT
    return policies.loc[is_latest, ["driver_id"]].assign(discount=discounts)


def _fit(objective: str, features: pd.DataFrame, outcome: pd.Series) -> xgb.Booster:
    """Grow trees until they stop improving on a fifth of the rows, and keep the best of them."""
    is_held = np.random.default_rng(0).random(len(features)) < 0.2
    train = xgb.QuantileDMatrix(features[~is_held], outcome[~is_held])
    held = xgb.QuantileDMatrix(features[is_held], outcome[is_held], ref=train)
    return xgb.train(
        {"objective": objective, "max_depth": 4, "eta": 0.1, "base_score": outcome.mean()},
        train,
        num_boost_round=1000,
        evals=[(held, "held")],
        callbacks=[xgb.callback.EarlyStopping(rounds=20, save_best=True)],
        verbose_eval=False,
    )


if __name__ == "__main__":
    source, target = sys.argv[1:]
    plan(pd.read_parquet(source)).to_parquet(target, index=False)
