"""Reading from and writing to a real S3 server, alone and as a submitted Ray job."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import boto3
import pandas as pd
import pytest
from deltalake import write_deltalake

import ubi_ray
from tests import dated, oracle, portfolios, servers
from tests.servers import BIN
from ubi_ray import InputError, RunError

TOP = Path(__file__).parents[2]
DRIVERS = portfolios.drivers(300, risky=True)


@pytest.fixture(scope="module")
def endpoint():
    with servers.s3_server() as url:
        boto3.client("s3", endpoint_url=url).create_bucket(Bucket="motor")
        yield url


def upload(endpoint, key, table):
    body = table.to_parquet(index=False) if key.endswith("parquet") else table.to_csv(index=False)
    boto3.client("s3", endpoint_url=endpoint).put_object(Bucket="motor", Key=key, Body=body)


def test_a_submitted_job_reads_and_writes_s3(endpoint, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_MODE", "token")  # as cluster.yaml has it
    policies = portfolios.policies(2000, years=2)[0]
    for year, rows in policies.groupby("year"):
        upload(endpoint, f"policies/year={year}/part.parquet", rows.drop(columns="year"))
    port, agent = servers.free_port(), servers.free_port()
    subprocess.run([BIN / "ray", "get-auth-token", "--generate"], check=True, capture_output=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        head = f"""start --head --block --num-cpus 2 --node-ip-address 127.0.0.1 --temp-dir {folder}
            --port {servers.free_port()} --dashboard-host 127.0.0.1 --dashboard-port {port}
            --dashboard-agent-listen-port {agent} --disable-usage-stats"""
        job = f"""job submit --address http://127.0.0.1:{port} --runtime-env jobs/runtime_env.yaml
            -- python jobs/reprice.py s3://motor/policies --out s3://motor/run --csv
            --s3-endpoint {endpoint} --assume-response 1.25 --budget 9000"""
        with servers.serving([BIN / "ray", *head.split()], agent):
            done = subprocess.run(
                [BIN / "ray", *job.split()], cwd=TOP, capture_output=True, text=True, timeout=600
            )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Running on the attached Ray cluster, with 2 workers" in done.stdout
    store = {"storage_options": {"endpoint_url": endpoint}}
    plan, drivers = (
        pd.read_csv(f"s3://motor/run/{name}.csv", **store) for name in ("plan", "drivers")
    )
    given = oracle.discounts(plan, drivers)
    found = ubi_ray.verify("s3://motor/run", s3_endpoint=endpoint, workers=0)
    assert found.ok
    assert len(plan) == 2000
    assert drivers.premium @ given == pytest.approx([9000] * 8, rel=1e-6)
    assert found.cost == pytest.approx(oracle.costs(drivers, given).sum())


def test_delta_policies_and_many_files_of_trips_are_prepared_on_s3(endpoint, tmp_path):
    book = dated.book(60, rate=1.0)
    for mode in ("error", "overwrite"):
        write_deltalake(tmp_path, book.policies, mode=mode)
    for file in (each for each in tmp_path.rglob("*") if each.is_file()):
        key = f"dated/terms/{file.relative_to(tmp_path)}"
        boto3.client("s3", endpoint_url=endpoint).upload_file(str(file), "motor", key)
    for number, part in enumerate(parts := list(dated.trips(book, 30, drivers_a_part=10))):
        upload(endpoint, f"dated/trips/{number}.parquet", part)
    upload(endpoint, "dated/claims.csv", book.claims)
    tables = {"claims": "s3://motor/dated/claims.csv", "trips": "s3://motor/dated/trips"}
    where = {"out": "s3://motor/prepared", "s3_endpoint": endpoint, "workers": 0}
    result = ubi_ray.prepare(
        "s3://motor/dated/terms", period="half", as_of="2025-06-30", **tables, **where
    )
    right = dated.by_hand(book.policies, book.claims, pd.concat(parts), "half")
    table = result.table("policies").set_index(["driver_id", "period"]).sort_index()
    pd.testing.assert_frame_equal(table[list(right)], right, check_dtype=False)


def test_a_worker_that_meets_lasting_resets_gives_one_line_and_keeps_the_work(endpoint):
    upload(endpoint, "resets.csv", DRIVERS)

    def before(method, key, *_):  # only workers write the plan
        return servers.RESET if method == "PUT" and "/results/plan/" in key else None

    line = "-m ubi_ray optimize s3://motor/resets.csv --budget 900 --out s3://motor/reset"
    with servers.relaying(endpoint, before) as (proxy, _):
        done = subprocess.run(
            [sys.executable, *line.split(), "--workers", "2", "--s3-endpoint", proxy],
            env=os.environ | {"AWS_MAX_ATTEMPTS": "2"},
            capture_output=True,
            text=True,
        )
    assert "Traceback" not in done.stderr
    assert done.returncode == 1
    last = done.stderr.splitlines()[-1]
    assert re.fullmatch(r"error: .*/plan/part-.*connection failed.*2 attempts.*--resume\.", last)
    work = boto3.client("s3", endpoint_url=endpoint).list_objects(Bucket="motor", Prefix="reset/")
    assert any(each["Key"].endswith("checkpoint.json") for each in work["Contents"])


def test_overwriting_on_s3_leaves_nothing_of_the_earlier_run(run, endpoint):
    upload(endpoint, "drivers.csv", DRIVERS)
    options = {"out": "s3://motor/again", "s3_endpoint": endpoint}
    run("optimize", "s3://motor/drivers.csv", budget=900, csv=True, **options)
    with pytest.raises(InputError, match="--overwrite"):
        run("optimize", DRIVERS, budget=500, **options)
    result = run("optimize", DRIVERS, budget=500, overwrite=True, **options)
    oracle.check(result, DRIVERS, 500)
    listed = boto3.client("s3", endpoint_url=endpoint).list_objects(Bucket="motor", Prefix="again/")
    names = {each["Key"].split("/")[1] for each in listed["Contents"]}
    assert names == {"drivers", "impact.csv", "plan", "proof", "report.html", "summary.json"}
    assert ubi_ray.explain(result.out, "7", s3_endpoint=endpoint).driver_id == "7"


def test_what_cannot_be_reached_is_named(run, endpoint):
    with pytest.raises(InputError, match="s3://typo/in: no such bucket"):
        run("optimize", "s3://typo/in", budget=9, s3_endpoint=endpoint)
    with pytest.raises(InputError, match="s3://typo/out: no such bucket"):
        run("optimize", DRIVERS, budget=9, out="s3://typo/out", s3_endpoint=endpoint)
    with pytest.raises(InputError, match="s3://motor/typo: no such file"):
        run("optimize", "s3://motor/typo", budget=9, s3_endpoint=endpoint)
    with servers.s3_server(INITIAL_NO_AUTH_ACTION_COUNT="1") as strict:
        boto3.client("s3", endpoint_url=strict).create_bucket(Bucket="motor")
        with pytest.raises(InputError, match="access was denied"):
            run("optimize", "s3://motor/in", budget=9, s3_endpoint=strict)
    with pytest.raises(InputError, match="--s3-endpoint"):  # that server has now ended
        run("optimize", "s3://motor/in", budget=9, s3_endpoint=strict)
    with pytest.raises(InputError, match="no Ray cluster answers"):
        run("optimize", DRIVERS, budget=9, workers=2, address=strict.removeprefix("http://"))


def test_a_denied_delete_stops_an_overwrite_and_keeps_the_earlier_run(run, endpoint):
    out = "s3://motor/kept"
    earlier = run("optimize", DRIVERS, budget=900, out=out, s3_endpoint=endpoint)
    again = {"budget": 500, "out": out, "overwrite": True}
    with (
        servers.denying(endpoint, ["DELETE"], "kept/plan/.*") as proxy,
        pytest.raises(RunError, match=r"access was denied.*s3://motor/kept/plan/"),
    ):
        run("optimize", DRIVERS, s3_endpoint=proxy, **again)
    found = ubi_ray.verify(out, s3_endpoint=endpoint, workers=0)
    assert found.ok
    assert found.cost == pytest.approx(earlier.cost)
    oracle.check(run("optimize", DRIVERS, s3_endpoint=endpoint, **again), DRIVERS, 500)


def test_a_user_who_may_delete_nothing_is_told_before_the_run(run, endpoint):
    with (
        servers.denying(endpoint, ["DELETE"], ".*") as proxy,
        pytest.raises(InputError, match=r"s3://motor/undeletable.*access was denied"),
    ):
        run("optimize", DRIVERS, budget=900, out="s3://motor/undeletable", s3_endpoint=proxy)


@pytest.mark.parametrize("methods", [["GET"], ["GET", "HEAD"]], ids="+".join)
def test_a_denied_read_is_not_taken_for_a_damaged_or_missing_file(run, endpoint, methods):
    upload(endpoint, "secret/in/part.parquet", DRIVERS)
    upload(endpoint, "secret/run/summary.json", DRIVERS)
    with servers.denying(endpoint, methods, r"secret/.*\..*") as proxy:
        with pytest.raises(InputError, match=r"secret/in/part.parquet: access was denied"):
            run("optimize", "s3://motor/secret/in", budget=9, s3_endpoint=proxy)
        with pytest.raises(InputError, match=r"secret/run/summary.json: access was denied"):
            ubi_ray.verify("s3://motor/secret/run", s3_endpoint=proxy, workers=0)
