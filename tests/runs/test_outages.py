"""Trouble on a real S3 server never costs a run its work, nor its success."""

import re

import boto3
import pytest

from tests import portfolios, servers
from tests.servers import RESET, s3_error
from ubi_ray import InputError, RunError, cli
from ubi_ray.tables import retries
from ubi_ray.tables.storage import Location

JOB = "optimize s3://motor/drivers.csv --budget 900 --workers 0"


@pytest.fixture(scope="module")
def store():
    with servers.s3_server() as url:
        boto3.client("s3", endpoint_url=url).create_bucket(Bucket="motor")
        store = Location.of("s3://motor", url)
        (store / "drivers.csv").write(portfolios.drivers(100).to_csv(index=False).encode())
        yield store


@pytest.fixture
def out(store, request, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    return store / re.sub(r"\W", "-", request.node.name)


def status(out, line=JOB, endpoint=None):
    return cli.main(f"{line} --out {out} --s3-endpoint {endpoint or out.endpoint}".split())


@pytest.mark.parametrize(
    ("fate", "cause"),
    [(RESET, "the connection failed"), (s3_error(400, "ExpiredToken"), "token has expired")],
    ids=["reset", "expired"],
)
def test_a_model_that_cannot_be_read_back_is_kept(run, out, fate, cause):
    def before(method, key, *_):
        return fate if method == "GET" and key.endswith("/model.json") else None

    with (
        servers.relaying(out.endpoint, before) as (proxy, _),
        pytest.raises(RunError, match=f"model.json: .*{cause}.*add --resume"),
    ):
        run("train", portfolios.policies(600)[0], out=out.url, s3_endpoint=proxy)
    assert {"checkpoint.json", "model.json"} <= {path.split("/")[-1] for path in out.files()}


def test_access_denied_after_the_start_keeps_the_work(out, capsys):
    with servers.denying(out.endpoint, denied := ["GET", "HEAD"], ".*/results/.*") as proxy:
        assert status(out, endpoint=proxy) == 1
        assert "access was denied" in capsys.readouterr().err
        denied.clear()
        assert status(out, f"{JOB} --resume", proxy) == 0
    assert "Resuming" in capsys.readouterr().err


def test_bad_input_leaves_nothing(run, out):
    with pytest.raises(InputError, match="premium"):
        table = portfolios.drivers(100).assign(premium=-1)
        run("optimize", table, budget=900, out=out.url, s3_endpoint=out.endpoint)
    assert not out.exists()


def test_a_wrong_endpoint_is_not_waited_for(out, monkeypatch, capsys):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1000000")
    monkeypatch.setattr(retries, "_FIRST_CONTACT_PATIENCE", 0)
    assert status(out, endpoint=f"http://127.0.0.1:{servers.free_port()}") == 2
    assert "--s3-endpoint" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "again", "expected"),
    [
        (r".*/scratch-.*|.*/results/.*", "--resume", 0),
        (r".*/checkpoint\.json", "--resume --budget 500", 2),
        (r".*/\.partial/lock", "--resume", 0),
        (r".*/checkpoint\.json", "--overwrite", 0),
    ],
    ids=["data", "changed", "lock", "later-run"],
)
def test_a_failed_clean_up_is_a_warning_and_is_finished_later(out, capsys, keys, again, expected):
    summary = None

    def before(method, key, query, body):
        if query.startswith("delete") and not summary and (out / "summary.json").exists():
            return servers.failing_deletes(out.endpoint, body, keys, "InternalError")
        return None

    with servers.relaying(out.endpoint, before) as (proxy, _):
        assert status(out, endpoint=proxy) == 0
        warning = f"may hold personal data.*aws s3 rm --recursive {out}/.partial/"
        assert re.search(warning, capsys.readouterr().err)
        assert (out / ".partial").exists()
        summary = (out / "summary.json").read()
        assert status(out, f"{JOB} {again}", proxy) == expected
    assert not (out / ".partial").exists()
    assert again == "--overwrite" or (out / "summary.json").read() == summary


def test_a_summary_that_arrived_counts_although_its_answer_was_lost(out):
    def before(method, key, *_):
        return servers.LOSE_ANSWER if (method, key) == ("PUT", f"{out.name}/summary.json") else None

    with servers.relaying(out.endpoint, before) as (proxy, _):
        assert status(out, endpoint=proxy) == 0
    assert not (out / ".partial").exists()


def test_a_command_without_a_run_names_an_outage(out, capsys):
    with servers.relaying(out.endpoint, lambda *_: s3_error(503, "SlowDown")) as (proxy, _):
        assert cli.main(["verify", out.url, "--s3-endpoint", proxy]) == 1
    assert "summary.json: S3 answered SlowDown" in capsys.readouterr().err
