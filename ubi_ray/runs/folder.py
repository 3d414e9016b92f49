"""Manage the folder that `--out` names (OUT), so that it never holds a mix of two runs' results.

A run writes to a *work folder* of its own under OUT/.partial. Only when it has finished does it
*publish*: it takes a lock, sets the earlier results aside and moves its own in, `summary.json`
last. A swap that is cut short is undone, by the same run if it can and otherwise by the next one.

An *entry* is a file or folder directly inside OUT, such as `plan`. A work folder holds:

    owner.json        the lease of the run that made it, and owner-N.json those of later owners
    checkpoint.json   what `--resume` needs
    results/          the entries that the run will publish
    replaced/         during the swap, the earlier entries that were set aside
    incoming.json     from the swap on, the names of the entries that are being moved in

An undone swap removes `incoming.json` before it frees the lock, and a clean-up removes it last. So
a work folder that has that file but not the lock is *spent*: it was published, and only its
clean-up is left to do.
"""

import logging
import os
import shlex
import time
import uuid
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from ubi_ray.errors import InputError, RunError
from ubi_ray.runs.lease import Lease, LeaseLost, is_lease
from ubi_ray.runs.lock import Lock
from ubi_ray.tables import retries
from ubi_ray.tables.storage import Location, translating_storage_errors

log = logging.getLogger("ubi_ray")

SUMMARY = "summary.json"
FORMAT_VERSION = 3  # of a run: its summary, tables and checkpoint

_CHECKPOINT, _INCOMING = "checkpoint.json", "incoming.json"
_LOCK_WAIT = 180  # seconds to wait for another run to finish publishing, perhaps through an outage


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


def _is_marker(name: str) -> bool:
    """Return whether a file in a work folder tells later runs what may be done with the folder."""
    return name == _INCOMING or is_lease(name)


def _remove(work: Location) -> None:
    """Remove a work folder, with its markers last, so that a later run can finish the removal."""
    work.remove_holding(work.remove(spare=_is_marker))


def _warn_of_leftovers(work: Location, error: Exception) -> None:
    """Say that a folder could not be removed, and how to remove it."""
    log.warning(
        "%s may hold personal data, and could not be removed (%s). Delete it with `%s %s`, or "
        "leave it to the next run with this --out.",
        *(work, error, "rm -r" if work.is_local else "aws s3 rm --recursive"),
        shlex.quote(work.url),
    )


def _discard(lease: Lease) -> None:
    """Remove the unpublished work folder of a lease that we hold, or warn that it could not be."""
    try:
        lease.check()
        (lease.work / _CHECKPOINT).remove_file()  # first, so that half a folder is never resumed
        lease.end()
        _remove(lease.work)
    except OSError as error:
        lease.release()
        _warn_of_leftovers(lease.work, error)


def _move(lease: Lease, source: Location, target: Location, *groups: Iterable[str]) -> None:
    """Move named entries from one folder to another, for as long as the lease is held.

    The names in each of `groups` may move concurrently. One group is finished before the next
    begins.
    """

    def move(name: str) -> None:
        lease.check()
        (source / name).move(target / name)

    for names in groups:
        source.each(move, names)


