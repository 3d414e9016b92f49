"""The pool as Ray actors. A lost actor is replaced, and rebuilt by repeating its calls."""

import logging
import time
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import ActorDiedError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ubi_ray.cluster.pool import Call, Pool, Seat, Shard
from ubi_ray.errors import InputError, RunError

log = logging.getLogger("ubi_ray")

_MOST_LOSSES = 8  # of one shard during one call, after which the call itself is the likely cause
_REPLACEMENT_WAIT = 10.0


@ray.remote
class ShardActor(Shard):
    def run_packed(self, call: bytes) -> Any:
        return self.run(cloudpickle.loads(call))

    def ready(self) -> None:
        pass


class ActorPool(Pool):
    def __init__(self, workers: int, wait: float) -> None:
        super().__init__()
        self.workers, self._wait = workers, wait
        self._actors: list[Any] = []
        self._journal: list[bytes] = []  # the calls that changed the shards, in order
        self._has_started = False

    def run(self, call: Call, changes: bool) -> list[Any]:
        if not self._actors:
            self._start()
        packed = cloudpickle.dumps(call)  # once, however many actors there are
        pending = [actor.run_packed.remote(packed) for actor in self._actors]
        answers = [self._answer(number, each, packed) for number, each in enumerate(pending)]
        if changes:
            self._journal.append(packed)
        return answers

    def release(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        self._actors, self._journal = [], []

    def usable_workers(self) -> int:
        began = time.monotonic()
        while (cpus := int(ray.cluster_resources().get("CPU", 0))) < 1:
            self._check_patience(began)
            time.sleep(1)
        return min(cpus, self.workers)

    def _check_patience(self, began: float) -> None:
        if time.monotonic() - began > max(self._wait, 60):
            raise RunError("The cluster lost its workers and got no new ones. Retry with --resume.")

    def _actor(self, number: int, **placement: Any) -> Any:
        placement = {"num_cpus": 1, **placement}
        return ShardActor.options(**placement).remote(Seat(number, self.workers))  # type: ignore[attr-defined]

    def _start(self) -> None:
        self._actors = [self._actor(number) for number in range(self.workers)]
        pending = [actor.ready.remote() for actor in self._actors]
        if self._has_started:  # so any CPU that is missing now was lost, and we do without
            late = ray.wait(pending, num_returns=len(pending), timeout=_REPLACEMENT_WAIT)[1]
            for number in map(pending.index, late):
                self._replace(number)
            return
        self._has_started, began = True, time.monotonic()
        told = began
        while pending := ray.wait(pending, num_returns=len(pending), timeout=0.5)[1]:
            waited, cpus = time.monotonic() - began, ray.cluster_resources().get("CPU", 0)
            # An actor that has its CPU may still be slow to start, which is no reason to give up.
            if waited > self._wait + (0 if cpus < self.workers else 60):
                self.release()
                raise InputError(
                    f"--workers {self.workers}: {len(pending)} of them had not started after "
                    f"{waited:.0f} s, on a cluster of {cpus:.0f} CPUs. Ask for fewer, free some, "
                    "or give an autoscaling cluster longer with --wait."
                )
            if time.monotonic() - told > 15:
                told = time.monotonic()
                log.info("Waiting for %d workers; the cluster has %.0f CPUs", len(pending), cpus)

    def _answer(self, number: int, pending: Any, call: bytes) -> Any:
        replay: list[Any] = []
        for _ in range(_MOST_LOSSES):
            try:
                return ray.get([*replay, pending])[-1] if replay else ray.get(pending)
            except RayTaskError as error:
                if isinstance(error.cause, (InputError, RunError, OSError)):
                    raise error.cause from None
                raise
            except RayError as error:
                if isinstance(error, ActorDiedError) and error.actor_init_failed:
                    raise RunError(
                        f"A worker could not start. Is ubi-ray on every node?\n{error}"
                    ) from None
                log.warning("worker %d was lost. Replacing it and reloading its shard.", number)
                actor, last = self._replace(number), error
                *replay, pending = [actor.run_packed.remote(c) for c in (*self._journal, call)]
        raise RunError(
            f"Worker {number} died {_MOST_LOSSES} times in one step, perhaps out of memory: {last}"
        )

    def _replace(self, number: int) -> Any:
        ray.kill(self._actors[number])
        began = time.monotonic()
        actor = self._actors[number] = self._actor(number)
        while not ray.wait([actor.ready.remote()], timeout=_REPLACEMENT_WAIT)[0]:
            nodes = [n["NodeID"] for n in ray.nodes() if n["Alive"] and n["Resources"].get("CPU")]
            if nodes and ray.available_resources().get("CPU", 0) < 1:
                # No CPU is free, so share one: slower, but the run ends.
                ray.kill(actor)
                home = NodeAffinitySchedulingStrategy(nodes[number % len(nodes)], soft=True)
                actor = self._actors[number] = self._actor(
                    number, num_cpus=0, scheduling_strategy=home
                )
                break
            self._check_patience(began)
        return actor
