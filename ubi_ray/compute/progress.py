"""Progress reporting through a context variable, so that the maths needs no display code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[float], None]
_listener: ContextVar[Listener] = ContextVar("listener", default=lambda share: None)


def reached(share: float) -> None:
    """Report that about this share of the current work, from 0 to 1, is done."""
    _listener.get()(min(max(share, 0.0), 1.0))


@contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    """Send the progress reported inside the `with` block to `listener`, in place of any other."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def portion(start: float, end: float) -> Iterator[None]:
    """Report the `with` block's progress as the range `start` to `end` of the enclosing work."""
    outer = _listener.get()
    with heard_by(lambda share: outer(start + share * (end - start))):
        yield
    outer(end)
