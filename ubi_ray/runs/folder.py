"""The folder that `--out` names, and how a run gets its results into it without harming it.

A run works in a folder of its own under OUT/.partial, so two runs never mix their parts. Only when
it has finished does it take a lock and swap its results in, `summary.json` last. The earlier
results are set aside until then. A swap that is cut short is undone, by the same run if it can and
otherwise by the next one.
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
FORMAT_VERSION = 2  # of a run: its summary, tables and checkpoint

_LOCK_WAIT, _LOCK_STALE = 60, 3600  # seconds


def read_versioned(file: Location, what: str, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    """One of our JSON files, refused if it is missing, damaged or from a later release."""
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
    """Whether the run that owns a work folder is "running", "ended" or "elsewhere"."""
    try:
        owner = (work / "owner.json").read_json()
        if owner["host"] != socket.gethostname():
            return "elsewhere"
        os.kill(owner["pid"], 0)
    except (FileNotFoundError, ProcessLookupError):
        return "ended"
    except PermissionError:
        pass
    return "running"


def _clear(work: Location) -> None:
    """Remove a work folder. Failing to changes no result, but must be known."""
    try:
        work.remove()
    except Exception as error:
        log.warning("%s may hold personal data, and could not be removed (%s).", work, error)


def _move(source: Location, target: Location, *turns: Iterable[str]) -> None:
    """Move entries from one folder to another. Those of one turn may go at the same time."""
    for names in turns:
        source.each(lambda name: (source / name).move(target / name), names)


class RunFolder:
    def __init__(self, out: Location, names: Collection[str], overwrite: bool) -> None:
        """`names` are the entries that this run may write."""
        self.out, self._names, self._overwrite = out, names, overwrite
        self._partial, self._lock = out / ".partial", out / ".partial/lock"
        self.work = self._partial / uuid.uuid4().hex[:12]
        self._begun = False
        self._created = []
        while out.is_local and not out.exists():
            self._created.append(out)
            out = out.parent

    @property
    def results(self) -> Location:
        return self.work / "results"

    def claim(self, resume: bool) -> dict[str, Any] | None:
        """Begin. With `resume`, take over the latest unfinished run and return its checkpoint."""
        with translating_storage_errors(self.out):
            if self.out.is_file():
                raise InputError(f"--out {self.out}: is a file. Name a folder.")
            self._clear_stale_lock(resume)
            self._replaced()
            checkpoint = self._adopt() if resume else None
            owner = {"host": socket.gethostname(), "pid": os.getpid()}
            try:
                (self.work / "owner.json").write_json(owner)
                self._begun = True
                # Publishing deletes, so learn now, and not after the work, if we may not.
                (self.work / "probe").write(b"")
                (self.work / "probe").remove_file()
            except NotADirectoryError as error:
                raise InputError(f"--out {self.out}: lies under a file. Name a folder.") from error
        return checkpoint

    def _others(self) -> list[Location]:
        found = (self._partial / name for name in self._partial.names())
        return [work for work in found if work not in (self.work, self._lock)]

    def _adopt(self) -> dict[str, Any] | None:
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
        stamped = {"format_version": FORMAT_VERSION, "saved_at": time.time(), **content}
        (self.work / "checkpoint.json").write_json(stamped)

    def _replaced(self) -> list[str]:
        """The entries that publishing would replace, `summary.json` first."""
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
        """Refuse to replace an input, unless it is an entry that the run writes out again."""
        doomed = [self.out / name for name in self._replaced() if name not in rewritten]
        for given in inputs:
            if any(entry.holds(given) for entry in doomed):
                raise InputError(
                    f"{given}: is an input, and --overwrite would remove it. Use another --out."
                )

    def entries(self) -> list[str]:
        """What the run has written."""
        return sorted({path.split("/")[0] for path in self.results.files()} - {SUMMARY})

    def publish(self, summary: dict[str, Any]) -> None:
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
        try:
            lock = self._lock.read_json()
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return
        work = self._partial / lock["work"]
        given_up = resume or time.time() - lock["at"] > _LOCK_STALE
        if _state(work) == "ended" or (_state(work) == "elsewhere" and given_up):
            self._undo(work)

    def _undo(self, work: Location) -> None:
        """Put OUT back as it was before the run in `work` began to swap, unless that finished."""
        incoming = work / "incoming.json"
        if not (incoming.exists() and (self.out / SUMMARY).exists()):
            _move(self.out, work / "results", incoming.read_json() if incoming.exists() else [])
            incoming.remove_file()
            earlier = {path.split("/")[0] for path in (work / "replaced").files()}
            _move(work / "replaced", self.out, sorted(earlier - {SUMMARY}), earlier & {SUMMARY})
        self._lock.remove_file()

    def leave(self) -> None:
        """Keep the work for `--resume`."""
        with suppress(Exception):  # the storage may be the very thing that failed
            (self.work / "owner.json").remove()

    def discard(self) -> None:
        """Remove the work, and any folder that we made and that is now empty."""
        if self._begun:  # or the storage may be out of reach, and there is nothing to warn of
            _clear(self.work)
        with suppress(OSError):
            for folder in (self._partial, *self._created) if self.out.is_local else ():
                os.rmdir(folder.path)
