"""Retry a Ray Train or Ray Data job that loses a worker, and keep those libraries quiet."""

import itertools
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ubi_ray.errors import InputError, RunError

log = logging.getLogger("ubi_ray")

_ATTEMPTS = 4  # at one stage, counting the first


def _causes(error: BaseException) -> list[BaseException]:
    """Return the underlying errors, unwrapped from Ray's. Each failed worker may have its own."""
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
    """Return whether an error says only that a process or node was lost, or could not start."""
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
    """Call `attempt(0)`, and then `attempt(1)` and so on for as long as a worker is lost.

    Any other error would only happen again, so it is raised at once. `stage` names the work in
    messages. Ray Train's own retries are not used, because they wait for ever for as many workers
    as there were at first.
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
    """Hide the logs and warnings of Ray Train and Ray Data from the user inside the block."""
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
