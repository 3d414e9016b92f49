"""Real servers on loopback, each ended by its own process id."""

import http.client
import os
import re
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import boto3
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


class Request(NamedTuple):
    method: str
    key: str  # empty for a listing or a bulk delete
    sent: int  # bytes
    received: int
    began: float
    ended: float


# What `before` may return to reset the connection: at once, after the server has done as it was
# asked, or halfway through the body of its answer.
RESET, LOSE_ANSWER, CUT_BODY = "reset", "lose the answer", "cut the body"


def s3_error(status, code):
    """An answer for `before` to give."""
    return status, {}, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()


def failing_deletes(endpoint, body, keys, code):
    """Delete all that a bulk delete names but `keys`, and return the answer that lists those."""
    named = re.findall("<Key>(.*?)</Key>", body.decode())
    if not (failed := [key for key in named if re.fullmatch(keys, key)]):
        return None
    if others := [{"Key": key} for key in named if key not in failed]:
        client = boto3.Session().client("s3", endpoint_url=endpoint)
        client.delete_objects(Bucket="motor", Delete={"Objects": others})
    errors = "".join(f"<Error><Key>{key}</Key><Code>{code}</Code></Error>" for key in failed)
    return 200, {}, f"<DeleteResult>{errors}</DeleteResult>".encode()


@contextmanager
def relaying(endpoint, before=lambda *_: None, port=0):
    """A proxy of the S3 server at `endpoint`, and the list of the requests that it has served.

    `before(method, key, query, body)` may wait, answer in the server's place, or ask for a reset.
    After the block, connections are refused until another proxy is given the same `port`.
    """
    served, closed = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True  # which would add a delay of its own

        def relay(self):
            began, body = (
                time.monotonic(),
                self.rfile.read(int(self.headers["Content-Length"] or 0)),
            )
            path, _, query = self.path.partition("?")
            key = path.lstrip("/").partition("/")[2]
            fate = RESET if closed.is_set() else before(self.command, key, query, body)
            if fate in (RESET, LOSE_ANSWER):
                if fate == LOSE_ANSWER:
                    self.ask(body)
                return self.reset()
            status, headers, answer = fate if fate and fate != CUT_BODY else self.ask(body)
            headers, answer = (
                {"Content-Length": len(answer)} | headers,
                answer * (self.command != "HEAD"),
            )
            served.append(
                Request(self.command, key, len(body), len(answer), began, time.monotonic())
            )
            self.send_response_only(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            if fate == CUT_BODY:
                self.wfile.write(answer[: len(answer) // 2])
                return self.reset()
            self.wfile.write(answer)

        def reset(self):
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close_connection = True
            self.connection.close()

        def ask(self, body):
            with closing(http.client.HTTPConnection(endpoint.removeprefix("http://"))) as server:
                server.request(self.command, self.path, body, dict(self.headers))
                reply = server.getresponse()
                return reply.status, dict(reply.headers), reply.read()

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    class Proxy(ThreadingHTTPServer):
        request_queue_size = 128

    with Proxy(("127.0.0.1", port), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}", served
        finally:
            closed.set()
            proxy.shutdown()


@contextmanager
def denying(endpoint, methods, keys):
    """The S3 server at `endpoint`, as seen by a user who may not use `methods` on some `keys`."""
    denial = "<Error><Key>{}</Key><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"

    def refusal(method, key, query, body):
        if key and method in methods and re.fullmatch(keys, key):
            return 403, {}, denial.format(key).encode()
        if query.startswith("delete") and "DELETE" in methods:
            named = re.findall("<Key>(.*?)</Key>", body.decode())
            # S3 answers a bulk delete with 200, and lists the keys that it refused.
            if errors := "".join(denial.format(k) for k in named if re.fullmatch(keys, k)):
                return 200, {}, f"<DeleteResult>{errors}</DeleteResult>".encode()
        return None

    with relaying(endpoint, refusal) as (url, _):
        yield url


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
