"""Telematics discounts within a budget, with a proof of how near optimal they are.

The names in `__all__` are the public interface. Every module under this one is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ubi_ray.errors import InputError, RunError

if TYPE_CHECKING:
    from ubi_ray.commands.demo import demo
    from ubi_ray.commands.estimate import estimate
    from ubi_ray.commands.evaluate import evaluate
    from ubi_ray.commands.explain import explain
    from ubi_ray.commands.frontier import frontier
    from ubi_ray.commands.inspect import inspect
    from ubi_ray.commands.optimize import optimize
    from ubi_ray.commands.policy import policy
    from ubi_ray.commands.reprice import reprice
    from ubi_ray.commands.results import (
        EvaluationResult,
        Explanation,
        Inspection,
        PlanResult,
        Result,
        Verification,
    )
    from ubi_ray.commands.score import score
    from ubi_ray.commands.simulate import simulate
    from ubi_ray.commands.train import train
    from ubi_ray.commands.verify import verify

__version__ = "0.1.0"

__all__ = [
    "EvaluationResult",
    "Explanation",
    "InputError",
    "Inspection",
    "PlanResult",
    "Result",
    "RunError",
    "Verification",
    "demo",
    "estimate",
    "evaluate",
    "explain",
    "frontier",
    "inspect",
    "optimize",
    "policy",
    "reprice",
    "score",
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
