"""One run of a command: its inputs, folder, summary and checkpoint. Only a command holds it."""

import errno
import hashlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import ubi_ray
from ubi_ray.cluster.sizing import BUCKET_BYTES
from ubi_ray.errors import AlreadyFinished, InaccessibleError, InputError, RunError
from ubi_ray.options.declaration import flag
from ubi_ray.options.parsing import is_frame
from ubi_ray.options.settings import Settings, defaults_of
from ubi_ray.runs.display import log
from ubi_ray.runs.folder import FORMAT_VERSION, RunFolder
from ubi_ray.runs.input_order import InputOrder
from ubi_ray.runs.job import Job
from ubi_ray.runs.sections import Section, plain
from ubi_ray.runs.summary import Header, Input, Summary
from ubi_ray.tables import outputs, retries
from ubi_ray.tables.source import Source
from ubi_ray.tables.storage import Location, guarding_removals

_WITH_CSV = ("scores", "drivers", "plan")
# These may change between a run and its --resume, since they change no result.
_INCIDENTAL = {"out", "overwrite", "resume", "workers", "address", "wait", "config"}


@dataclass
class Saved:
    """What a resumed run needs, beside its summary."""

    finished: list[str] = field(default_factory=list)  # stages
    buckets: int = 0
    shadow_prices: list[list[float]] | None = None
    trials: dict[str, list[list[float]]] = field(default_factory=dict)  # of a simulation


class Run(Job):
    """A job whose results are published, and which can be resumed."""

    order: InputOrder

    def __init__(
        self,
        settings: Settings,
        folder: RunFolder,
        checkpoint: dict[str, Any] | None,
        stack: ExitStack,
    ) -> None:
        super().__init__(settings, folder.work, stack)
        self.folder, self.results, self._checkpoint = folder, folder.results, checkpoint
        self.saved = Saved()
        self.inputs: list[Input] = []
        self._sources: list[Source] = []
        self._sections = Summary(self._header(0))

    def _header(self, workers: int) -> Header:
        settings = self.settings
        return Header(
            FORMAT_VERSION,
            ubi_ray.__version__,
            settings.command,
            dict(settings.recorded),
            self.inputs,
            *(self.log.assumptions, self.log.notices, self.log.counts, self.log.seconds),
            workers,
        )

    @property
    def summary(self) -> Summary:
        """The header and the sections that have been recorded so far."""
        return replace(self._sections, header=self._header(self.workspace.pool.workers))

    def record(self, *sections: Section | None) -> None:
        """Add what a stage returned to the summary. None is passed over."""
        for section in filter(None, sections):
            self._sections = self._sections.plus(section)

    @property
    def resumed(self) -> bool:
        """Whether this run goes on from the checkpoint of an unfinished one."""
        return self._checkpoint is not None

    def source(self, table: Any, what: str, may_rewrite: Collection[str] = ()) -> Source:
        """Open an input and record it. Refuse one that the results would replace.

        An input may lie in those entries of `--out` that the run writes again, `may_rewrite`.
        """
        if not is_frame(table):
            location = self.locate(table)
            if location.holds(self.folder.out):
                raise InputError(
                    f"--out {self.folder.out}: lies inside the input. Put it elsewhere."
                )
            self.folder.protect([location], may_rewrite)
        source = super().source(table, what)
        stamps = repr([(file.name, file.size, file.stamp) for file in source.files]).encode()
        is_ours = is_frame(table) or self.folder.work.holds(location)
        self.inputs.append(
            Input(
                table=what,
                name=source.name if is_ours else location.url,
                files=len(source.files),
                bytes=sum(file.size for file in source.files),
                stamp=hashlib.sha256(stamps).hexdigest()[:16],
            )
        )
        self._sources.append(source)
        return source

    def begin(self, size: float) -> None:
        """Once all inputs are open: take up the checkpoint, if there is one, and start the pool."""
        if self._checkpoint:
            self._sections = Summary.from_json(self._checkpoint["summary"])
            before, self.saved = self._sections.header, Saved(**self._checkpoint["saved"])
            _check_unchanged(before, self._header(0))
            self.log.assumptions, self.log.notices = before.assumptions, before.notices
            self.log.counts, self.log.seconds = before.counts, before.seconds
            log.info("Resuming after: %s.", ", ".join(self.saved.finished) or "the start")
        inputs = [file.location for source in self._sources for file in source.files[:1]]
        self.start(size, [self.folder.work / "owner.json", *inputs], self.saved.buckets)
        self.saved.buckets = self.workspace.buckets
        self.order = InputOrder(self.folder.work / "order", self.results, size <= BUCKET_BYTES)
        if self._checkpoint:
            self.order.undo()
        self.save()

    def save(self) -> None:
        """Write the checkpoint, or raise AlreadyFinished if `--out` holds this very run."""
        if self.folder.finished:
            if _changes(Summary.from_json(self.folder.finished).header, self._header(0)):
                self.folder.check_is_free()
            raise AlreadyFinished(f"The run had already finished. Results are in {self.folder.out}")
        self.folder.save_checkpoint({"summary": self.summary.to_json(), "saved": plain(self.saved)})

    def needs(self, stage: str) -> bool:
        """Return whether a stage has yet to run. It may have finished before a resume."""
        return stage not in self.saved.finished

    def finished(self, stage: str, *sections: Section | None) -> None:
        """Record a stage's sections, and checkpoint it so that a resumed run does not repeat it."""
        self.record(*sections)
        self.saved.finished.append(stage)
        self.save()

    def publish(self) -> Summary:
        """Move the results into `--out`, with any CSV copies, and return their summary."""
        self.order.sort()
        for name in _WITH_CSV if self.settings.run.csv else ():
            if (self.results / name).exists():
                outputs.write_csv(
                    outputs.read_batches(self.results / name), self.results / f"{name}.csv"
                )
        summary = self.summary
        summary = replace(summary, header=replace(summary.header, files=self.folder.entries()))
        self.folder.publish(summary.to_json())
        return summary


