"""Telling a lost worker from an error, inside Ray Train and Ray Data."""

import itertools
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ubi_ray.errors import InputError, RunError

log = logging.getLogger("ubi_ray")

_ATTEMPTS = 4


def _causes(error: BaseException) -> list[BaseException]:
    """What went wrong, out of the layers in which Ray wraps it."""
    from ray.exceptions import RayTaskError
    from ray.train import ControllerError, WorkerGroupError

    if isinstance(error, RayTaskError):
        return _causes(error.cause)
    if isinstance(error, ControllerError):
        return _causes(error.controller_failure)
    if isinstance(error, WorkerGroupError) and error.worker_failures:
        return [cause for each in error.worker_failures.values() for cause in _causes(each)]
    return [error]


def _is_loss(cause: BaseException) -> bool:
    """Whether an error says only that some process has gone."""
    from ray import exceptions as core
    from ray.train.v2._internal import exceptions as training
    from ray.train.v2.api.exceptions import PreemptionError
    from xgboost.core import XGBoostError

    if isinstance(cause, XGBoostError):  # a survivor may notice a lost peer before Ray does
        return "/collective/" in str(cause)
    return isinstance(
        cause,
        core.RayActorError
        | core.WorkerCrashedError
        | core.NodeDiedError
        | core.LocalRayletDiedError
        | core.ObjectLostError
        | core.OutOfMemoryError
        | training.WorkerHealthCheckFailedError
        | training.WorkerHealthCheckTimeoutError
        | training.WorkerGroupStartupFailedError
        | training.WorkerGroupStartupTimeoutError
        | PreemptionError,
    )


def retry_on_worker_loss(stage: str, attempt: Callable[[int], object]) -> None:
    """Start a stage again when it loses a worker. Any other error would only happen again.

    Ray Train's own retries wait for ever for as many workers as there were at first.
    """
    from ray.exceptions import RayError
    from ray.train import TrainingFailedError

    for number in range(_ATTEMPTS):
        try:
            attempt(number)
            return
        except (TrainingFailedError, RayError) as error:
            causes = _causes(error)
            for cause in itertools.filterfalse(_is_loss, causes):
                if isinstance(cause, (InputError, RunError, OSError)):
                    raise cause from None
                raise RunError(f"{stage} failed: {type(cause).__name__}: {cause}") from error
            if number + 1 == _ATTEMPTS:
                raise RunError(f"{stage} lost a worker {_ATTEMPTS} times: {causes[0]}") from error
            log.warning("%s lost a worker, and starts again.", stage)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep those libraries' logs and warnings from the user."""
    import ray.train  # which sets up its loggers, and Ray Data's  # noqa: F401

    loggers = [logging.getLogger(name) for name in ("ray.data", "ray.train")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"ray\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
