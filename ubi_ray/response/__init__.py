"""Each driver's state and response to discounts, fitted to their history of scores.

`fit` chooses among the `estimators` and holds the result to the causal estimates. The default
estimator is in `pooled`, and the paper's are in `paper`.
"""
