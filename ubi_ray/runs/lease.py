"""The lease by which one process at a time owns a work folder.

Owners take numbered *turns*. Each creates a file that must not exist yet, `owner.json` for the
first turn and then `owner-1.json` and so on, and the latest turn holds the lease. So of two
processes that want the same turn, only one gets it, and no owner ever writes over another's file.

The owner *renews* the lease by rewriting its file. The lease has *lapsed* once another process has
watched that file stay the same for long enough, by its own clock. No two clocks are compared.
"""

import json
import logging
import os
import re
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ubi_ray.errors import RunError
from ubi_ray.tables import retries
from ubi_ray.tables.storage import Location

log = logging.getLogger("ubi_ray")

_RENEW_EVERY = 10.0  # seconds
_LAPSE = 120.0  # seconds without a renewal, which is longer than any outage that a run rides out
_TRUSTED_SHARE = 1 / 8  # of that time, during which an owner need not ask whether it still is one
_LOOK_EVERY = 1.0  # seconds between looks at another's lease

_FILE = re.compile(r"owner(?:-([1-9]\d*))?\.json")
_held: set[str] = set()  # the tokens of the leases that this process is renewing


class LeaseLost(RunError):
    """Another process has taken over the work folder, so this one must leave it alone."""


def is_lease(name: str) -> bool:
    """Return whether a file of this name, directly inside a work folder, is a turn at its lease."""
    return bool(_FILE.fullmatch(name))


def _file(work: Location, turn: int) -> Location:
    return work / (f"owner-{turn}.json" if turn else "owner.json")


def _latest_turn(work: Location) -> int:
    """Return the number of the latest turn at a work folder, or -1 if there is none."""
    found = filter(None, map(_FILE.fullmatch, work.names()))
    return max((int(match[1] or 0) for match in found), default=-1)


def _process_table() -> str:
    """Return a name that two processes share only if a process id means the same to both.

    A host's name is not enough, since containers may share it.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:  # as on macOS, which has no containers of its own
        return f"{uuid.getnode():x}"


def _birth(pid: int) -> str | None:
    """Return when a process started, "dead" if it has ended, or None if the system does not say."""
    try:
        os.kill(pid, 0)  # signal 0 only tests that the process exists
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except ProcessLookupError:
        return "dead"
    except OSError:
        return None
    return "dead" if fields[0] == "Z" else fields[19]


class _Turn(NamedTuple):
    """One turn at a lease, with its file's content when that was read, or None if it had none."""

    number: int
    content: bytes | None

    @classmethod
    def of(cls, work: Location, number: int) -> "_Turn":
        with suppress(FileNotFoundError):
            return cls(number, _file(work, number).read() if number >= 0 else None)
        return cls(number, None)

    @property
    def owner(self) -> dict[str, Any]:
        """What the file says of its owner, which is nothing if it is empty or damaged."""
        with suppress(ValueError):
            if isinstance(owner := json.loads(self.content or b""), dict):
                return owner
        return {}

    @property
    def state(self) -> Literal["running", "ended", "unknown"]:
        """Whether the owner is at work, as far as can be told without waiting for a renewal."""
        owner = self.owner
        if self.content is None or owner.get("released"):
            return "ended"
        if owner.get("host") != socket.gethostname() or not isinstance(owner.get("pid"), int):
            return "unknown"
        birth, is_us = _birth(owner["pid"]), owner["pid"] == os.getpid()
        if "token" not in owner:  # an earlier release, which recorded no more and never renews
            return "ended" if birth == "dead" or is_us else "running"
        if owner.get("process_table") != _process_table():
            return "unknown"
        if is_us:
            return "running" if owner["token"] in _held else "ended"
        is_another = birth and owner.get("birth") and birth != owner["birth"]
        return "ended" if birth == "dead" or is_another else "unknown"


def _outlast(work: Location, turn: _Turn) -> _Turn | None:
    """Watch a turn, and return it once it has lapsed or ended. Return None if the lease goes on."""
    lapse = turn.owner.get("lapse", _LAPSE)
    log.info(
        "%s belongs to a run on %s. Waiting up to %.0f s to see whether that is still going.",
        *(work, turn.owner.get("host", "another host"), lapse),
    )
    began, is_due = time.monotonic(), False
    while not is_due:
        time.sleep(_LOOK_EVERY)
        is_due, now = time.monotonic() - began >= lapse, _Turn.of(work, turn.number)
        if now.content is not None and now.state == "ended":
            return now
        if now != turn:
            return None
    return turn


