"""Real servers on loopback, each ended by its own process id."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds=120):
    """For something that must happen. The limit only turns a hang into a failure."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def _listens(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [process] * (process.is_running() and process.status() != "zombie")
    return found


@contextmanager
def started(command, **options):
    """A process that is ended, with all that it started, when the block is left."""
    path = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    options["env"] = {**options.get("env", os.environ), **path}
    process = psutil.Popen(list(map(str, command)), **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            for each in (*process.children(recursive=True), process):
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()


@contextmanager
def serving(command, port, **options):
    with started(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    ) as server:
        wait_until(lambda: _listens(port) or server.poll() is not None)
        assert server.poll() is None
        yield f"http://127.0.0.1:{port}"


def s3_server(**environment):
    port = free_port()
    command = [BIN / "moto_server", "-H", "127.0.0.1", "-p", port]
    return serving(command, port, env={**os.environ, **environment})


@contextmanager
def small_cluster():
    """A head with no CPUs and two nodes with one each."""
    from ray.cluster_utils import Cluster

    # A dead node is noticed in seconds, and not after Ray's usual half a minute.
    checks = {"health_check_period_ms": 1000, "health_check_timeout_ms": 5000}
    head = {"num_cpus": 0, "include_dashboard": False, "_system_config": checks}
    cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        for _ in range(2):
            cluster.add_node(num_cpus=1)
        yield cluster
    finally:
        cluster.shutdown()
