"""One run of a command: its folder, its pool, its progress and its summary."""

import errno
import hashlib
import json
import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

import ubi_ray
from ubi_ray.cluster.pool import Pool, Seat
from ubi_ray.cluster.runtime import open_pool
from ubi_ray.errors import InputError, RunError
from ubi_ray.options.settings import Settings, flag
from ubi_ray.tables import results
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.run_folder import FORMAT_VERSION, RunFolder
from ubi_ray.tables.source import Source
from ubi_ray.tables.storage import Location

log = logging.getLogger("ubi_ray")

Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")

_BUCKET_BYTES = 128e6
_HEARTBEAT = 10.0
_WITH_CSV = ("scores", "drivers", "plan")
# These may change between a run and its --resume, since they change no result.
_INCIDENTAL = {"out", "overwrite", "resume", "workers", "address", "wait", "config"}


class Job:
    """Work on a pool, with somewhere to put passing files."""

    pool: Pool
    buckets: int

    def __init__(self, settings: Settings, work: Location, stack: ExitStack) -> None:
        self.settings, self._stack = settings, stack
        self.scratch = work / f"scratch-{time.time_ns()}"
        self.summary: dict[str, Any] = {
            "assumptions": [],
            "notices": [],
            "counts": {},
            "seconds": {},
        }
        self.progress = ""  # shown while a step is slow
        stack.enter_context(threadpool_limits(1, "blas"))  # our matrices are too thin to gain

    def locate(self, path: Any) -> Location:
        return Location.of(path, self.settings.s3_endpoint)

    def start(self, size: float, shared: Collection[Location]) -> None:
        """Open the pool for an input of `size` bytes, and check that it sees the `shared` files."""
        settings = self.settings
        with self.step("start"):
            self.pool = self._stack.enter_context(
                open_pool(settings.workers, settings.address, settings.wait, size)
            )
            for unseen in self.pool.seats.ask(_unseen, list(shared)):
                if unseen:
                    raise InputError(
                        f"{unseen}: a worker cannot see it, so the nodes do not share this storage. "
                        "Put the input and --out on s3://, where every node can reach them."
                    )
        self.summary["workers"] = self.pool.workers
        self.buckets = self.pool.shards * int(1 + size // (self.pool.shards * _BUCKET_BYTES))

    def each_bucket(
        self,
        function: Callable[Concatenate[int, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Call a function for every bucket, in the shard that owns it."""
        answers = self.pool.seats.ask(_for_buckets, self.buckets, function, args, kwargs)
        return [answers[b % len(answers)][b // len(answers)] for b in range(self.buckets)]

    @contextmanager
    def step(self, name: str, title: str = "") -> Iterator[None]:
        """Time a step, and say now and then that it is still going."""
        began, over = time.perf_counter(), threading.Event()

        def beat() -> None:
            while not over.wait(_HEARTBEAT):
                log.info("  %s, %.0f s %s", name, time.perf_counter() - began, self.progress)

        if title:
            log.info(title)
        self.progress = ""
        threading.Thread(target=beat, daemon=True).start()
        try:
            yield
        finally:
            over.set()
        seconds = self.summary["seconds"]
        seconds[name] = seconds.get(name, 0.0) + time.perf_counter() - began

    def notice(self, text: str) -> None:
        if text not in self.summary["notices"]:
            self.summary["notices"].append(text)
            log.warning(text)

    def assume(self, text: str) -> None:
        if text not in self.summary["assumptions"]:
            self.summary["assumptions"].append(text)

    def accept(self, findings: Findings) -> None:
        """Stop on faults, or else record the notices and counts."""
        findings.raise_faults()
        for text in sorted(findings.notices):
            self.notice(text)
        self.summary["counts"] |= {what: int(n) for what, n in sorted(findings.counts.items()) if n}


def _unseen(_: Seat, locations: list[Location]) -> str | None:
    return next((location.url for location in locations if not location.exists()), None)


def _for_buckets(
    seat: Seat, buckets: int, function: Callable[..., Any], args: Any, kwargs: Any
) -> list[Any]:
    return [function(bucket, *args, **kwargs) for bucket in seat.share_of(buckets)]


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
