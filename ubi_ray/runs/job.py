"""Work on a pool of shards: starting it, timing its steps and saying how it goes."""

import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from ubi_ray.cluster.pool import Pool, ShardId
from ubi_ray.cluster.runtime import BUCKET_BYTES, open_pool
from ubi_ray.compute import progress
from ubi_ray.errors import InputError
from ubi_ray.options.parsing import is_frame
from ubi_ray.options.values import Settings
from ubi_ray.runs import display
from ubi_ray.runs.display import log
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.frames import spooled
from ubi_ray.tables.source import Source
from ubi_ray.tables.storage import Location

Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")


class Job:
    """Work on a pool, with somewhere to put passing files."""

    pool: Pool
    buckets: int

    def __init__(self, settings: Settings, work: Location, stack: ExitStack) -> None:
        self.settings, self._stack = settings, stack
        self.scratch = work / f"scratch-{time.time_ns()}"
        self.assumptions: list[str] = []
        self.notices: list[str] = []
        self.counts: dict[str, int] = {}
        self.seconds: dict[str, float] = {}
        self.note = self.scratch / "progress.json"  # where workers say how far they are
        stack.enter_context(threadpool_limits(1, "blas"))  # our matrices are too thin to gain

    def at_end(self, action: Callable[[], object]) -> None:
        """Do this however the job ends. The last asked for is done first."""
        self._stack.callback(action)

    def locate(self, path: Any) -> Location:
        return Location.of(path, self.settings.s3_endpoint)

    def source(self, table: Any, what: str) -> Source:
        """Open an input: a path, or a table in memory."""
        if is_frame(table):
            return spooled(table, f"the {what} DataFrame", self.scratch / f"given-{what}")
        location, settings = self.locate(table), self.settings
        name = "the built-in portfolio" if self.scratch.parent.holds(location) else ""
        sheet = settings.claims_sheet if what == "claims" else settings.sheet
        return Source.at(location, settings.encoding, name, sheet)

    def start(self, size: float, shared: Collection[Location]) -> None:
        """Open the pool for an input of `size` bytes, and check that it sees the `shared` files."""
        settings = self.settings
        with self.step("start", "Starting", quietly=True):
            self.pool = self._stack.enter_context(
                open_pool(settings.workers, settings.address, settings.wait, size)
            )
            for unseen in self.pool.shard_ids.map(_unseen, list(shared)):
                if unseen:
                    raise InputError(
                        f"{unseen}: a worker cannot see it, so the nodes do not share this "
                        "storage. Put the input and --out on s3://, where every node can reach "
                        "them."
                    )
        self.buckets = self.pool.shards * int(1 + size // (self.pool.shards * BUCKET_BYTES))

    def each_bucket(
        self,
        function: Callable[Concatenate[int, Arguments], Answer],
        /,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """Call a function for every bucket, in the shard that owns it."""
        answers = self.pool.shard_ids.map(_for_buckets, self.buckets, function, args, kwargs)
        return [answers[b % len(answers)][b // len(answers)] for b in range(self.buckets)]

    @contextmanager
    def step(self, name: str, title: str, quietly: bool = False) -> Iterator[None]:
        """Time a step and show its progress. A quiet one is not announced."""
        self.note = self.scratch / f"progress-{time.time_ns()}.json"
        meter, began = display.Meter(title, self.note), time.perf_counter()
        if not quietly:
            log.info(title)
        with display.shown.get()(meter), progress.heard_by(meter):
            yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)
            log.warning(text)

    def assume(self, text: str) -> None:
        if text not in self.assumptions:
            self.assumptions.append(text)

    def accept(self, findings: Findings) -> None:
        """Stop on faults, or else record the notices and counts."""
        findings.raise_faults()
        for text in sorted(findings.notices):
            self.notice(text)
        self.counts |= {what: int(n) for what, n in sorted(findings.counts.items()) if n}


@contextmanager
def passing(settings: Settings) -> Iterator[Job]:
    """A job that keeps nothing, and works in a temporary folder on this machine."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ubi-ray-"))
        yield Job(settings, Location.of(folder), stack)


def _unseen(_: ShardId, locations: list[Location]) -> str | None:
    return next((location.url for location in locations if not location.exists()), None)


def _for_buckets(
    shard_id: ShardId, buckets: int, function: Callable[..., Any], args: Any, kwargs: Any
) -> list[Any]:
    return [function(bucket, *args, **kwargs) for bucket in shard_id.share_of(buckets)]
