"""Real processes are killed, on a cluster of several nodes whose head has no CPUs."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import ray
import xgboost
from ray import cloudpickle
from ray.experimental import internal_kv

import ubi_ray
from tests import oracle, portfolios, servers
from ubi_ray import InputError, RunError
from ubi_ray.cluster import ray_data, ray_train
from ubi_ray.cluster.actors import ActorPool
from ubi_ray.cluster.pool import Pool
from ubi_ray.tables.storage import Location

HISTORY = portfolios.history(portfolios.drivers(3000, "responsive"), 3)[0]
BUDGET = 15_000


@pytest.fixture(scope="module")
def cluster():
    with servers.small_cluster() as cluster:
        ray.init(cluster.address, log_to_driver=False)
        yield cluster
        ray.shutdown()


@pytest.fixture(scope="module")
def undisturbed(cluster, tmp_path_factory):
    return ubi_ray.reprice(HISTORY, budget=BUDGET, out=tmp_path_factory.mktemp("run"))


def assert_as_good(result, undisturbed):
    oracle.check(result, result.table("drivers"), BUDGET)
    assert result.summary["workers"] == 2
    assert result.cost == pytest.approx(undisturbed.cost, rel=max(result.gap, undisturbed.gap))
    assert ubi_ray.verify(result.out, workers=0).ok


def strike(monkeypatch, function, kill):
    """Call `kill(pid, node)` on a worker while it is answering its second call of `function`."""
    answer, seen = ActorPool._answer, []

    def watched(pool, number, pending, call):
        if number == 0 and getattr(cloudpickle.loads(call).function, "__name__", "") == function:
            seen.append(
                ray.get(pool._actors[1].__ray_call__.remote(whereabouts)) if not seen else 0
            )
            if len(seen) == 2:
                kill(*seen[0])
        return answer(pool, number, pending, call)

    def whereabouts(_):
        return os.getpid(), ray.get_runtime_context().get_node_id()

    monkeypatch.setattr(ActorPool, "_answer", watched)


@pytest.mark.parametrize("function", ["gradient", "respond"], ids=["estimation", "solve"])
def test_a_killed_actor_is_replaced(run, undisturbed, monkeypatch, caplog, function):
    strike(monkeypatch, function, lambda pid, _: os.kill(pid, signal.SIGKILL))
    assert_as_good(run("reprice", HISTORY, budget=BUDGET, workers=None), undisturbed)
    assert "worker 1 was lost" in caplog.text


def test_a_killed_coordinator_resumes(run, cluster, undisturbed, tmp_path, caplog):
    HISTORY.to_parquet(table := tmp_path / "history.parquet")
    out = tmp_path / "out"
    line = f"-m ubi_ray reprice {table} --budget {BUDGET} --address {cluster.address} --out {out}"
    with servers.started([sys.executable, *line.split()]) as coordinator:
        files = ".partial/*/checkpoint.json"
        servers.wait_until(lambda: any("shadow_prices" in f.read_text() for f in out.glob(files)))
        coordinator.kill()
    assert not (out / "summary.json").exists()
    caplog.set_level("INFO", "ubi_ray")
    resumed = run("reprice", table, budget=BUDGET, out=out, resume=True, workers=None)
    assert_as_good(resumed, undisturbed)
    assert "Resuming after: estimate" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_storage_that_workers_cannot_see_is_refused(run, cluster, tmp_path):
    # Like a laptop's own disk, this path leads to the file only in the process that opened it.
    HISTORY.to_parquet(tmp_path / "history.parquet")
    folder = os.open(tmp_path, os.O_RDONLY)
    with pytest.raises(InputError, match=r"a worker cannot see it.*s3://"):
        run("reprice", f"/proc/self/fd/{folder}/history.parquet", budget=BUDGET, workers=2)
    os.close(folder)


def test_a_lost_node_is_done_without(run, cluster, undisturbed, monkeypatch, caplog):
    def remove(_, node_id):
        (node,) = (node for node in cluster.worker_nodes if node.node_id == node_id)
        cluster.remove_node(node, allow_graceful=False)

    strike(monkeypatch, "respond", remove)
    assert_as_good(run("reprice", HISTORY, budget=BUDGET, workers=None), undisturbed)
    assert "worker 1 was lost" in caplog.text
    cluster.add_node(num_cpus=1)


def test_a_cluster_on_another_python_is_named(cluster, tmp_path):
    portfolios.drivers(9).to_csv(tmp_path / "in.csv", index=False)
    line = f"-m ubi_ray optimize in.csv --budget 9 --address {cluster.address}"
    # This record is all that a newcomer learns of how the head was started.
    key, where = b"CLUSTER_METADATA", {"namespace": b"cluster"}
    true = internal_kv._internal_kv_get(key, **where)
    other = json.dumps(json.loads(true) | {"python_version": "3.9.1"})
    internal_kv._internal_kv_put(key, other, **where)
    try:
        done = subprocess.run(
            [sys.executable, *line.split()], cwd=tmp_path, capture_output=True, text=True
        )
    finally:
        internal_kv._internal_kv_put(key, true, **where)
    assert done.returncode == 2, done.stderr
    assert "Python: 3.9.1" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(Pool, "is_small", lambda *_: False)  # so that Ray Data reads them
    for k in range(2):
        pd.DataFrame({"row": [k + 1.0], "bucket": k}).to_parquet(tmp_path / f"{k}.parquet")
    return [Location.of(tmp_path / f"{k}.parquet") for k in range(2)]


@contextmanager
def losing(cluster, sign, is_doomed):
    """Remove the doomed nodes once the file `sign` appears, and replace them after the block."""

    def remove():
        servers.wait_until(sign.exists, 600)
        for node in list(filter(is_doomed, cluster.worker_nodes)):
            cluster.remove_node(node, allow_graceful=False)

    with ThreadPoolExecutor() as threads:
        removal = threads.submit(remove)
        yield
        removal.result()
    while len(cluster.worker_nodes) < 2:
        cluster.add_node(num_cpus=1)


def test_training_starts_again_on_the_node_that_is_left(cluster, files, tmp_path, caplog):
    sign, answer = tmp_path / "node", tmp_path / "answer"

    def fit(rows, is_first):
        if not is_first:
            Location.of(sign).write(ray.get_runtime_context().get_node_id().encode())
            time.sleep(600)  # until its node is removed
        own = np.array([rows["row"].to_numpy().sum(), 1])
        answer.write_text(str(xgboost.collective.allreduce(own, xgboost.collective.Op.SUM)))

    with losing(cluster, sign, lambda node: node.node_id == sign.read_text()):
        ray_train.train(ActorPool(2, 60), files, fit, Location.of(tmp_path / "work"))
    assert answer.read_text() == "[3. 1.]"  # every row, on one worker
    assert "training lost a worker" in caplog.text


@pytest.mark.parametrize("moment", ["opening", "scoring"])
def test_scoring_gives_up_once_every_worker_is_lost(cluster, files, tmp_path, monkeypatch, moment):
    sign, opened = tmp_path / "begun", Location.arrow_filesystem.fget

    def score(_):
        sign.touch()
        time.sleep(600)  # until its node is removed

    def filesystem(location):
        sign.touch()
        servers.wait_until(lambda: not cluster.worker_nodes)
        return opened(location)

    if moment == "opening":
        monkeypatch.setattr(Location, "arrow_filesystem", property(filesystem))
    with losing(cluster, sign, lambda _: True), pytest.raises(RunError, match="no new ones in 1 s"):
        ray_data.map_by_bucket(ActorPool(2, 1), files, score, Location.of(tmp_path / "out"))
