"""Real processes are killed, on a cluster of several nodes whose head has no CPUs."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import pandas as pd
import psutil
import pytest
import ray
import xgboost
from ray.experimental import internal_kv

import ubi_ray
from tests import oracle, portfolios, servers
from ubi_ray import InputError, RunError
from ubi_ray.cluster import collective, crew
from ubi_ray.cluster.actors import ActorPool
from ubi_ray.cluster.runtime import open_pool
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
def undisturbed(tmp_path_factory):
    return ubi_ray.reprice(HISTORY, budget=BUDGET, workers=0, out=tmp_path_factory.mktemp("run"))


@pytest.fixture
def pool(cluster, monkeypatch):
    """Four shards on the two nodes, which does not wait for a lost one. That is replaced after."""
    monkeypatch.setattr(crew, "_REPLACEMENT_WAIT", 0)
    with open_pool(2, None, 1, 1e9, 4) as pool:
        yield pool
    while len(cluster.worker_nodes) < 2:
        cluster.add_node(num_cpus=1)


def whereabouts(pool):
    """Return the process and the node of each shard."""
    return pool.shard_ids.map(lambda _: (os.getpid(), ray.get_runtime_context().get_node_id()))


def remove(cluster, node_id):
    (node,) = (node for node in cluster.worker_nodes if node.node_id == node_id)
    cluster.remove_node(node, allow_graceful=False)


def assert_same_offers(result, expected):
    assert result.summary["workers"] == 2
    pd.testing.assert_frame_equal(result.table("plan"), expected.table("plan"), check_exact=True)


def strike(monkeypatch, kills):
    """For each package in `kills`, call its `kill(pid, node)` before the third call into it."""
    run, calls = ActorPool.run, dict.fromkeys(kills, 0)

    def watched(pool, call, changes):
        for package, kill in kills.items():
            if getattr(call.function, "__module__", "").startswith(f"ubi_ray.{package}"):
                calls[package] += 1
                if calls[package] == 3:
                    kill(*whereabouts(pool)[1])
        return run(pool, call, changes)

    monkeypatch.setattr(ActorPool, "run", watched)


def test_a_lost_actor_and_a_lost_node_change_no_offer(
    run, cluster, undisturbed, monkeypatch, caplog
):
    def replace_node(_, node_id):
        remove(cluster, node_id)
        cluster.add_node(num_cpus=1)

    kills = {"response": lambda pid, _: os.kill(pid, signal.SIGKILL), "pricing": replace_node}
    strike(monkeypatch, kills)
    assert_same_offers(run("reprice", HISTORY, budget=BUDGET, workers=2), undisturbed)
    assert caplog.text.count("worker 1 was lost") == 2


def test_a_lost_node_s_shards_move_to_the_others_and_then_to_its_replacement(cluster, pool):
    logs = pool.shard_ids.map_and_keep(lambda shard_id: [shard_id.number])
    (_, kept), (_, lost), *_ = whereabouts(pool)
    remove(cluster, lost)
    logs.update(list.append, "without")
    assert {node for _, node in whereabouts(pool)} == {kept}
    new = cluster.add_node(num_cpus=1).node_id
    servers.wait_until(lambda: [node for _, node in whereabouts(pool)] == [kept, new] * 2)
    logs.update(list.append, "with")
    assert logs.map(list) == [[number, "without", "with"] for number in range(4)]
    # These are what an autoscaler sees of a worker that is waiting for a node.
    asked = pool.shard_ids.map(lambda _: ray.get_runtime_context().get_assigned_resources())
    assert all(each["CPU"] == 1 and each["memory"] > 1e9 for each in asked)


def test_the_run_gives_up_once_every_worker_is_lost(cluster, pool):
    for node in {node for _, node in whereabouts(pool)}:
        remove(cluster, node)
    with pytest.raises(RunError, match="no new ones in 1 s"):
        whereabouts(pool)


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
    oracle.check(resumed, resumed.table("drivers"), BUDGET)
    assert resumed.summary["workers"] == 2
    assert resumed.cost == pytest.approx(undisturbed.cost, rel=max(resumed.gap, undisturbed.gap))
    assert ubi_ray.verify(resumed.out, workers=0).ok
    assert "Resuming after: estimate" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_storage_that_workers_cannot_see_is_refused(run, cluster, tmp_path):
    # Like a laptop's own disk, this path leads to the file only in the process that opened it.
    HISTORY.to_parquet(tmp_path / "history.parquet")
    folder = os.open(tmp_path, os.O_RDONLY)
    with pytest.raises(InputError, match=r"a worker cannot see it.*s3://"):
        run("reprice", f"/proc/self/fd/{folder}/history.parquet", budget=BUDGET, workers=2)
    os.close(folder)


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
def files(tmp_path):
    """Four files of three rows, each of which notes the Ray task that reads it."""

    class Watched(Location):
        def read(self):
            (tmp_path / f"{self.name}.task").write_text(ray.get_runtime_context().get_task_name())
            return super().read()

    for k in range(4):
        pd.DataFrame({"row": np.arange(3.0) + 3 * k}).to_parquet(tmp_path / str(k))
    return [Watched.of(tmp_path / str(k)) for k in range(4)]


def test_training_rows_arrive_through_ray_data_in_the_pool_s_workers(pool, files, tmp_path):
    def fit(tables, _):
        rows = [table["row"].to_pylist() for table in tables]
        everyone = xgboost.collective.allreduce(np.array([np.sum(rows)]), xgboost.collective.Op.SUM)
        found = [os.getpid(), ray.get_runtime_context().get_node_id(), rows, everyone[0]]
        (tmp_path / f"{os.getpid()}.json").write_text(json.dumps(found))

    collective.train(pool, files, fit)
    found = [json.loads(file.read_text()) for file in tmp_path.glob("*.json")]
    assert {(pid, node) for pid, node, *_ in found} == set(whereabouts(pool))
    assert len({node for _, node, *_ in found}) == 2
    assert all(rows and everyone == sum(range(12)) for *_, rows, everyone in found)
    assert sorted(found[0][2] + found[1][2]) == np.arange(12).reshape(4, 3).tolist()
    assert {file.read_text() for file in tmp_path.glob("*.task")} == {"MapBatches(read)"}


def test_training_starts_again_on_the_node_that_is_left(cluster, pool, files, tmp_path, caplog):
    sign, answer, pool.crew._wait = tmp_path / "node", tmp_path / "answer", 60

    def fit(tables, is_first):
        own = np.array([sum(table["row"].to_numpy().sum() for table in tables), 1])
        if not is_first:
            Location.of(sign).write(ray.get_runtime_context().get_node_id().encode())
            time.sleep(600)  # until its node is removed
        answer.write_text(str(xgboost.collective.allreduce(own, xgboost.collective.Op.SUM)))

    with ThreadPoolExecutor() as threads:
        threads.submit(
            lambda: servers.wait_until(sign.exists) and remove(cluster, sign.read_text())
        )
        collective.train(pool, files, fit)
    assert answer.read_text() == "[66.  1.]"  # every row, on one worker
    assert "training lost a worker" in caplog.text


def test_an_error_in_training_is_shown_and_not_tried_again(pool, files, caplog):
    def fit(_, is_first):
        if not is_first:
            raise ZeroDivisionError("the true cause")
        xgboost.collective.allreduce(np.ones(1), xgboost.collective.Op.SUM)  # so this fails too

    with pytest.raises(RunError, match=r"^training failed: ZeroDivisionError: the true cause$"):
        collective.train(pool, files, fit)
    assert "lost a worker" not in caplog.text


@contextmanager
def holding_a_cpu(node):
    """Another job, which holds one CPU of this node."""

    @ray.remote(num_cpus=1, label_selector={"ray.io/node-id": node.node_id})
    class Other:
        def ready(self):
            pass

    ray.get((other := Other.remote()).ready.remote())
    yield
    ray.kill(other)


def test_two_nodes_that_another_job_shares_give_the_offers_of_one_process(run, cluster):
    policies, options = portfolios.policies(3001)[0], {"assume_response": 1, "budget": "1%"}
    with ExitStack() as stack:
        for _ in range(2):
            stack.callback(cluster.remove_node, cluster.add_node(num_cpus=2))
        for node in cluster.worker_nodes:  # which leaves one CPU free on each of the new ones
            stack.enter_context(holding_a_cpu(node))
        shared = run("reprice", policies, workers=None, **options)
    assert shared.summary["model"]["probability"]["rows"] == 3001
    assert_same_offers(shared, run("reprice", policies, **options))


def test_cold_nodes_compile_the_solver_from_the_start_and_stop_with_the_run(cluster, tmp_path):
    def compilers():
        family = servers.alive(psutil.Process().children(recursive=True))
        return [each for each in family if "import warm_up" in " ".join(each.cmdline())]

    HISTORY.to_parquet(tmp_path / "in.parquet")
    script = f"""if True:
        import ray, ubi_ray
        from ubi_ray.commands.steps import learning
        ray.init({cluster.address!r}, runtime_env=dict(env_vars=dict(NUMBA_CACHE_DIR="{tmp_path}")))
        learning.read_policies = lambda *_: input()
        ubi_ray.reprice("in.parquet", budget=9, workers=2)"""
    with servers.started(
        [sys.executable, "-c", script], cwd=tmp_path, stdin=subprocess.PIPE
    ) as job:
        servers.wait_until(lambda: len(compilers()) >= 2)
        started = compilers()
        job.stdin.close()
        assert job.wait(120) == 1
        servers.wait_until(lambda: not servers.alive(started), 10)
