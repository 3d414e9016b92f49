"""Causal inference: what past discounts did to scores and claims, and for whom.

Read `study` first. It gives each row an outcome residual and a treatment residual, and every
estimator here is a sum of their products. `evaluation` runs the estimators behind the `evaluate`
command, and `estimates` runs those behind a plan.
"""
