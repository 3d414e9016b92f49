"""A pool whose shards are Ray actors, one for each worker.

Every call that changes the shards is kept in a *journal*. When an actor is lost, a new one takes
its place and replays the journal.
"""

import logging
import time
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import ActorDiedError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ubi_ray.cluster.pool import Call, Pool, Shard, ShardId
from ubi_ray.errors import InputError, RunError

log = logging.getLogger("ubi_ray")

_MOST_LOSSES = 8  # of one shard during one call, after which the call itself is the likely cause
_REPLACEMENT_WAIT = 10.0  # seconds that a new actor waits for a CPU before it may share one
_SLOW_START = 60.0  # seconds allowed for an actor that has its CPU to start
_SAME_LOSS = 1.0  # seconds, within which the actors of one node are all reported dead


def await_cpus(wait: float) -> int:
    """Return how many CPUs the cluster has once it has any, waiting up to `wait` seconds."""
    began = time.monotonic()
    while (cpus := int(ray.cluster_resources().get("CPU", 0))) < 1:
        _check_timeout(began, wait)
        time.sleep(1)
    return cpus


def _check_timeout(began: float, wait: float) -> None:
    """Raise RunError if over `wait` seconds have passed since `began`, a `time.monotonic` value."""
    if time.monotonic() - began > wait:
        raise RunError(
            f"The cluster lost its workers and got no new ones in {wait:.0f} s. "
            "Retry with --resume, and perhaps a longer --wait."
        )


@ray.remote
class ShardActor(Shard):
    """A shard in a Ray worker process of its own."""

    def run_packed(self, call: bytes) -> Any:
        """Run a pickled `Call` and return its result."""
        return self.run(cloudpickle.loads(call))

    def ready(self) -> None:
        """Do nothing, so that the caller can wait on this to learn that the actor has started."""


