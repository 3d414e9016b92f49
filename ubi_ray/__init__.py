"""Telematics discounts within a budget, with a proof of how near optimal they are.

The names in `__all__` are the public interface. Every module under this one is private.
Start with `demo`, and then `reprice`. The `help` of each function lists its options.
"""

from importlib import import_module
from typing import Any

from ubi_ray.errors import InputError, RunError

__version__ = "0.1.0"

__all__ = [
    "EvaluationResult",
    "Explanation",
    "InputError",
    "Inspection",
    "PlanResult",
    "PreparationResult",
    "QuoteResult",
    "Result",
    "RunError",
    "SettlementResult",
    "Verification",
    "demo",
    "estimate",
    "evaluate",
    "explain",
    "frontier",
    "inspect",
    "optimize",
    "policy",
    "prepare",
    "quote",
    "quoter",
    "reprice",
    "sample",
    "score",
    "settle",
    "simulate",
    "train",
    "verify",
]


def __getattr__(name: str) -> Any:
    # Commands are imported on first use, so that --help does not wait for XGBoost and numba.
    if name not in __all__:
        raise AttributeError(f"module 'ubi_ray' has no attribute {name!r}")
    return getattr(import_module(f"ubi_ray.commands.{name if name.islower() else 'results'}"), name)


def __dir__() -> list[str]:
    return __all__
