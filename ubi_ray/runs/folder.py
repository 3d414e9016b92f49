"""Manage the folder that `--out` names (OUT), so that it never holds a mix of two runs' results.

A run writes to a *work folder* of its own under OUT/.partial. Only when it has finished does it
*publish*: it takes a lock, sets the earlier results aside and moves its own in, `summary.json`
last. A swap that is cut short is undone, by the same run if it can and otherwise by the next one.

An *entry* is a file or folder directly inside OUT, such as `plan`. A work folder holds:

    owner.json        the host and process id of the run that is using it
    checkpoint.json   what `--resume` needs
    results/          the entries that the run will publish
    replaced/         during the swap, the earlier entries that were set aside
    incoming.json     during the swap, the names of the entries that are being moved in
"""

import json
import logging
import os
import socket
import time
import uuid
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from ubi_ray.errors import InputError, RunError
from ubi_ray.tables.storage import Location, translating_storage_errors

log = logging.getLogger("ubi_ray")

SUMMARY = "summary.json"
FORMAT_VERSION = 3  # of a run: its summary, tables and checkpoint

_LOCK_WAIT = 60  # seconds to wait for another run to finish publishing
_LOCK_STALE = 3600  # seconds after which a lock taken on another host counts as abandoned


def read_versioned(file: Location, what: str, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    """Return the content of one of our JSON files, whose `format_version` is at most `newest`.

    Raise InputError if it is missing, damaged or from a later release. `what` says in that message
    what its folder should have been, such as "a model folder".
    """
    with translating_storage_errors(file):
        try:
            content = file.read_json()
            too_new = content["format_version"] > newest
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise InputError(
                f"{file.parent}: is not {what}, since it has no {file.name}."
            ) from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{file}: is damaged, or was not written by ubi-ray.") from error
    if too_new:
        raise InputError(
            f"{file}: has format {content['format_version']}. Upgrade ubi-ray to read it."
        )
    return content


def _state(work: Location) -> str:
    """Return "running", "ended" or "elsewhere" for the run that owns a work folder.

    "elsewhere" means that it is on another host, so there is no telling whether it is alive.
    """
    try:
        owner = (work / "owner.json").read_json()
        if owner["host"] != socket.gethostname():
            return "elsewhere"
        os.kill(owner["pid"], 0)  # signal 0 only tests that the process exists
    except (FileNotFoundError, ProcessLookupError):
        return "ended"
    except PermissionError:
        pass
    return "running"


def _clear(work: Location) -> None:
    """Remove a work folder, or warn that it could not be, since it may hold personal data."""
    try:
        work.remove()
    except Exception as error:
        log.warning("%s may hold personal data, and could not be removed (%s).", work, error)


def _move(source: Location, target: Location, *turns: Iterable[str]) -> None:
    """Move named entries from one folder to another.

    Each of `turns` is a group of names, which may move concurrently. One group is finished before
    the next begins.
    """
    for names in turns:
        source.each(lambda name: (source / name).move(target / name), names)


class RunFolder:
    """One run's use of OUT.

    The run calls `claim`, writes under `results`, and ends with `publish`, `leave` or `discard`.
    """

    def __init__(self, out: Location, names: Collection[str], overwrite: bool) -> None:
        """Choose a work folder, without creating it. The run may write the entries in `names`."""
        self.out, self._names, self._overwrite = out, names, overwrite
        self._partial, self._lock = out / ".partial", out / ".partial/lock"
        self.work = self._partial / uuid.uuid4().hex[:12]
        self._begun = False
        self._created = []  # OUT and its parents, as far as this run will have to create them
        while out.is_local and not out.exists():
            self._created.append(out)
            out = out.parent

    @property
    def results(self) -> Location:
        """Return the folder in which the run writes its entries until they are published."""
        return self.work / "results"

    def claim(self, resume: bool) -> dict[str, Any] | None:
        """Check that the run can write to OUT, and mark the work folder as this process's.

        With `resume`, take over the latest unfinished run's work folder and return its checkpoint.
        Return None if there is no such run, or without `resume`.
        """
        with translating_storage_errors(self.out):
            if self.out.is_file():
                raise InputError(f"--out {self.out}: is a file. Name a folder.")
            self._clear_stale_lock(resume)
            self._replaced()  # raises now if --overwrite is needed
            checkpoint = self._adopt() if resume else None
            owner = {"host": socket.gethostname(), "pid": os.getpid()}
            try:
                (self.work / "owner.json").write_json(owner)
                self._begun = True
                # Publishing needs the right to delete, so test that before the work is done.
                (self.work / "probe").write(b"")
                (self.work / "probe").remove_file()
            except NotADirectoryError as error:
                raise InputError(f"--out {self.out}: lies under a file. Name a folder.") from error
        return checkpoint

    def _others(self) -> list[Location]:
        """Return the work folders of other runs in OUT."""
        found = (self._partial / name for name in self._partial.names())
        return [work for work in found if work not in (self.work, self._lock)]

    def _adopt(self) -> dict[str, Any] | None:
        """Take over the work folder with the latest checkpoint, and return that, or None if none.

        Raise InputError if its run is still going on this host.
        """
        files = [file for work in self._others() if (file := work / "checkpoint.json").is_file()]
        saved = [(read_versioned(file, "a run"), file.parent) for file in files]
        if not saved:
            return None
        checkpoint, work = max(saved, key=lambda pair: pair[0]["saved_at"])
        if _state(work) == "running":
            raise InputError(
                f"--resume: the run in {self.out} is still going. Wait for it, or stop it."
            )
        self.work = work
        return checkpoint

    def save_checkpoint(self, content: dict[str, Any]) -> None:
        """Write `content` as the run's checkpoint, with the format version and the time."""
        stamped = {"format_version": FORMAT_VERSION, "saved_at": time.time(), **content}
        (self.work / "checkpoint.json").write_json(stamped)

    def _replaced(self) -> list[str]:
        """Return the entries in OUT that publishing would replace, with any `summary.json` first.

        They include all that the earlier run's summary lists. Raise InputError if there are any and
        --overwrite was not given.
        """
        summary, names = self.out / SUMMARY, dict.fromkeys([SUMMARY, *self._names])
        if self._overwrite and summary.is_file():
            with suppress(ValueError, KeyError, TypeError):
                listed = summary.read_json()["files"]
                names |= {name: None for name in listed if "/" not in name and name.strip(".")}
        present = self.out.present(names)
        if present and not self._overwrite:
            held = "a finished run" if SUMMARY in present else repr(present[0])
            raise InputError(
                f"{self.out}: already holds {held}. Give --overwrite, or another --out."
            )
        return present

    def protect(self, inputs: Iterable[Location], rewritten: Collection[str] = ()) -> None:
        """Raise InputError if publishing would remove one of `inputs`.

        `rewritten` names the entries that are exempt, because the run writes them out again.
        """
        doomed = [self.out / name for name in self._replaced() if name not in rewritten]
        for given in inputs:
            if any(entry.holds(given) for entry in doomed):
                raise InputError(
                    f"{given}: is an input, and --overwrite would remove it. Use another --out."
                )

    def entries(self) -> list[str]:
        """Return the sorted names of the entries that the run has written, except the summary."""
        return sorted({path.split("/")[0] for path in self.results.files()} - {SUMMARY})

    def publish(self, summary: dict[str, Any]) -> None:
        """Write the summary and swap the results into OUT, or restore OUT if that fails.

        Afterwards remove this work folder, and those that ended runs have left for `--resume`.
        """
        names = self.entries()
        (self.results / SUMMARY).write_json(summary)
        self._take_lock()
        try:
            # The summary leaves first and arrives last, since it says that a folder is whole.
            earlier = self._replaced()
            _move(self.out, self.work / "replaced", earlier[:1], earlier[1:])
            (self.work / "incoming.json").write_json(names)
            _move(self.results, self.out, names, [SUMMARY])
        except BaseException:
            self._undo(self.work)
            raise
        self._lock.remove_file()
        for work in self._others():
            if _state(work) == "ended" and (work / "checkpoint.json").exists():
                _clear(work)
        self.discard()

    def _take_lock(self) -> None:
        """Create the lock file, or raise RunError if another run holds it for too long."""
        for _ in range(_LOCK_WAIT * 5):
            try:
                with self._lock.open("xb") as file:
                    file.write(json.dumps({"work": self.work.name, "at": time.time()}).encode())
                return
            except FileExistsError:
                self._clear_stale_lock(False)
                time.sleep(0.2)
        raise RunError(
            f"{self.out}: another run is writing its results there. Retry with --resume."
        )

    def _clear_stale_lock(self, resume: bool) -> None:
        """Undo the swap of a run that ended while it held the lock, and free the lock.

        A run on another host is taken to have ended if the lock is old, or if `resume` is set.
        """
        try:
            lock = self._lock.read_json()
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return
        work = self._partial / lock["work"]
        given_up = resume or time.time() - lock["at"] > _LOCK_STALE
        if _state(work) == "ended" or (_state(work) == "elsewhere" and given_up):
            self._undo(work)

    def _undo(self, work: Location) -> None:
        """Reverse the swap of the run in `work`, unless it was completed, and free the lock."""
        incoming = work / "incoming.json"
        if not (incoming.exists() and (self.out / SUMMARY).exists()):
            _move(self.out, work / "results", incoming.read_json() if incoming.exists() else [])
            incoming.remove_file()
            earlier = {path.split("/")[0] for path in (work / "replaced").files()}
            _move(work / "replaced", self.out, sorted(earlier - {SUMMARY}), earlier & {SUMMARY})
        self._lock.remove_file()

    def leave(self) -> None:
        """Give up ownership of the work folder, but keep its content for `--resume`."""
        with suppress(Exception):  # the storage may be the very thing that failed
            (self.work / "owner.json").remove()

    def discard(self) -> None:
        """Remove the work, and any folder that we made and that is now empty."""
        if self._begun:  # otherwise nothing was written, and the storage may be unreachable
            _clear(self.work)
        with suppress(OSError):
            for folder in (self._partial, *self._created) if self.out.is_local else ():
                os.rmdir(folder.path)
