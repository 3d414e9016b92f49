"""The Ray that the command line starts for itself."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import boto3
import ray

import ubi_ray
from tests import portfolios, servers
from ubi_ray.cluster.local import local_ray


def test_it_sets_what_keeps_ray_on_loopback_and_then_puts_it_back(monkeypatch, tmp_path):
    # Ray is not started here, so nothing can go out while the suite's own settings are off.
    seen = {}

    def init(address, **options):
        launcher_file = Path.home() / "ray_bootstrap_config.yaml"
        seen.update(os.environ, address=address, launcher_file=launcher_file.read_text())
        seen.update(options)

    monkeypatch.setattr(ray, "init", init)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in [name for name in os.environ if name.startswith(("RAY_", "AWS_"))]:
        monkeypatch.delenv(name)
    before = dict(os.environ)
    with local_ray(1):
        pass
    expected = {
        "address": "local",
        "launcher_file": "{}\n",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "none",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    assert expected.items() <= seen.items()
    assert not any(name.startswith("AWS_") for name in seen)
    assert os.environ == before
    assert seen["RAY_AUTH_TOKEN_PATH"] == str(token := tmp_path / ".ray/auth_token")
    assert (len(token.read_text()), token.stat().st_mode & 0o77) == (64, 0)


def test_it_says_when_an_earlier_import_of_ray_keeps_it_off_loopback(monkeypatch, caplog):
    monkeypatch.setattr(ray, "init", lambda *_, **__: None)
    monkeypatch.setattr(ray.util, "get_node_ip_address", lambda: "192.0.2.1")
    with local_ray(1):
        assert "listens on 192.0.2.1" in caplog.text


def test_it_is_quiet_and_keeps_the_users_aws_settings(tmp_path):
    with servers.s3_server() as endpoint:
        boto3.client("s3", endpoint_url=endpoint).create_bucket(Bucket="motor")
        # The keys and the endpoint are known only from files in the user's home.
        (tmp_path / ".aws").mkdir()
        (tmp_path / ".aws/config").write_text(
            f"[default]\nregion = us-east-1\nendpoint_url = {endpoint}\n"
            "aws_access_key_id = mine\naws_secret_access_key = mine\n"
        )
        (tmp_path / "ray_bootstrap_config.yaml").write_text("{}\n")
        portfolios.drivers(1000).to_csv(tmp_path / "in.csv", index=False)
        environment = {k: v for k, v in os.environ.items() if "ACCESS_KEY" not in k}
        # Were the settings lost, this would still keep a worker's request on our own server.
        environment |= {"HOME": str(tmp_path), "AWS_ENDPOINT_URL": endpoint}
        line = "-m ubi_ray optimize in.csv --budget 900 --workers 2 --out s3://motor/run"
        done = subprocess.run(
            [sys.executable, *line.split()],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert ubi_ray.verify("s3://motor/run", s3_endpoint=endpoint, workers=0).ok
    progress = ("Running on local Ray", "Reading", "Planning", "Writing", "  ")
    assert [line for line in done.stderr.splitlines() if not line.startswith(progress)] == []


def test_ctrl_c_after_training_ends_the_run_and_leaves_no_process_behind(tmp_path):
    portfolios.policies(3000)[0].to_parquet(tmp_path / "in.parquet")
    line = "-m ubi_ray reprice in.parquet --budget 900 --assume-response 1 --workers 2"
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    # A shell's background job ignores Ctrl-C, and so would a command that the tests start in one.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with servers.started([sys.executable, *line.split()], **options) as process:
        assert any(line.startswith("Scoring") for line in process.stderr)
        children = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert process.wait(120) == 130
        assert "Traceback" not in process.stderr.read()
    assert len(children) > 3
    servers.wait_until(lambda: not servers.alive(children), 30)
    assert not (tmp_path / "run/summary.json").exists()
