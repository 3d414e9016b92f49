"""The step that loads a drivers table into the shards, for a plan or a frontier."""

from ubi_ray.runs.run import Run
from ubi_ray.runs.sections import Offered
from ubi_ray.stages.planning.loading import Portfolio, PricingOptions, load_portfolio
from ubi_ray.stages.records import DriversTable


def load(run: Run, drivers: DriversTable) -> Portfolio:
    """Load a drivers table into the shards, and record what it covers and what it rests on."""
    options = run.settings.only(PricingOptions)
    portfolio = load_portfolio(run.workspace, run.log, drivers, options)
    estimated = portfolio.provenance.estimated if portfolio.provenance else None
    offered = Offered(portfolio.offer) if portfolio.offer else None
    run.record(estimated, portfolio.basis, portfolio.over_time, offered, portfolio.span)
    return portfolio
