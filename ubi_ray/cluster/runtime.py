"""Choose where a run happens: in this process, on a local Ray, or on an existing Ray cluster."""

import logging
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from urllib.parse import urlsplit

from ubi_ray.cluster import sizing
from ubi_ray.cluster.local import QUIET, environment, local_ray
from ubi_ray.cluster.pool import Pool
from ubi_ray.compute.threads import machine_cores
from ubi_ray.errors import InputError

log = logging.getLogger("ubi_ray")

# Staying on loopback rests on how Ray starts, so each minor version is checked before it is added.
RAY_VERSIONS = ("2.59", "2.60", "2.61")
# Threads keep about this many cores busy. Ray is worth its start-up time only with more, and with
# an input of about this size or more.
_CORES_FOR_THREADS, _RAY_PAYS_FROM_BYTES = 8, 400e6
_CPUS_FREED_WITHIN = 2.0  # seconds, in which Ray learns that a run has just ended


def _is_running() -> bool:
    """Return whether Ray is already initialised in this process, without importing it."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def is_attached(address: str | None) -> bool:
    """Return whether there is an existing Ray to use.

    There is if Ray is already running here, or if `address` or RAY_ADDRESS names a cluster. Ray
    sets that variable inside a job.
    """
    return _is_running() or (address or os.environ.get("RAY_ADDRESS")) not in (None, "", "local")


@contextmanager
def open_pool(
    workers: int | None, address: str | None, wait: float, size: float, shards: int
) -> Iterator[Pool]:
    """Yield a pool of `shards` shards where the options ask, starting or joining Ray if need be.

    `workers` is 0 to run in this process. If it is None, an existing cluster gives a worker for
    each free CPU, and otherwise a local Ray starts only for a large input on a large machine.
    `wait` is the seconds to wait for workers, and `size` is the input's size in bytes.
    """
    running, attached = _is_running(), is_attached(address)
    address = address or os.environ.get("RAY_ADDRESS")
    if workers is None and not attached:
        pays = machine_cores() > _CORES_FOR_THREADS and size >= _RAY_PAYS_FROM_BYTES
        workers = min(machine_cores(), shards) if pays else 0
    if workers == 0:
        log.info("Running in this process. --workers N runs on Ray.")
        yield Pool(shards)
        return
    _check_ray_version()
    with ExitStack() as stack:
        if not running:
            stack.enter_context(_joined(str(address)) if attached else local_ray(workers or 1))
        from ubi_ray.cluster.actors import ActorPool
        from ubi_ray.cluster.crew import Crew

        workers = workers or min(max(_free_cpus(), 1), shards)
        where = "the attached Ray cluster" if attached else "local Ray"
        noun = "worker" if workers == 1 else "workers"
        log.info("Running on %s, with %d %s.", where, workers, noun)
        if workers > shards:
            log.info("An input of this size keeps only %d of them busy.", shards)
        crew = Crew(workers, _memory_to_reserve(size, workers), wait)
        stack.callback(crew.end)
        crew.start()
        yield ActorPool(shards, crew)


def _check_ray_version() -> None:
    """Raise InputError unless the installed Ray is one of `RAY_VERSIONS`, without importing it."""
    version = metadata.version("ray")
    if ".".join(version.split(".")[:2]) not in RAY_VERSIONS:
        raise InputError(
            f"Ray {version} is installed, but ubi-ray runs only on Ray {RAY_VERSIONS[0]} to "
            f"{RAY_VERSIONS[-1]}. Install one of those, here and on the cluster, or give "
            "--workers 0 to run without Ray."
        )


def _free_cpus() -> int:
    """Return how many of the cluster's CPUs no other job holds."""
    import ray

    deadline, cpus = time.monotonic() + _CPUS_FREED_WITHIN, ray.cluster_resources().get("CPU", 0)
    while (free := ray.available_resources().get("CPU", 0)) < cpus and time.monotonic() < deadline:
        time.sleep(0.1)
    return int(free)


def _memory_to_reserve(size: float, workers: int) -> float:
    """Return the bytes that each worker asks for: what it should need, if the cluster has that."""
    import ray

    resources = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    nodes = [(int(each.get("CPU", 0)), each.get("memory", 0)) for each in resources]
    wanted, possible = sizing.memory_wanted(size, workers), sizing.memory_possible(nodes, workers)
    if wanted > possible:
        log.warning(
            "Each worker may need %.1f GB, but there is room for %.1f. If workers are lost for "
            "lack of memory, use more or larger nodes.",
            wanted / 1e9,
            possible / 1e9,
        )
    return min(wanted, possible)


@contextmanager
def _joined(address: str) -> Iterator[None]:
    """Connect to the Ray cluster at `address` for the block, or raise InputError saying why not."""
    if address != "auto":
        try:
            parts = urlsplit(address if "://" in address else f"//{address}")
            if parts.scheme or not parts.port:
                raise ValueError("it should be the head's HOST:PORT, or auto")
            socket.create_connection((parts.hostname, parts.port), timeout=5).close()
        except (OSError, ValueError) as error:
            raise InputError(
                f"--address {address}: no Ray cluster answers there ({error})."
            ) from None
    with environment(QUIET):
        import ray

        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        except ConnectionError as error:
            raise InputError(
                f"--address {address}: could not join a Ray cluster ({error})."
            ) from None
        except RuntimeError as error:
            if "Version mismatch" not in str(error):  # Ray gives it no type of its own
                raise
            raise InputError(
                f"--address {address}: the cluster runs another version of Python or Ray. "
                f"Install the same here, or submit this as a Ray job.\n{str(error).strip()}"
            ) from None
        try:
            yield
        finally:
            ray.shutdown()
