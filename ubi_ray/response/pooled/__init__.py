"""The default response fit: a hierarchical model of drivers' scores, fitted by empirical Bayes.

`posterior` states the model and computes each driver's posterior. `prior` maps the prior to a
vector of parameters, `sample` sums over sampled drivers, and `empirical_bayes` runs the fit.
"""
