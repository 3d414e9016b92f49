"""Real processes are killed, on a cluster of several nodes whose head has no CPUs."""

import os
import signal
import sys

import pytest
import ray
from ray import cloudpickle

import ubi_ray
from tests import oracle, portfolios, servers
from ubi_ray import InputError
from ubi_ray.cluster.actors import ActorPool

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


@pytest.mark.parametrize("function", ["slopes", "respond"], ids=["estimation", "solve"])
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
