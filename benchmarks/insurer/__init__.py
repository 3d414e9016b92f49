"""A simulated insurer whose truth is known. It uses nothing from the product.

- `discounts.py` has drivers who respond to a discount with no condition.
- `stakes.py` has drivers who change only for a reward that they must earn.
- `books.py` names the worlds that the benchmarks run, and spoils their tables as real books do.
- `allocation.py` spends a budget as well as one who knows the truth can.

Each kind of driver comes with a judge: `gain` gives the true expected gain of a plan, and
`best_gain` that of the best standing offers. This project wrote the insurer, and its tests use it.
"""