class ActorPool(Pool):
    """A pool of `workers` shards on Ray, which survives the loss of actors.

    The actors start at the first call. `wait` is how many seconds to wait for the cluster's CPUs.
    """

    def __init__(self, workers: int, wait: float) -> None:
        super().__init__(workers)
        self.workers, self.wait = workers, wait
        self._actors: list[Any] = []
        self._journal: list[bytes] = []  # the calls that changed the shards, in order
        self._has_started = False

    def run(self, call: Call, changes: bool) -> list[Any]:
        """Return each shard's result of `call`, and add it to the journal if it `changes` them."""
        if not self._actors:
            self._start()
        packed = cloudpickle.dumps(call)  # once, however many actors there are
        pending = [[actor.run_packed.remote(packed)] for actor in self._actors]
        answers = [self._answer(number, pending, packed) for number in range(self.workers)]
        if changes:
            self._journal.append(packed)
        return answers

    def release(self) -> None:
        """Kill the actors and forget the journal. The next call starts fresh shards."""
        for actor in self._actors:
            ray.kill(actor)
        self._actors, self._journal = [], []

    def usable_workers(self) -> int:
        """Return how many workers the cluster has CPUs for, after waiting for at least one."""
        return min(await_cpus(self.wait), self.workers)

    def _actor(self, number: int, **placement: Any) -> Any:
        """Return a new actor for shard `number`, with one CPU unless `placement` overrides that."""
        placement = {"num_cpus": 1, **placement}
        return ShardActor.options(**placement).remote(ShardId(number, self.workers))  # type: ignore[attr-defined]

    def _start(self) -> None:
        """Start an actor for each shard, and wait for them.

        The first time, raise InputError if they do not all start in time. On a restart after
        `release`, replace any that are late, so that they can share CPUs.
        """
        self._actors = [self._actor(number) for number in range(self.workers)]
        pending = [actor.ready.remote() for actor in self._actors]
        if self._has_started:  # so any CPU that is missing now was lost, and we do without
            late = ray.wait(pending, num_returns=len(pending), timeout=_REPLACEMENT_WAIT)[1]
            self._replace(list(map(pending.index, late)))
            return
        self._has_started, began = True, time.monotonic()
        told = began
        while pending := ray.wait(pending, num_returns=len(pending), timeout=0.5)[1]:
            waited, cpus = time.monotonic() - began, ray.cluster_resources().get("CPU", 0)
            # An actor that has its CPU may still be slow to start, which is no reason to give up.
            if waited > self.wait + (0 if cpus < self.workers else _SLOW_START):
                self.release()
                raise InputError(
                    f"--workers {self.workers}: {len(pending)} of them had not started after "
                    f"{waited:.0f} s, on a cluster of {cpus:.0f} CPUs. Ask for fewer, free some, "
                    "or give an autoscaling cluster longer with --wait."
                )
            if time.monotonic() - told > 15:
                told = time.monotonic()
                log.info("Waiting for %d workers; the cluster has %.0f CPUs", len(pending), cpus)

    def _answer(self, number: int, pending: list[list[Any]], call: bytes) -> Any:
        """Return shard `number`'s result of the pickled `call`, rebuilding the shard if it is lost.

        `pending` holds each shard's outstanding Ray futures. The last is for `call`, and any before
        it replay the journal.
        """
        for _ in range(_MOST_LOSSES):
            try:
                return ray.get(pending[number])[-1]
            except RayTaskError as error:
                if isinstance(error.cause, (InputError, RunError, OSError)):
                    raise error.cause from None
                raise
            except RayError as error:
                if isinstance(error, ActorDiedError) and error.actor_init_failed:
                    raise RunError(
                        f"A worker could not start. Is ubi-ray on every node?\n{error}"
                    ) from None
                last = error
                self._rebuild([number, *_lost_after(number, pending)], pending, call)
        raise RunError(
            f"Worker {number} died {_MOST_LOSSES} times in one step, perhaps out of memory: {last}"
        )

    def _rebuild(self, lost: list[int], pending: list[list[Any]], call: bytes) -> None:
        """Replace the `lost` shards' actors, and queue the journal and then `call` on each."""
        for number in lost:
            log.warning("worker %d was lost. Replacing it and reloading its shard.", number)
        self._replace(lost)
        for number in lost:
            run = self._actors[number].run_packed
            pending[number] = [run.remote(each) for each in (*self._journal, call)]

    def _renew(self, number: int, **placement: Any) -> Any:
        """Replace one shard's actor with an empty one, and return a future for its being ready."""
        ray.kill(self._actors[number])
        self._actors[number] = self._actor(number, **placement)
        return self._actors[number].ready.remote()

    def _replace(self, numbers: list[int]) -> None:
        """Give these shards new actors and wait for them, or have them share CPUs if none is free.

        Raise RunError if they cannot be started in time.
        """
        began, ready = time.monotonic(), {self._renew(number): number for number in numbers}
        late = list(ready)
        while late and (
            late := ray.wait(late, num_returns=len(late), timeout=_REPLACEMENT_WAIT)[1]
        ):
            nodes = [n["NodeID"] for n in ray.nodes() if n["Alive"] and n["Resources"].get("CPU")]
            if nodes and ray.available_resources().get("CPU", 0) < 1:
                # No CPU is free, so share some: slower, but the run ends.
                for number in (ready[each] for each in late):
                    home = NodeAffinitySchedulingStrategy(nodes[number % len(nodes)], soft=True)
                    self._renew(number, num_cpus=0, scheduling_strategy=home)
                return
            _check_timeout(began, max(self.wait, _SLOW_START) if nodes else self.wait)


def _lost_after(number: int, pending: list[list[Any]]) -> list[int]:
    """Return the shards after `number` whose actors have died too, as when a whole node is lost."""
    later = {pending[other][-1]: other for other in range(number + 1, len(pending))}
    lost = []
    for answer in later and ray.wait(list(later), num_returns=len(later), timeout=_SAME_LOSS)[0]:
        try:
            ray.get(answer)
        except RayTaskError:
            pass  # the call's own error, which is raised in its turn
        except RayError:
            lost.append(later[answer])
    return sorted(lost)
