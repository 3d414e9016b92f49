"""Keep a fixed number of Ray actors alive for a whole run.

Each *worker* is an actor that reserves one CPU and its share of memory. A lost worker is replaced
at once by one that asks for the same. If the cluster has no room, that request stands, so that an
autoscaler adds a node. The run goes on meanwhile, with the workers that are left.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import ActorDiedError, RayError, RayTaskError, RuntimeEnvSetupError

from ubi_ray.cluster.pool import Shard
from ubi_ray.errors import InputError, RunError

log = logging.getLogger("ubi_ray")

_REPLACEMENT_WAIT = 10.0  # seconds for a new worker to start, before the others take on its work
_SLOW_START = 60.0  # seconds allowed for a worker to start, if the cluster has the CPUs for it
_LOOK_EVERY, _TELL_EVERY = 0.5, 15.0  # seconds, while waiting for workers


@ray.remote
class ShardHost:
    """The actor. It holds some shards, by number, and runs functions beside them."""

    def __init__(self) -> None:
        self._shards: dict[int, Shard] = {}

    def node(self) -> str:
        """Return the id of this actor's node."""
        return str(ray.get_runtime_context().get_node_id())

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return `function(this actor's shards, *args)`."""
        return function(self._shards, *args)


@dataclass(eq=False)
class Worker:
    """One actor, from when it is asked for. Its replacement is a new `Worker` with its number."""

    number: int
    actor: Any
    starting: Any  # a future of its node's id
    node: str | None = None  # that id, once it has started

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Queue `function(the actor's shards, *args)` behind earlier calls, and return a future."""
        return self.actor.run.remote(function, *args)


class Crew:
    """A run's `size` workers, each of which reserves `memory` bytes.

    `wait` is how many seconds to wait for the cluster to provide them.
    """

    def __init__(self, size: int, memory: float, wait: float) -> None:
        self.size, self._memory, self._wait = size, int(memory), wait
        self._workers: list[Worker] = []
        self._last_loss = 0.0

    def start(self) -> None:
        """Start every worker, or raise InputError if they do not all start in time."""
        self._workers = list(map(self._ask_for, range(self.size)))
        for waited, cpus in self._awaiting(time.monotonic()):
            if waited > self._wait + (_SLOW_START if cpus >= self.size else 0):
                raise InputError(
                    f"--workers {self.size}: {self.size - len(self._started())} of them had not "
                    f"started after {waited:.0f} s, on a cluster of {cpus:.0f} CPUs. Each needs a "
                    f"free CPU and {self._memory / 1e9:.1f} GB. Ask for another number, free some "
                    "room, or give an autoscaling cluster longer with --wait."
                )

    def ready(self) -> list[Worker]:
        """Return the workers that can work now, after a short wait for any that were just lost.

        Raise RunError if none is left, and none starts in time.
        """
        for waited, cpus in self._awaiting(self._last_loss):
            if self._started():
                if waited > _REPLACEMENT_WAIT:
                    break
            elif waited > max(self._wait, _SLOW_START if cpus else 0):
                raise RunError(
                    f"The cluster lost its workers and got no new ones in {self._wait:.0f} s. "
                    "Retry with --resume, and perhaps a longer --wait."
                )
        return self._started()

    def ready_by_node(self) -> dict[str | None, list[Worker]]:
        """Return the workers that are `ready`, in order, under the id of their node."""
        nodes: dict[str | None, list[Worker]] = {}
        for worker in self.ready():
            nodes.setdefault(worker.node, []).append(worker)
        return nodes

    def replace(self, workers: Iterable[Worker]) -> None:
        """End these workers, if they are still alive, and ask for new ones."""
        for worker in workers:
            ray.kill(worker.actor)
            self._workers[worker.number] = self._ask_for(worker.number)
            self._last_loss = time.monotonic()

    def replace_the_lost(self) -> None:
        """Replace every worker that has died, as all on a lost node have. None may be busy."""
        calls = {worker: worker.actor.node.remote() for worker in self._started()}
        self.replace(each for each, answer in self.outcomes(calls) if isinstance(answer, RayError))

    def outcomes(self, futures: Mapping[Worker, Any]) -> Iterator[tuple[Worker, Any]]:
        """Yield each worker with its future's result, or its RayError, as soon as that is known."""
        waiting = {future: worker for worker, future in futures.items()}
        while waiting:
            (future,), _ = ray.wait(list(waiting))
            try:
                outcome = ray.get(future)
            except RayError as error:
                outcome = error
            yield waiting.pop(future), outcome

    def end(self) -> None:
        """End every worker, and withdraw the requests for any that have not started."""
        for worker in self._workers:
            ray.kill(worker.actor)
        self._workers = []

    def _ask_for(self, number: int) -> Worker:
        actor = ShardHost.options(num_cpus=1, memory=self._memory).remote()  # type: ignore[attr-defined]
        return Worker(number, actor, actor.node.remote())

    def _started(self) -> list[Worker]:
        return [worker for worker in self._workers if worker.node]

    def _awaiting(self, since: float) -> Iterator[tuple[float, float]]:
        """Yield the seconds `since` and the cluster's CPUs, until every worker has started."""
        told, timeout = time.monotonic(), 0.0
        while missing := self._note_arrivals(timeout):
            cpus, timeout = ray.cluster_resources().get("CPU", 0), _LOOK_EVERY
            yield time.monotonic() - since, cpus
            if time.monotonic() - told > _TELL_EVERY:
                told = time.monotonic()
                log.info("Waiting for %d workers; the cluster has %.0f CPUs", missing, cpus)

    def _note_arrivals(self, timeout: float) -> int:
        """Give the missing workers `timeout` seconds to start, and return how many have not."""
        missing = {worker.starting: worker for worker in self._workers if not worker.node}
        arrived = missing and ray.wait(list(missing), num_returns=len(missing), timeout=timeout)[0]
        for worker, outcome in self.outcomes({missing[future]: future for future in arrived}):
            if not isinstance(outcome, RayError):
                worker.node = outcome
            elif _cannot_start(outcome):
                raise RunError(f"A worker could not start. Is ubi-ray on every node?\n{outcome}")
            else:  # it was lost as it started
                self._workers[worker.number] = self._ask_for(worker.number)
        return self.size - len(self._started())


def _cannot_start(error: RayError) -> bool:
    """Return whether an actor's failure to start would only happen again."""
    if isinstance(error, ActorDiedError):
        return bool(error.actor_init_failed)
    return isinstance(error, RuntimeEnvSetupError | RayTaskError)


def cause_of(error: BaseException) -> BaseException:
    """Return the error that was raised in a worker, unwrapped from Ray's, or else `error`."""
    while isinstance(error, RayTaskError):
        error = error.cause
    return error


def is_for_the_user(error: BaseException) -> bool:
    """Return whether a worker's error explains itself, so that its traceback would be noise."""
    return isinstance(error, InputError | RunError | OSError)