class RunFolder:
    """One run's use of OUT.

    The run calls `claim`, writes under `results`, and ends with `publish`, `leave` or `discard`.

    Attributes:
        finished: The summary in OUT, if `--resume` found nothing to go on with but a clean-up.
        has_saved: Whether this process has saved a checkpoint.
    """

    def __init__(self, out: Location, names: Collection[str], overwrite: bool) -> None:
        """Choose a work folder, without creating it. The run may write the entries in `names`."""
        self.out, self._names, self._overwrite = out, names, overwrite
        self._partial = out / ".partial"
        self._lock = Lock(self._partial)
        self.work = self._partial / uuid.uuid4().hex[:12]
        self.finished: dict[str, Any] | None = None
        self.has_saved = self._is_adopted = False
        self._lease: Lease | None = None
        self._created = []  # OUT and its parents, as far as this run will have to create them
        while out.is_local and not out.exists():
            self._created.append(out)
            out = out.parent

    @property
    def results(self) -> Location:
        """Return the folder in which the run writes its entries until they are published."""
        return self.work / "results"

    def claim(self, resume: bool) -> dict[str, Any] | None:
        """Check that the run can write to OUT, and take the lease on its work folder.

        With `resume`, take over the latest unfinished run's work folder and return its checkpoint.
        Return None if there is no such run, or without `resume`.
        """
        with translating_storage_errors(self.out):
            if self.out.is_file():
                raise InputError(f"--out {self.out}: is a file. Name a folder.")
            had_leftovers = False
            if self._partial.names():
                had_leftovers = self._break_lock(wait=resume) | self._tidy(resumable_too=False)
            if resume and had_leftovers and not self._overwrite and (self.out / SUMMARY).is_file():
                self.finished = read_versioned(self.out / SUMMARY, "a finished run")
            else:
                self.check_is_free()
            checkpoint = self._adopt() if resume and not self.finished else None
            try:
                self._lease = self._lease or Lease(self.work, 0)
                # Publishing needs the right to delete, so test that before the work is done.
                (self.work / "probe").write(b"")
                (self.work / "probe").remove_file()
            except NotADirectoryError as error:
                raise InputError(f"--out {self.out}: lies under a file. Name a folder.") from error
        return checkpoint

    def check_is_free(self) -> None:
        """Raise InputError if publishing would replace something, without --overwrite."""
        self._replaced()

    def check_lease(self) -> None:
        """Raise LeaseLost if another run has taken over the work folder."""
        if self._lease:
            self._lease.check()

    def _others(self) -> list[Location]:
        """Return the work folders of other runs in OUT."""
        found = (self._partial / name for name in self._partial.names())
        return [work for work in found if work not in (self.work, self._lock.file)]

    def _adopt(self) -> dict[str, Any] | None:
        """Take over the work folder with the latest checkpoint, and return that, or None if none.

        Raise InputError if its run is still going.
        """
        saved = {
            work: read_versioned(work / _CHECKPOINT, "a run")["saved_at"]
            for work in self._others()
            if work.present([_CHECKPOINT, _INCOMING]) == [_CHECKPOINT]
        }
        if not saved:
            return None
        if not (lease := Lease.take_over(max(saved, key=saved.__getitem__), wait=True)):
            raise InputError(
                f"--resume: the run in {self.out} is still going. Wait for it, or stop it."
            )
        self.work, self._lease, self._is_adopted = lease.work, lease, True
        if self._lock.holder() == self.work:  # it began to publish while we were looking
            self._undo(lease)
            self.check_is_free()
        return read_versioned(self.work / _CHECKPOINT, "a run")  # which may have moved on as well

    def save_checkpoint(self, content: dict[str, Any]) -> None:
        """Write `content` as the run's checkpoint, with the format version and the time."""
        stamped = {"format_version": FORMAT_VERSION, "saved_at": time.time(), **content}

        def attempt() -> None:
            self.check_lease()
            (self.work / _CHECKPOINT).write_json(stamped)

        retries.persistently(attempt, self.work.endpoint)
        self.has_saved = True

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
        if self.finished:  # so nothing will be published
            return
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

        Afterwards remove this work folder, and those that ended runs have left for `--resume`. Once
        the summary is in OUT the run has succeeded, so trouble with that is only a warning.
        """
        lease, names = self._lease, self.entries()
        assert lease, "the folder has not been claimed"
        lease.check()
        (self.results / SUMMARY).write_json(summary)
        self._take_lock(lease)
        try:
            # The summary leaves first and arrives last, since it says that a folder is whole.
            earlier = self._replaced()
            _move(lease, self.out, self.work / "replaced", earlier[:1], earlier[1:])
            lease.check()
            (self.work / _INCOMING).write_json(names)
            _move(lease, self.results, self.out, names)
            lease.check()
            (self.results / SUMMARY).move(self.out / SUMMARY, may_stay=True)
        except BaseException as error:
            lease.check()
            if not (isinstance(error, OSError) and self._is_swapped(self.work)):
                self._undo(lease)
                raise
        self._clean_up(lease)

    def _clean_up(self, lease: Lease) -> None:
        """Free the lock after publishing, and remove every work folder that is not in use."""
        try:
            try:
                lease.check()
                self._lock.free(self.work)
            except OSError:
                with suppress(OSError), retries.once():  # whoever frees the lock needs the markers
                    self.work.remove(spare=_is_marker)
                raise
            lease.end()
            _remove(self.work)
        except (OSError, LeaseLost) as error:
            lease.release()
            _warn_of_leftovers(self.work, error)
            return
        self._lease = None
        try:
            self._tidy(resumable_too=True)
        except OSError as error:
            log.warning("%s could not be checked for other runs' work (%s).", self._partial, error)
        self._remove_empty_folders()

    def _tidy(self, resumable_too: bool) -> bool:
        """Remove the work folders that are spent, and those of ended runs that have no checkpoint.

        With `resumable_too`, remove those that have one as well. Return whether any was found.
        """
        found = False
        for work in self._others():
            try:
                found |= self._tidy_one(work, resumable_too)
            except (OSError, LeaseLost) as error:
                found = True
                _warn_of_leftovers(work, error)
        return found

    def _tidy_one(self, work: Location, resumable_too: bool) -> bool:
        """Remove one work folder if `_tidy` should, and return whether it should."""
        if not (names := work.names()) or self._lock.holder() == work:
            return False
        # The second look rules out a swap that was undone just before the lock was read.
        if _INCOMING in names and (self.out / SUMMARY).exists() and work.present([_INCOMING]):
            _remove(work)
            return True
        if _CHECKPOINT in names and not resumable_too:
            return False
        if not (lease := Lease.take_over(work, wait=False)):
            return False
        try:  # the run may have gone further between the first look and its end
            is_resumable = not resumable_too and work.present([_CHECKPOINT])
            is_unwanted = not is_resumable and self._lock.holder() != work
        except BaseException:
            lease.release()
            raise
        _discard(lease) if is_unwanted else lease.release()
        return is_unwanted

    def _take_lock(self, lease: Lease) -> None:
        """Take the lock, or raise RunError if a run that is still going holds it for too long."""
        began = time.monotonic()
        while not self._lock.take(self.work):
            if not self._break_lock(wait=True) and time.monotonic() - began > _LOCK_WAIT:
                raise RunError(
                    f"{self.out}: another run is writing its results there. Retry with --resume."
                )
            time.sleep(0.2)
            lease.check()

    def _break_lock(self, wait: bool) -> bool:
        """Undo the swap of a run that ended while it held the lock, and return whether one had.

        With `wait`, a run of which nothing is known is watched until its lease renews or lapses.
        """
        if not ((work := self._lock.holder()) and (lease := Lease.take_over(work, wait))):
            return False
        try:
            if self._lock.holder() == work:
                self._undo(lease)
        finally:
            lease.release()
        return True

    def _is_swapped(self, work: Location) -> bool:
        """Return whether the run in `work`, which holds the lock, has its summary in OUT."""
        return (work / _INCOMING).exists() and (self.out / SUMMARY).exists()

    def _undo(self, lease: Lease) -> None:
        """Reverse the swap of a lease's work folder, unless it was completed, and free the lock."""
        work, incoming = lease.work, lease.work / _INCOMING
        if not self._is_swapped(work):
            moved = incoming.read_json() if incoming.exists() else []
            _move(lease, self.out, work / "results", moved)
            lease.check()
            incoming.remove_file()
            earlier = {path.split("/")[0] for path in (work / "replaced").files()}
            groups = sorted(earlier - {SUMMARY}), earlier & {SUMMARY}
            _move(lease, work / "replaced", self.out, *groups)
        lease.check()
        self._lock.free(work)

    def leave(self) -> None:
        """Give up the lease on the work folder, but keep its content for `--resume`."""
        if self._lease:
            self._lease.release()

    def discard(self) -> None:
        """Remove the work unless it was an earlier run's, and any empty folder that we made."""
        if self._is_adopted:
            self.leave()
        elif self._lease:  # otherwise nothing was written, and the storage may be unreachable
            _discard(self._lease)
        self._remove_empty_folders()

    def _remove_empty_folders(self) -> None:
        with suppress(OSError):
            for folder in (self._partial, *self._created) if self.out.is_local else ():
                os.rmdir(folder.path)
