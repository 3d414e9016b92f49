"""Try a request to S3 again until an outage has passed.

This is the only loop that retries. botocore's own is held to one attempt, because it counts
attempts and not seconds, shares a quota of retries that concurrent requests use up at once, and
covers neither the body of a download nor the keys of a bulk delete.
"""

import errno
import itertools
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

from ubi_ray.errors import StorageOutage, StorageRefusal

Value = TypeVar("Value")

_PATIENCE = 75.0  # seconds from a request's first failure: a minute, and a margin
_FIRST_CONTACT_PATIENCE = 2.0  # the same, for an endpoint that may simply be wrong
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0  # seconds between attempts, before jitter

_once = ContextVar("once", default=False)
_opening = ContextVar("opening", default=False)
_called_off: ContextVar[tuple[threading.Event, ...]] = ContextVar("called_off", default=())
answered: set[str | None] = set()  # the endpoints that have answered since the last run began


@contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    """Give a context variable this value inside the block."""
    before = variable.set(value)
    try:
        yield
    finally:
        variable.reset(before)


def once() -> AbstractContextManager[None]:
    """Return a context in which no request is tried again."""
    return setting(_once, True)


def opening() -> AbstractContextManager[None]:
    """Return a context for opening what a user named, where the endpoint may be a mistake.

    Inside it, an endpoint that has never answered is soon given up on.
    """
    return setting(_opening, True)


def until(called_off: threading.Event) -> AbstractContextManager[None]:
    """Return a context in which no request is tried again once this event is set."""
    return setting(_called_off, (*_called_off.get(), called_off))


def persistently(attempt: Callable[[], Value], endpoint: str | None) -> Value:
    """Return `attempt()`, calling it again after each StorageOutage until patience runs out.

    The requests inside `attempt` are each made once, so that a check and the write that depends on
    it are repeated together. If the user has set a number of attempts, that replaces the clock.
    """
    if _once.get():
        return attempt()
    pause, began, most = _FIRST_PAUSE, 0.0, None
    for count in itertools.count(1):
        tried_at = time.monotonic()
        try:
            with once():
                return attempt()
        except StorageOutage as error:
            outage = error
        if count == 1:
            began, most = tried_at, _users_attempts()
        waited = tried_at - began
        is_spent = waited >= _PATIENCE if most is None else count >= most
        is_unproven = _opening.get() and endpoint not in answered
        if is_unproven and (is_spent or time.monotonic() - began >= _FIRST_CONTACT_PATIENCE):
            why = f"S3 could not be reached ({outage.strerror}). Check --s3-endpoint"
            raise StorageRefusal(errno.EIO, why, outage.filename)
        if is_spent or any(event.is_set() for event in _called_off.get()):
            break
        time.sleep(random.uniform(pause / 2, pause))
        pause = min(2 * pause, _LONGEST_PAUSE)
    tries = f", after {count} attempts in {time.monotonic() - began:.0f} s" if count > 1 else ""
    raise StorageOutage(errno.EIO, f"{outage.strerror}{tries}", outage.filename)


def _users_attempts() -> int | None:
    """Return AWS_MAX_ATTEMPTS or the profile's `max_attempts`, or None if neither is a number."""
    import botocore.session

    with suppress(ValueError):
        return botocore.session.Session().get_config_variable("max_attempts")
    return None
