"""The choice of one offer for each driver that gains most within a budget."""

import numpy as np

CAP = 0.2  # the largest offer, as a share of the premium
MENU = np.linspace(0, CAP, 21)


def best_choices(gains: np.ndarray, costs: np.ndarray, budget: float) -> np.ndarray:
    """Return the index of each driver's offer, given arrays of offers by drivers.

    The first offer must cost nothing. Each driver takes the offer with the most gain less a price
    on its cost, at the lowest price that keeps the budget (Lagrangian relaxation). No other choice
    gains more without costing more, and about one driver's offer at most is left unspent.
    """

    def choices(price: float) -> np.ndarray:
        return (gains - price * costs).argmax(axis=0)

    def fits(price: float) -> bool:
        return costs[choices(price), np.arange(costs.shape[1])].sum() <= budget

    low, high = 0.0, 1.0
    while not fits(high):
        low, high = high, 2 * high
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if fits(middle) else (middle, high)
    return choices(high)
