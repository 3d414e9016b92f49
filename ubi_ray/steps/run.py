"""One run of a command: its inputs, its folder and its checkpoint."""

import errno
import hashlib
import json
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import ubi_ray
from ubi_ray.errors import InputError, RunError
from ubi_ray.options.settings import Settings, flag
from ubi_ray.steps.job import Job, log
from ubi_ray.tables import results
from ubi_ray.tables.run_folder import FORMAT_VERSION, RunFolder
from ubi_ray.tables.source import Source
from ubi_ray.tables.storage import Location

_WITH_CSV = ("scores", "drivers", "plan")
# These may change between a run and its --resume, since they change no result.
_INCIDENTAL = {"out", "overwrite", "resume", "workers", "address", "wait", "config"}


class Run(Job):
    """A job whose results are published, and which can be resumed."""

    def __init__(
        self,
        settings: Settings,
        folder: RunFolder,
        checkpoint: dict[str, Any] | None,
        stack: ExitStack,
    ) -> None:
        super().__init__(settings, folder.work, stack)
        self.folder, self.results, self._checkpoint = folder, folder.results, checkpoint
        self.saved: dict[str, Any] = {
            "finished": []
        }  # what a resumed run needs, beside the summary
        self._sources: list[Source] = []
        options = {k: "DataFrame" if hasattr(v, "iloc") else v for k, v in settings.values.items()}
        self.summary = {
            "format_version": FORMAT_VERSION,
            "version": ubi_ray.__version__,
            "command": settings.command,
            "options": json.loads(json.dumps(options)),
            "inputs": [],
            **self.summary,
        }

    @property
    def resumed(self) -> bool:
        return self._checkpoint is not None

    def source(self, table: Any, what: str, may_rewrite: Collection[str] = ()) -> Source:
        """Open an input: a path or a DataFrame."""
        if hasattr(table, "iloc"):
            source = Source.spooled(table, f"the {what} DataFrame", self.scratch / f"given-{what}")
        else:
            location = self.locate(table)
            if location.holds(self.folder.out):
                raise InputError(
                    f"--out {self.folder.out}: lies inside the input. Put it elsewhere."
                )
            self.folder.protect([location], may_rewrite)
            name = "the built-in portfolio" if self.folder.work.holds(location) else ""
            source = Source.at(location, self.settings.encoding, name)
        stamps = repr([(file.name, file.size, file.stamp) for file in source.files]).encode()
        self.summary["inputs"].append(
            {
                "table": what,
                "name": source.name if hasattr(table, "iloc") else name or location.url,
                "files": len(source.files),
                "bytes": sum(file.size for file in source.files),
                "stamp": hashlib.sha256(stamps).hexdigest()[:16],
            }
        )
        self._sources.append(source)
        return source

    def begin(self, size: float) -> None:
        """Once all inputs are open: take up the checkpoint, if there is one, and start the pool."""
        if self._checkpoint:
            _check_unchanged(self._checkpoint["summary"], self.summary)
            self.summary, self.saved = self._checkpoint["summary"], self._checkpoint["saved"]
            log.info("Resuming after: %s.", ", ".join(self.saved["finished"]) or "the start")
        inputs = [file.location for source in self._sources for file in source.files[:1]]
        self.start(size, [self.folder.work / "owner.json", *inputs])
        self.buckets = self.saved.setdefault("buckets", self.buckets)
        self.save()

    def save(self) -> None:
        self.folder.save_checkpoint({"summary": self.summary, "saved": self.saved})

    def needs(self, stage: str) -> bool:
        return stage not in self.saved["finished"]

    def finished(self, stage: str) -> None:
        self.saved["finished"].append(stage)
        self.save()

    def publish(self) -> dict[str, Any]:
        for name in _WITH_CSV if self.settings.csv else ():
            if (self.results / name).exists():
                results.write_csv(
                    results.read_batches(self.results / name), self.results / f"{name}.csv"
                )
        self.folder.publish(self.summary)
        return self.summary


def _check_unchanged(before: dict[str, Any], now: dict[str, Any]) -> None:
    names = (before["options"].keys() & now["options"].keys()) - _INCIDENTAL
    changes = [
        flag(name) for name in sorted(names) if before["options"][name] != now["options"][name]
    ]
    changes += [each["name"] for each in now["inputs"] if each not in before["inputs"]]
    if changes or before["command"] != now["command"]:
        raise InputError(
            f"--resume: {', '.join(changes) or 'the command'} changed since the unfinished run. "
            "Undo that, or start again without --resume."
        )


@contextmanager
def running(settings: Settings, writes: Collection[str]) -> Iterator[Run]:
    """A run that may write these entries into --out. Bad input leaves nothing behind."""
    copies = [f"{name}.csv" for name in writes if name in _WITH_CSV and settings.csv]
    out = Location.of(settings.out, settings.s3_endpoint)
    folder, checkpoint = RunFolder(out, [*writes, *copies], settings.overwrite), None
    try:
        checkpoint = folder.claim(settings.resume)
        if settings.resume and not checkpoint:
            log.info(
                "There is no unfinished run in %s, so this one starts from the beginning.", out
            )
        with ExitStack() as stack:
            yield Run(settings, folder, checkpoint, stack)
    except BaseException as error:
        worth_keeping = checkpoint or not isinstance(error, InputError)
        folder.leave() if worth_keeping else folder.discard()
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"{out}: the disk is full. Free some space, then add --resume."
            ) from error
        if isinstance(error, OSError) or type(error).__module__.startswith("botocore"):
            raise RunError(f"Storage failed: {error}. Once it is mended, add --resume.") from error
        raise
