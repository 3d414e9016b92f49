"""Choose where a run happens: in this process, on a local Ray, or on an existing Ray cluster."""

import logging
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from ubi_ray.cluster.pool import Pool
from ubi_ray.compute.threads import machine_cores
from ubi_ray.errors import InputError

log = logging.getLogger("ubi_ray")

BUCKET_BYTES = 128e6  # the most unpacked input for one bucket, on average
# Without Ray, an input of at least BUCKET_BYTES is split among this many shards. The number does
# not depend on the machine's cores, so that every machine gives the same plan.
_THREADED_SHARDS = 8
# Ray is worth its start-up time only with more cores than those shards can use, and an input of
# about this size or more.
_RAY_PAYS_FROM_BYTES = 400e6

_QUIET = {
    "RAY_DATA_DISABLE_PROGRESS_BARS": "1",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    "RAY_SCHEDULER_EVENTS": "0",
}
_LOOPBACK = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "none",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # or Ray looks up this machine's outward address
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or workers reinstall their packages
}
# Ray would lower its workers' priority, so that on a busy machine they hardly ran.
_USUAL_PRIORITY = {"RAY_worker_niceness": "0"}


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
def open_pool(workers: int | None, address: str | None, wait: float, size: float) -> Iterator[Pool]:
    """Yield the pool that the options ask for, starting or joining Ray if that is needed.

    `workers` is 0 to run in this process. If it is None, an existing cluster gives a worker for
    each CPU, and otherwise a local Ray starts only for a large input on a large machine. `wait` is
    the seconds to wait for workers, and `size` is the input's size in bytes.
    """
    running, attached = _is_running(), is_attached(address)
    address = address or os.environ.get("RAY_ADDRESS")
    if workers is None and not attached:
        cpus = machine_cores()
        workers = cpus if cpus > _THREADED_SHARDS and size >= _RAY_PAYS_FROM_BYTES else 0
    if workers == 0:
        log.info("Running in this process. --workers N runs on Ray.")
        yield Pool(_THREADED_SHARDS if size >= BUCKET_BYTES else 1)
        return
    with ExitStack() as stack:
        if not running:
            stack.enter_context(_joined(str(address)) if attached else local_ray(workers or 1))
        import ray

        from ubi_ray.cluster.actors import ActorPool

        pool = ActorPool(workers or max(1, int(ray.cluster_resources().get("CPU", 0))), wait)
        stack.callback(pool.release)
        where = "the attached Ray cluster" if attached else "local Ray"
        noun = "worker" if pool.workers == 1 else "workers"
        log.info("Running on %s, with %d %s.", where, pool.workers, noun)
        yield pool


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
    with environment(_QUIET):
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


@contextmanager
def local_ray(cpus: int) -> Iterator[None]:
    """Run a private Ray with `cpus` CPUs for the block. It contacts nothing beyond loopback."""
    with environment(_USUAL_PRIORITY | dict(os.environ) | _QUIET | _LOOPBACK):
        import ray
        from ray._private import ray_constants, worker
        from ray._private.authentication import authentication_token_setup

        # Ray's access token belongs in the real home. If that is read-only, it goes in ours.
        with suppress(Exception), _muted():
            authentication_token_setup.ensure_token_if_auth_enabled()
        token = Path.home() / ".ray" / "auth_token"
        if os.path.exists(token):
            os.environ.setdefault("RAY_AUTH_TOKEN_PATH", str(token))
        with _home_without_probes() as home:
            # Ray reads its loopback setting on import, which the caller may already have done.
            outward, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
            try:
                with environment({"HOME": home}):
                    ray.init(
                        "local",
                        num_cpus=cpus,
                        num_gpus=0,
                        resources={"TPU": 0},  # or Ray may ask a metadata server about them
                        include_dashboard=False,
                        logging_level=logging.ERROR,
                        log_to_driver=False,
                    )
                yield
            finally:
                if worker._global_node:  # or Ray waits a second for its idle autoscaler to stop
                    worker._global_node.kill_monitor(check_alive=False)
                ray.shutdown()
                ray_constants.ENABLE_RAY_CLUSTER = outward


@contextmanager
def environment(values: dict[str, str]) -> Iterator[None]:
    """Set these environment variables for the block, and then restore the whole environment."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _muted() -> Iterator[None]:
    """Discard standard error for the block, since Ray's C++ code bypasses Python's logging."""
    saved = os.dup(2)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


@contextmanager
def _home_without_probes() -> Iterator[str]:
    """Yield the path of a temporary home folder for Ray's processes.

    Ray asks cloud metadata servers where it is, even with usage statistics off, unless the home
    folder holds a launcher file. Everything else is linked from the real home, so the user's AWS
    settings and Python packages keep working.
    """
    with tempfile.TemporaryDirectory(prefix="ubi-ray-home-") as folder:
        launcher_file = Path(folder, "ray_bootstrap_config.yaml")
        launcher_file.write_text("{}\n")
        with suppress(OSError):
            for entry in Path.home().iterdir():
                if entry.name not in (launcher_file.name, ".ray"):  # Ray refuses that as a link
                    Path(folder, entry.name).symlink_to(entry)
        yield folder
