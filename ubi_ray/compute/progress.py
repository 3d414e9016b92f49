"""How long work says how far it is, without knowing who listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[float], None]
_listener: ContextVar[Listener] = ContextVar("listener", default=lambda share: None)


def reached(share: float) -> None:
    """Say that about this share of the work in hand is done."""
    _listener.get()(min(max(share, 0.0), 1.0))


@contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def portion(start: float, end: float) -> Iterator[None]:
    """The work inside is this stretch of the work around it."""
    outer = _listener.get()
    with heard_by(lambda share: outer(start + share * (end - start))):
        yield
    outer(end)
