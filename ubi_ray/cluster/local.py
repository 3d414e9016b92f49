"""Start a private Ray on this machine, which contacts nothing beyond loopback."""

import ipaddress
import logging
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

log = logging.getLogger("ubi_ray")

QUIET = {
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


@contextmanager
def local_ray(cpus: int) -> Iterator[None]:
    """Run a private Ray with `cpus` CPUs for the block."""
    settings = _USUAL_PRIORITY | _access_token() | dict(os.environ) | QUIET | _LOOPBACK
    with environment(settings), _home_without_probes() as home:
        import ray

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
            if not ipaddress.ip_address(address := ray.util.get_node_ip_address()).is_loopback:
                log.warning(
                    "Ray was imported before this run, so it listens on %s. To keep it on "
                    "loopback, set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 before importing it.",
                    address,
                )
            yield
        finally:
            ray.shutdown()


def _access_token() -> dict[str, str]:
    """Return the environment variable that gives Ray its access token, unless the user set one.

    Ray would make a token in the temporary home, and remember it after that is gone. So one is made
    in the real home, as Ray itself would do. If that is read-only, it is kept only in memory.
    """
    if os.environ.keys() & {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"}:
        return {}
    file = Path.home() / ".ray" / "auth_token"
    with suppress(OSError):
        file.parent.mkdir(mode=0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=file.parent) as draft:  # readable only by us
            print(_new_token(), end="", file=draft, flush=True)
            os.link(draft.name, file)  # which fails if there is a token already
    if os.path.exists(file):
        return {"RAY_AUTH_TOKEN_PATH": str(file)}
    return {"RAY_AUTH_TOKEN": _new_token()}


@cache
def _new_token() -> str:
    """Return a random token, which is the same for the whole of this process."""
    return secrets.token_hex(32)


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