def _changes(before: Header, now: Header) -> list[str]:
    """Return the inputs and the options that shape results that differ, or else the command.

    An option that an earlier release did not have is taken to have held its default.
    """
    was = defaults_of(now.command) | before.options
    names = sorted(now.options.keys() - _INCIDENTAL)
    changes = [flag(name) for name in names if was.get(name) != now.options[name]]
    changes += [each.name for each in now.inputs if each not in before.inputs]
    return changes if before.command == now.command else ["the command"]


def _check_unchanged(before: Header, now: Header) -> None:
    """Refuse to resume if the command, an input or an option that shapes results has changed."""
    if changes := _changes(before, now):
        raise InputError(
            f"--resume: {', '.join(changes)} changed since the unfinished run. "
            "Undo that, or start again without --resume."
        )


@contextmanager
def running(settings: Settings, writes: Collection[str]) -> Iterator[Run]:
    """Yield a run that may write these entries into --out.

    Bad input leaves nothing behind. Any other failure keeps the work for `--resume`.
    """
    copies = [f"{name}.csv" for name in writes if name in _WITH_CSV and settings.run.csv]
    copies += ["offers.csv"] if "plan.csv" in copies else []
    out = Location.of(settings.run.out, settings.cluster.s3_endpoint)
    folder = RunFolder(out, [*writes, *copies], settings.run.overwrite)
    retries.answered.clear()
    try:
        checkpoint = folder.claim(settings.run.resume)
        if settings.run.resume and not (checkpoint or folder.finished):
            log.info(
                "There is no unfinished run in %s, so this one starts from the beginning.", out
            )
        with guarding_removals(folder.check_lease), ExitStack() as stack:
            yield Run(settings, folder, checkpoint, stack)
    except BaseException as error:
        is_cut_off = isinstance(error, InaccessibleError) and folder.has_saved
        folder.discard() if isinstance(error, InputError) and not is_cut_off else folder.leave()
        folder.check_lease()  # since files that a later owner removed would explain any error
        if is_cut_off:
            raise RunError(f"Storage failed: {error} Then add --resume.") from error
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"{out}: the disk is full. Free some space, then add --resume."
            ) from error
        if isinstance(error, OSError):
            raise RunError(f"Storage failed: {error}. Once it is mended, add --resume.") from error
        raise
