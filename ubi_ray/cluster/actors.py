"""A pool whose shards are held by Ray actors, and which survives their loss.

Each shard has a *home* worker. While that one is missing, another holds the shard, and it moves
back when the home's replacement starts. A shard is never copied. Every call that changes the
shards is kept in a *journal*, and the new holder rebuilds the shard by replaying it.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import ray
from ray import cloudpickle
from ray.exceptions import RayError, RayTaskError

from ubi_ray.cluster.crew import Crew, Worker, cause_of, is_for_the_user
from ubi_ray.cluster.pool import Call, Pool, Shard, ShardId
from ubi_ray.errors import RunError

log = logging.getLogger("ubi_ray")

MOST_ATTEMPTS = 8  # at one step, after which the step itself is the likely cause of the losses


class ActorPool(Pool):
    """A pool of `shards` shards, on the workers of a `crew` that has started."""

    def __init__(self, shards: int, crew: Crew) -> None:
        super().__init__(shards)
        self.crew, self.workers = crew, crew.size
        self._holders: dict[int, Worker] = {}  # by shard
        self._journal: list[Any] = []  # the pickled calls, in Ray's object store

    def run(self, call: Call, changes: bool) -> list[Any]:
        """Return each shard's result of `call`, and add it to the journal if it `changes` them."""
        packed, answers = ray.put(cloudpickle.dumps(call)), dict[int, Any]()
        for _ in range(MOST_ATTEMPTS):
            shares = self._deal([number for number in range(self.shards) if number not in answers])
            futures = {each: self._submit(each, own, packed) for each, own in shares.items()}
            failures = {}
            for worker, outcome in self.crew.outcomes(futures):
                if isinstance(outcome, RayTaskError):
                    failures[worker.number] = outcome
                elif isinstance(outcome, RayError):
                    log.warning("worker %d was lost. Rebuilding its shards.", worker.number)
                    self.crew.replace([worker])
                    loss = outcome
                else:
                    answers.update(zip(shares[worker], cloudpickle.loads(outcome), strict=True))
            if failures:
                cause = cause_of(first := failures[min(failures)])
                raise (cause if is_for_the_user(cause) else first) from None
            if len(answers) == self.shards:
                self._journal += [packed] if changes else []
                return [answers[number] for number in range(self.shards)]
            self.crew.replace_the_lost()
        raise RunError(
            f"Workers died {MOST_ATTEMPTS} times in one step, perhaps out of memory: {loss}"
        )

    def start_afresh(self, shards: int) -> None:
        """Drop every shard and the journal, and go on with this many shards on the same workers."""
        for number, worker in self._holders.items():
            worker.submit(_forget, number)
        self.shards, self._holders, self._journal = shards, {}, []

    def on_each_node(self, function: Callable[[], object]) -> None:
        """Call `function` here, and in one worker of each other node, unless that is lost."""
        nodes = self.crew.ready_by_node()
        nodes.pop(ray.get_runtime_context().get_node_id(), None)
        futures = {first: first.submit(lambda _: function()) for first, *_ in nodes.values()}
        function()
        for _, outcome in self.crew.outcomes(futures):
            if isinstance(outcome, RayTaskError):
                raise outcome

    def _deal(self, numbers: list[int]) -> dict[Worker, list[int]]:
        """Return the workers that should now hold these shards, each with its share of them."""
        ready = {worker.number: worker for worker in self.crew.ready()}
        loads, shares = Counter(self._holders.values()), defaultdict(list)
        for number in numbers:
            worker = ready.get(number % self.workers) or self._holders.get(number)
            if worker is None or ready.get(worker.number) is not worker:
                worker = min(ready.values(), key=loads.__getitem__)
                loads[worker] += 1
            shares[worker].append(number)
        return shares

    def _submit(self, worker: Worker, numbers: list[int], packed: Any) -> Any:
        """Move these shards to `worker` if need be, and return a future of their answers."""
        incoming = [number for number in numbers if self._holders.get(number) is not worker]
        for number in incoming:
            if former := self._holders.get(number):
                former.submit(_forget, number)
            self._holders[number] = worker
        new_ids = [ShardId(number, self.shards) for number in incoming]
        return worker.submit(_run, numbers, packed, new_ids, *(self._journal if incoming else ()))


def _run(
    held: dict[int, Shard], numbers: list[int], packed: bytes, new: list[ShardId], *journal: bytes
) -> bytes:
    """Build the `new` shards from the `journal`, and run a call on the shards with these `numbers`.

    The call and the answers travel as pickles, since Ray would hand over read-only arrays.
    """
    held.update((shard_id.number, Shard(shard_id)) for shard_id in new)
    for earlier in map(cloudpickle.loads, journal):
        for shard_id in new:
            held[shard_id.number].run(earlier)
    call = cloudpickle.loads(packed)
    return bytes(cloudpickle.dumps([held[number].run(call) for number in numbers]))


def _forget(held: dict[int, Shard], number: int) -> None:
    held.pop(number, None)
