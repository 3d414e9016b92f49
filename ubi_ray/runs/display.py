"""Show which step is running, how far it has got and how long is left.

Progress is a *share* of the step, from 0 to 1. A worker in another process reports its share
through a *note*, a small JSON file that the coordinator polls.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

from ubi_ray.tables import retries
from ubi_ray.tables.storage import Location

log = logging.getLogger("ubi_ray")
# Seconds between log lines, between redraws of the bar, and between reads or writes of a note.
_LINE_EVERY, _BAR_EVERY, _NOTE_EVERY = 10.0, 0.25, 2.0
_sending = threading.Lock()  # held while this process has a note on its way to S3
# While this is set, the thread that set it logs nothing but warnings.
hushed: ContextVar[bool] = ContextVar("hushed", default=False)
log.addFilter(lambda record: record.levelno >= logging.WARNING or not hushed.get())


@dataclass
class Meter:
    """One step's progress. Call it with the share done, which is never allowed to fall."""

    title: str
    note: Location
    share: float = 0.0
    began: float = field(default_factory=time.monotonic)
    _read_at: float = field(default_factory=time.monotonic)

    def __call__(self, share: float) -> None:
        self.share = max(self.share, share)

    def look(self) -> str:
        """Read the note if it is due, and return text that gives the share done and time left.

        Until enough is done to estimate from, the text gives only the time so far.
        """
        if time.monotonic() - self._read_at > _NOTE_EVERY:
            self._read_at = time.monotonic()
            # There may be no note, and progress is never worth failing or waiting for.
            with suppress(Exception), retries.once():
                self(self.note.read_json())
        seconds = time.monotonic() - self.began
        if self.share < 0.03:
            return f"{seconds:.0f} s so far"
        return f"{self.share:.0%} done, about {seconds / self.share - seconds:.0f} s left"


@dataclass
class Note:
    """A progress listener for a worker, which now and then writes the share done to `file`.

    The first call only starts the clock, so a short step writes nothing. A note that cannot be
    written is dropped, and the worker never waits for S3.
    """

    file: Location
    _written_at: float = 0.0

    def __call__(self, share: float) -> None:
        if time.time() - self._written_at > _NOTE_EVERY:
            if self._written_at:
                self._write(share)
            self._written_at = time.time()

    def _write(self, share: float) -> None:
        def send() -> None:
            with suppress(Exception), retries.once():
                self.file.write_json(share)
            _sending.release()

        if self.file.is_local:
            with suppress(OSError):
                self.file.write_json(share)
        elif _sending.acquire(blocking=False):
            threading.Thread(target=send, daemon=True).start()


@contextmanager
def _every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Call `action` on a background thread at this interval, for as long as the block runs."""
    over = threading.Event()

    def repeat() -> None:
        while not over.wait(seconds):
            action()

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    finally:
        over.set()


def as_lines(meter: Meter) -> AbstractContextManager[None]:
    """Return a context that logs progress as plain lines, for log files, Ray jobs and Python."""
    return _every(_LINE_EVERY, lambda: log.info("  %s: %s", meter.title, meter.look()))


@contextmanager
def as_bar(meter: Meter) -> Iterator[None]:
    """Show a progress bar on standard error while the block runs, and remove it afterwards."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    title, left = (TextColumn(f"{{task.{name}}}", markup=False) for name in _BAR_TEXTS)
    console = Console(stderr=True)
    with Progress(title, BarColumn(), left, console=console, transient=True) as bar:
        task = bar.add_task(f"  {meter.title[:40]}", total=None, left="")

        def refresh() -> None:
            text = meter.look()
            bar.update(task, total=1.0 if meter.share else None, completed=meter.share, left=text)

        with _every(_BAR_EVERY, refresh):
            yield


_BAR_TEXTS = ("description", "fields[left]")
# How progress is shown. The command line sets it to `as_bar` on a terminal.
shown: ContextVar[Callable[[Meter], AbstractContextManager[None]]] = ContextVar(
    "shown", default=as_lines
)
