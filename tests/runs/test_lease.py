"""One process at a time owns a work folder, whichever host it is on."""

import json
import os
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import boto3
import pytest

from tests import portfolios, servers
from ubi_ray import InputError, RunError
from ubi_ray.runs import lease, lock
from ubi_ray.runs.folder import RunFolder
from ubi_ray.stages.planning import figures
from ubi_ray.tables.storage import Location

# It saves a checkpoint, and then runs each line that it is sent and prints how that ended.
OWNER = """
import socket, sys
from ubi_ray.runs import lease
from ubi_ray.runs.folder import RunFolder
from ubi_ray.tables.storage import Location

out, endpoint, lapse, place = sys.argv[1:]
lease._RENEW_EVERY = 0.05
if place == "host":
    socket.gethostname = lambda: "another-host"
if place == "container":
    lease._process_table = lambda: "another container"
folder = RunFolder(Location.of(out, endpoint), ["plan"], False)
folder.claim(False)
(folder.results / "plan").write(b"theirs")
folder.save_checkpoint({"by": "them"})
lease._LAPSE = float(lapse)
folder._lease._renew()
print("ready", flush=True)
for line in sys.stdin:
    try:
        exec(line)
        print("done", flush=True)
    except Exception as error:
        print(error, flush=True)
"""


@pytest.fixture(scope="module")
def store():
    with servers.s3_server() as url:
        boto3.client("s3", endpoint_url=url).create_bucket(Bucket="motor")
        yield Location.of("s3://motor", url)


@pytest.fixture(params=["disk", "s3"])
def out(request, tmp_path):
    if request.param == "disk":
        return Location.of(tmp_path)
    return request.getfixturevalue("store") / tmp_path.name


@pytest.fixture(autouse=True)
def quick(monkeypatch, caplog):
    monkeypatch.setattr(lease, "_LOOK_EVERY", 0.02)
    monkeypatch.setattr(lock, "_WRITING", 0.02)
    caplog.set_level("INFO", "ubi_ray")


@contextmanager
def owner(out, place, lapse):
    command = [sys.executable, "-c", OWNER, out.url, out.endpoint, lapse, place]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with servers.started(command, **pipes) as process:
        assert process.stdout.readline() == "ready\n"
        yield process


def tell(process, line):
    print(line, file=process.stdin, flush=True)
    return process.stdout.readline().strip()


def resumed(out):
    folder = RunFolder(out, ["plan"], False)
    assert folder.claim(resume=True)["by"] == "them"
    return folder


@pytest.mark.parametrize(
    ("out", "place"), [("s3", "host"), ("disk", "container")], indirect=["out"]
)
def test_a_live_run_elsewhere_is_never_taken_over(out, place):
    with owner(out, place, lapse=60) as process:
        with pytest.raises(InputError, match="still going"):
            resumed(out)
        assert tell(process, "folder.publish({})") == "done"
    assert list(out.files()) == ["plan", "summary.json"]


def test_of_two_resumes_of_a_dead_run_one_wins(out, caplog):
    with owner(out, "host", lapse=1):
        pass
    together = threading.Barrier(2)

    def attempt(_):
        together.wait()
        try:
            return resumed(out)
        except InputError:
            return None

    with ThreadPoolExecutor() as threads:
        (winner,) = filter(None, threads.map(attempt, range(2)))
    assert "Waiting up to 1 s" in caplog.text
    winner.publish({})
    assert list(out.files()) == ["plan", "summary.json"]


def test_a_dead_process_on_this_host_needs_no_wait(tmp_path, caplog):
    with owner(out := Location.of(tmp_path), "here", lapse=60):
        pass
    resumed(out).leave()
    assert "Waiting" not in caplog.text


def test_a_run_that_lost_its_lease_changes_nothing(out):
    with owner(out, "host", lapse=1) as process:
        process.suspend()
        folder = resumed(out)
        folder.save_checkpoint({"by": "us"})
        process.resume()
        for line in ("save_checkpoint({})", "publish({})", "discard()"):
            assert "another run has taken over" in tell(process, f"folder.{line}")
    assert (folder.work / "checkpoint.json").read_json()["by"] == "us"
    assert (folder.results / "plan").exists() and not (out / "summary.json").exists()
    folder.leave()


def test_a_whole_run_stops_once_its_lease_is_lost(run, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "_TRUSTED_SHARE", 0)
    gather = figures.gather

    def overtaken(*args):
        (work,) = tmp_path.glob(".partial/*")
        (work / "owner-1.json").write_text("{}")
        with pytest.raises(RunError, match="another run has taken over"):
            Location.of(work / "results").remove()  # as a stage clears an earlier attempt's files
        return gather(*args)

    monkeypatch.setattr(figures, "gather", overtaken)
    with pytest.raises(RunError, match="another run has taken over"):
        run("optimize", portfolios.drivers(50), budget=900, out=tmp_path)
    assert list(tmp_path.glob(".partial/*/checkpoint.json"))
    assert not (tmp_path / "summary.json").exists()


def test_the_lock_lasts_as_long_as_its_holders_lease(tmp_path):
    out = Location.of(tmp_path)
    with owner(out, "host", lapse=3) as process:
        (work,) = (out / ".partial").names()
        (out / ".partial/lock").write_json({"work": work, "at": 0})  # its clock is far behind
        with pytest.raises(InputError, match="still going"):
            resumed(out)
        assert (out / ".partial/lock").exists()
        process.kill()
    folder = RunFolder(out, ["plan"], False)
    folder.claim(resume=False)
    folder.publish({})
    assert list(out.files()) == ["summary.json"]


def test_an_empty_lock_does_not_block_the_folder(out, monkeypatch):
    monkeypatch.setattr("ubi_ray.runs.folder._LOCK_WAIT", 1)
    (out / ".partial/lock").write(b"")
    folder = RunFolder(out, ["plan"], False)
    folder.claim(resume=False)
    folder.publish({})
    assert list(out.files()) == ["summary.json"]


@pytest.mark.parametrize("who", ["another host", "our own pid", "a live process"])
def test_an_earlier_releases_owner_is_understood(tmp_path, monkeypatch, who):
    monkeypatch.setattr(lease, "_LAPSE", 0.5)
    (work := tmp_path / ".partial/0123456789ab").mkdir(parents=True)
    host = "another-host" if who == "another host" else socket.gethostname()
    pid = os.getpid() if who == "our own pid" else os.getppid()
    (work / "owner.json").write_text(json.dumps({"host": host, "pid": pid}))
    (work / "checkpoint.json").write_text('{"format_version": 2, "saved_at": 0, "by": "them"}')
    if who == "a live process":
        with pytest.raises(InputError, match="still going"):
            resumed(Location.of(tmp_path))
    else:
        resumed(Location.of(tmp_path)).leave()
