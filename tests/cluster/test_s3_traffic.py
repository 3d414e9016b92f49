"""The requests and bytes that pass between us and a real S3 server."""

import gzip
import re
import threading
from contextlib import suppress

import boto3
import numpy as np
import pandas as pd
import pytest

from tests import portfolios, servers, shards
from ubi_ray.runs.folder import RunFolder
from ubi_ray.tables.storage import Location


@pytest.fixture(scope="module")
def endpoint():
    with servers.s3_server() as url:
        boto3.client("s3", endpoint_url=url).create_bucket(Bucket="motor")
        yield url


@pytest.fixture
def counted(endpoint):
    with servers.relaying(endpoint) as (proxy, served):
        yield Location.of("s3://motor", proxy), served


def premiums(count):
    amounts = np.random.default_rng(0).uniform(300, 600, (2, count))
    return pd.DataFrame({"driver_id": range(count), "premium": amounts[0], "miles": amounts[1]})


FORMS = {
    "row-groups": lambda table: table.to_parquet(row_group_size=50_000),
    "one-group": lambda table: table.to_parquet(use_dictionary=False),
    "csv": lambda table: table.to_csv(index=False).encode(),
    "gzip": lambda table: gzip.compress(table.to_csv(index=False).encode(), 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_input_is_fetched_once_but_for_a_sample(counted, tmp_path, form):
    (store, served), table = counted, premiums(300_000)
    (store / form).write(content := FORMS[form](table))
    opened = shards.opened(store / form)
    assert sum(request.received for request in served) < 0.3 * len(content)
    staged = shards.staged(opened, Location.of(tmp_path), shards=2)
    assert sum(request.received for request in served) < 1.3 * len(content)
    assert len(served) < 60
    found = np.concatenate([staged.read(bucket)["premium"] for bucket in range(2)])
    assert np.array_equal(np.sort(found), np.sort(table.premium))


def test_a_nearly_blank_column_is_judged_without_fetching_the_others(counted):
    (store, served), table = counted, premiums(300_000)
    table["towbar"] = pd.Series(["yes", "no"], index=table.index[-2:])
    (store / "sparse").write(content := FORMS["row-groups"](table))
    roles = dict(shards.opened(store / "sparse").layout.columns)
    assert roles["towbar"].kind == "category"
    assert sum(request.received for request in served) < 0.3 * len(content)


def test_staging_makes_no_request_for_each_bucket_of_each_shard(counted):
    (store, served), table = counted, premiums(6000)
    for k in range(3):
        (store / f"parts/{k}.parquet").write(table[k::3].to_parquet(index=False))
    opened = shards.opened(store / "parts")
    served.clear()
    staged = shards.staged(opened, store / "work", shards=2000)
    assert len(served) < 300
    served.clear()
    assert len(staged.read(7))
    assert len(served) == 1


def test_a_run_makes_few_requests(run, counted):
    store, served = counted
    (store / "drivers.csv").write(portfolios.drivers(300).to_csv(index=False).encode())
    options = {"out": "s3://motor/few", "s3_endpoint": store.endpoint}
    run("optimize", "s3://motor/drivers.csv", budget=900, **options)
    by_the_clock = re.compile("checkpoint|progress")
    assert sum(not by_the_clock.search(request.key) for request in served) < 55


def test_results_are_published_together_and_the_summary_last(endpoint):
    names = [f"{table}/{part}" for table in ("plan", "proof") for part in range(3)]
    meeting = threading.Barrier(len(names), timeout=20)

    def meet(method, key, *_):
        if method == "PUT" and key.removeprefix("published/") in names:
            with suppress(threading.BrokenBarrierError):
                meeting.wait()

    with servers.relaying(endpoint, meet) as (proxy, served):
        folder = RunFolder(Location.of("s3://motor/published", proxy), ["plan", "proof"], False)
        folder.claim(resume=False)
        for name in names:
            (folder.results / name).write(name.encode())
        folder.publish({})
        assert not meeting.broken
        assert [request.key for request in served if request.method == "PUT"][
            -1
        ] == "published/summary.json"
        assert list(folder.out.files()) == [*names, "summary.json"]
        assert [(folder.out / name).read().decode() for name in names] == names


def test_an_input_that_changes_under_a_run_is_refused(counted, tmp_path):
    file, table = counted[0] / "changing.csv", premiums(50)
    file.write(table.to_csv(index=False).encode())
    opened = shards.opened(file)
    file.write(table[::-1].to_csv(index=False).encode())
    with pytest.raises(OSError, match="changed while it was being read"):
        shards.staged(opened, Location.of(tmp_path), shards=1)


def test_a_download_that_breaks_off_is_tried_again(endpoint):
    breaks = [(206, {"Content-Length": 5, "Connection": "close"}, b"wh")]
    Location.of("s3://motor/flaky", endpoint).write(b"whole")
    with servers.relaying(endpoint, lambda *_: breaks and breaks.pop()) as (proxy, _):
        assert Location.of("s3://motor/flaky", proxy).read() == b"whole"


def test_a_folder_is_told_from_its_neighbours_across_pages(counted, monkeypatch):
    store = counted[0]
    own = ["book/a", "book/b/c", "book/d"]
    for name in [*own, "book-old/1", "book-old/2", "book.csv", "books"]:
        (store / name).write(b"")
    call = store.filesystem.call_s3

    def paged(method, **arguments):
        return call(method, **arguments, **({"MaxKeys": 2} if "list" in method else {}))

    monkeypatch.setattr(store.filesystem, "call_s3", paged)
    assert list((store / "book").files()) == ["a", "b/c", "d"]
    assert (store / "book").names() == ["a", "b", "d"]
    (store / "book").remove()
    assert store.present(["book", "book-old", "books"]) == ["book-old", "books"]
    assert (store / "books").read() == b""
