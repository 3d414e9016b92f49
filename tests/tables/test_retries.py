"""Every request to a real S3 server rides out trouble, or fails with one short error."""

import io
import itertools
import pickle
import threading
import zipfile
from contextlib import ExitStack

import boto3
import pyarrow as pa
import pytest

from tests import portfolios, servers
from tests.servers import CUT_BODY, LOSE_ANSWER, RESET, s3_error
from ubi_ray.errors import StorageError
from ubi_ray.runs import display
from ubi_ray.tables import outputs, retries, s3, uploads
from ubi_ray.tables.findings import Findings
from ubi_ray.tables.source import Source
from ubi_ray.tables.storage import Location

TROUBLE = [(503, {}, b""), s3_error(500, "InternalError"), s3_error(503, "SlowDown"), RESET]
PART = 5 << 20  # the least that S3 allows


@pytest.fixture(scope="module")
def endpoint():
    with servers.s3_server() as url:
        boto3.client("s3", endpoint_url=url).create_bucket(Bucket="motor")
        Location.of("s3://motor/file", url).write(b"whole")
        yield url


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(retries, "_FIRST_PAUSE", 0.001)
    monkeypatch.setattr(retries, "_LONGEST_PAUSE", 0.001)


@pytest.fixture
def behind(endpoint):
    """Gives the bucket as seen through a proxy that calls `before`."""
    with ExitStack() as stack:
        yield lambda before: Location.of(
            "s3://motor", stack.enter_context(servers.relaying(endpoint, before))[0]
        )


def test_every_kind_of_request_rides_out_every_kind_of_trouble(behind, monkeypatch):
    monkeypatch.setattr(uploads, "_PART_BYTES", PART)
    monkeypatch.setattr(s3, "_BYTES_A_COPY", PART)
    fates, large = itertools.cycle([*TROUBLE, None]), bytes(range(256)) * (PART // 256 + 1)
    store = behind(lambda *_: next(fates))
    for name, content in {"small": b"few", "large": large}.items():
        with (store / name).open("xb") as file:
            file.write(content)
        (store / name).move(moved := store / f"moved-{name}")
        assert moved.is_file() and not (store / name).exists()
        assert moved.read() == content


def test_downloads_that_break_off_and_keys_that_fail_to_delete_are_tried_again(behind, endpoint):
    cuts, failures = [CUT_BODY] * 8, ["InternalError", "SlowDown"] * 2

    def before(method, key, query, body):
        if query.startswith("delete") and failures:
            return servers.failing_deletes(endpoint, body, "pair/b", failures.pop())
        return cuts.pop() if method == "GET" and key and cuts else None

    store = behind(before)
    assert (store / "file").read() == b"whole"
    for name in "ab":
        (store / f"pair/{name}").write(b"")
    (store / "pair").remove()
    assert not (cuts or failures or (store / "pair").exists())


def test_a_full_minute_of_refused_connections_is_ridden_out(endpoint, monkeypatch):
    monkeypatch.undo()  # so the pauses are the real ones, on a clock that they alone move
    port, pauses = servers.free_port(), []
    with ExitStack() as stack:

        class Clock:
            def monotonic(self):
                return sum(pauses)

            def sleep(self, seconds):
                pauses.append(seconds)
                if sum(pauses[:-1]) <= 60 < sum(pauses):
                    stack.enter_context(servers.relaying(endpoint, port=port))

        monkeypatch.setattr(retries, "time", Clock())
        assert Location.of("s3://motor/file", f"http://127.0.0.1:{port}").read() == b"whole"
    assert max(pauses) <= 5
    assert len(set(pauses)) == len(pauses)


@pytest.mark.parametrize("attempts", [1, 12])
@pytest.mark.parametrize("place", ["environment", "profile"])
def test_the_users_settings_are_honoured(behind, monkeypatch, tmp_path, place, attempts):
    monkeypatch.setattr(retries, "_PATIENCE", 0 if attempts > 1 else 75)
    if place == "environment":
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", str(attempts))
        monkeypatch.setenv("AWS_RETRY_MODE", "adaptive")
    else:
        config = tmp_path / "config"
        config.write_text(f"[default]\nmax_attempts = {attempts}\nretry_mode = adaptive\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(config))
    seen = []
    store = behind(lambda *request: seen.append(request) or s3_error(500, "InternalError"))
    with pytest.raises(OSError) as caught:
        (store / "file").read()
    assert len(seen) == attempts
    assert store.filesystem.s3.meta.config.retries["mode"] == "adaptive"
    assert str(caught.value).startswith("s3://motor/file: S3 answered InternalError")


@pytest.mark.parametrize("size", [9, PART + 9], ids=["whole", "in parts"])
def test_an_exclusive_write_whose_answer_was_lost_knows_its_own_object(behind, monkeypatch, size):
    monkeypatch.setattr(uploads, "_PART_BYTES", PART)
    losses = [LOSE_ANSWER] * 2

    def before(method, key, query, body):
        commits = (
            query.startswith("uploadId") if method == "POST" else method == "PUT" and not query
        )
        return losses.pop() if commits and losses else None

    file = behind(before) / f"only-{size}"
    with file.open("xb") as stream:
        stream.write(bytes(size))
    assert not losses
    with pytest.raises(FileExistsError), file.open("xb") as stream:
        stream.write(bytes(size))


def zipped(table):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("drivers.csv", table.to_csv(index=False))
    return content.getvalue()


def workbook(table):
    table.to_excel(content := io.BytesIO(), index=False)
    return content.getvalue()


@pytest.mark.parametrize("form", [lambda table: table.to_parquet(), zipped, workbook])
def test_a_lasting_outage_is_never_called_a_damaged_file(behind, monkeypatch, form):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    allowed = iter(())
    file = behind(lambda method, key, *_: next(allowed, RESET) if key and method == "GET" else None)
    (file := file / "table").write(form(portfolios.drivers(1000)))
    for count in itertools.count():  # the outage begins at each request in turn
        allowed, source = iter([None] * count), Source.at(file)
        try:
            for piece in source.pieces():
                list(source.batches(piece, Findings(), whole=True))
        except StorageError as error:
            again = pickle.loads(pickle.dumps(error))
            assert str(again).startswith("s3://motor/table: the connection failed")
            assert len(str(again)) < 200
        else:
            break
    assert count > 1


def test_a_write_that_fails_under_pyarrow_keeps_its_error_and_leaves_nothing(behind, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(uploads, "_PART_BYTES", 1000)
    folder = behind(lambda method, *_: TROUBLE[2] if method == "PUT" else None) / "parts"
    with pytest.raises(StorageError, match=r"parts/part-00000\.parquet: S3 answered SlowDown"):
        outputs.write_part(folder, 0, [pa.table(portfolios.drivers(500))])
    assert not folder.exists()


def test_an_expired_token_is_named_although_a_head_has_no_body(behind):
    with pytest.raises(OSError, match="s3://motor/file: the AWS token has expired"):
        (behind(lambda *_: s3_error(400, "ExpiredToken")) / "file").is_file()


def test_a_note_neither_waits_nor_fails(behind, monkeypatch):
    monkeypatch.setattr(display, "_NOTE_EVERY", -1)
    arrived, returned, waits = threading.Event(), threading.Event(), []

    def before(*_):
        arrived.set()
        waits.append(returned.wait(10))
        return s3_error(403, "AccessDenied")

    note = display.Note(behind(before) / "note.json")
    for share in (0.1, 0.2, 0.3):
        note(share)
    assert arrived.wait(60)
    returned.set()
    assert servers.wait_until(lambda: waits) == [True]
