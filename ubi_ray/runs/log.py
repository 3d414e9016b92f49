"""What a run tells its user: its progress, notices, assumptions and counts."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ubi_ray.compute import progress
from ubi_ray.runs import display
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.storage import Location


class RunLog:
    """The one place where stages report.

    Attributes:
        assumptions: What the results take for granted.
        notices: What the user should check.
        counts: How many rows or values were treated in each way.
        seconds: How long each step took.
    """

    def __init__(self, scratch: Location) -> None:
        """Start an empty log. Workers report their progress through files in `scratch`."""
        self.assumptions: list[str] = []
        self.notices: list[str] = []
        self.counts: dict[str, int] = {}
        self.seconds: dict[str, float] = {}
        self._scratch, self._progress_file = scratch, scratch / "progress.json"

    @contextmanager
    def step(self, name: str, title: str, quietly: bool = False) -> Iterator[None]:
        """Time a step under `name`, and show its progress. A quiet one is not announced."""
        self._progress_file = self._scratch / f"progress-{time.time_ns()}.json"
        meter, began = display.Meter(title, self._progress_file), time.perf_counter()
        if not quietly:
            self.say(title)
        with display.shown.get()(meter), progress.heard_by(meter):
            yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began

    @contextmanager
    def briefly(self, title: str) -> Iterator[None]:
        """Announce several steps by one title. Their progress and notices are still shown."""
        self.say(title)
        before = display.hushed.set(True)
        try:
            yield
        finally:
            display.hushed.reset(before)

    def remote_listener(self) -> display.Note:
        """Return a listener through which a worker can report the current step's progress."""
        return display.Note(self._progress_file)

    def say(self, text: str) -> None:
        """Show a line of progress, which the summary does not keep."""
        display.log.info(text)

    def notice(self, text: str) -> None:
        """Warn the user at once, and keep the warning. A repeat is passed over."""
        if text not in self.notices:
            self.notices.append(text)
            display.log.warning(text)

    def assume(self, text: str) -> None:
        """Keep an assumption, to be stated beside the results. A repeat is passed over."""
        if text not in self.assumptions:
            self.assumptions.append(text)

    def accept(self, findings: Findings) -> None:
        """Raise InputError on a table's faults, or else keep its notices and counts."""
        findings.raise_faults()
        for text in sorted(findings.notices):
            self.notice(text)
        self.counts |= {what: int(n) for what, n in sorted(findings.counts.items()) if n}
