"""The options that a simulation needs."""

from dataclasses import dataclass

from ubi_ray.options import groups


@dataclass(frozen=True)
class SimulatingOptions:
    """What is simulated, and then the options with which each year's discounts are planned."""

    simulation: groups.SimulationOptions
    scenario: groups.ScenarioOptions
    spending: groups.BudgetOptions
    rules: groups.RuleOptions
    offer: groups.OfferOptions
    response: groups.ResponseOptions
    experiment: groups.ExperimentOptions
    lapses: groups.LapseOptions
    solver: groups.SolverOptions
    seed: int
