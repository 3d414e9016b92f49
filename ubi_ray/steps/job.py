"""Work on a pool of shards: starting it, timing its steps and saying how it goes."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from ubi_ray.cluster.pool import Pool, Seat
from ubi_ray.cluster.runtime import open_pool
from ubi_ray.errors import InputError
from ubi_ray.options.settings import Settings
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.storage import Location

log = logging.getLogger("ubi_ray")

Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")

_BUCKET_BYTES = 128e6
_HEARTBEAT = 10.0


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
                        f"{unseen}: a worker cannot see it, so the nodes do not share this "
                        "storage. Put the input and --out on s3://, where every node can reach "
                        "them."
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