class Lease:
    """This process's turn at a work folder, which a background thread renews until it is ended."""

    def __init__(self, work: Location, turn: int) -> None:
        """Take this turn, or raise FileExistsError if another process has."""
        self.work, self._turn, self._token = work, turn, uuid.uuid4().hex
        self._renewals, self._is_lost = 0, False
        self._ended, self._writing = threading.Event(), threading.Lock()
        self._renewed_at = time.monotonic(), time.time()
        _held.add(self._token)
        try:
            with _file(work, turn).open("xb") as file:
                file.write(self._content())
        except BaseException:
            _held.discard(self._token)
            raise
        threading.Thread(target=self._keep, daemon=True).start()

    @classmethod
    def take_over(cls, work: Location, wait: bool) -> "Lease | None":
        """Return the lease on another run's work folder, or None if that run may still be going.

        With `wait`, an owner of which nothing is known is watched until it renews or lapses.
        """
        last = _Turn.of(work, _latest_turn(work))
        state = last.state
        if state == "unknown" and wait and (outlasted := _outlast(work, last)):
            last, state = outlasted, "ended"
        if state != "ended" or (last.number >= 0 and last.content is None):
            return None
        try:
            lease = cls(work, last.number + 1)
        except FileExistsError:
            return None
        try:
            # The owner writes and then looks, and so do we, so at least one sees the other.
            if _Turn.of(work, last.number) == last:
                return lease
        except BaseException:
            lease.release()
            raise
        lease.end()
        _file(work, lease._turn).remove_file()
        return None

    def _content(self, **more: object) -> bytes:
        owner = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "birth": _birth(os.getpid()),
            "process_table": _process_table(),
            "token": self._token,
            "lapse": _LAPSE,
            "renewals": self._renewals,
        }
        return json.dumps(owner | more).encode()

    @property
    def _is_fresh(self) -> bool:
        """Whether the lease was renewed so lately that no other process can have taken it."""
        return _since(self._renewed_at) < _LAPSE * _TRUSTED_SHARE

    def _keep(self) -> None:
        while not self._is_lost and not self._ended.wait(_RENEW_EVERY):
            with suppress(OSError), retries.once():  # the next renewal is the retry
                self._renew()

    def _renew(self, **more: object) -> None:
        """Rewrite our file, with `more` in it, unless the lease proves to be lost."""
        with self._writing:
            if self._is_lost or (self._ended.is_set() and not more):
                return
            began = time.monotonic(), time.time()
            # Writing first would bring back a folder that a later owner has finished with.
            if not self._is_fresh and _latest_turn(self.work) != self._turn:
                self._is_lost = True
                return
            self._renewals += 1
            _file(self.work, self._turn).write(self._content(**more))
            self._is_lost = _latest_turn(self.work) != self._turn or _since(began) >= _LAPSE
            self._renewed_at = began

    def check(self) -> None:
        """Raise LeaseLost if another process has taken over. Call it before each change."""
        if not self._is_fresh:
            retries.persistently(self._renew, self.work.endpoint)
        if self._is_lost:
            raise LeaseLost(
                f"{self.work}: another run has taken over this work or removed it, so this one "
                "has stopped. Let that run finish."
            )

    def end(self) -> None:
        """Stop renewing the lease, so that its file can be removed."""
        with self._writing:
            self._ended.set()
        _held.discard(self._token)

    def release(self) -> None:
        """End the lease and say so in its file, so that the next owner need not wait."""
        self.end()
        with suppress(OSError), retries.once():  # the storage may be the very thing that failed
            self._renew(released=True)


def _since(moment: tuple[float, float]) -> float:
    """Return the seconds since a moment on the steady and the wall clock, whichever says more.

    The steady clock stops while a machine sleeps, and the wall clock can be set back.
    """
    return max(time.monotonic() - moment[0], time.time() - moment[1])
