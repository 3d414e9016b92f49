"""List, read, write, copy and delete S3 objects in as few round trips as each task allows.

s3fs signs the requests, and `retries` repeats them. s3fs's own file operations are avoided, because
they repeat requests, read far ahead, and hide a missing bucket or a refused delete. In this module
a bucket is an S3 bucket, and not a partition of drivers.
"""

import errno
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from typing import Any, NamedTuple, TypeVar

import fsspec
import fsspec.asyn

from ubi_ray.errors import StorageError, StorageOutage, StorageRefusal
from ubi_ray.tables import retries, s3_errors

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_CONCURRENT_REQUESTS = 32
# Timeouts (in seconds) are bounded, so that a silent store ends in an error.
_CLIENT_CONFIG = {
    "connect_timeout": 5,
    "read_timeout": 60,
    "max_pool_connections": 2 * _CONCURRENT_REQUESTS,
}
_KEYS_A_DELETE = 1000  # the most that S3 deletes in one request
_BYTES_A_COPY = 1 << 27  # larger objects are copied in parts, as one request might time out
_WRITER = "writer"  # the metadata by which a repeated write knows that its first attempt succeeded


def map_concurrently(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """Return `function(item)` for each item in order, using threads to overlap their waits.

    No call is still running once this returns or raises.
    """
    if len(items := list(items)) < 2:
        return list(map(function, items))
    threads, over = ThreadPoolExecutor(_CONCURRENT_REQUESTS), threading.Event()
    with retries.until(over):
        context = copy_context()
    try:
        return list(threads.map(lambda item: context.copy().run(function, item), items))
    finally:
        over.set()  # so that a failure or Ctrl-C does not wait for the others' retries
        threads.shutdown(cancel_futures=True)


class Fetched(NamedTuple):
    """The bytes from one range request, with the whole object's size and ETag."""

    content: bytes
    size: int
    tag: str | None


class Key(NamedTuple):
    """The address of an S3 object, or of the folder of objects whose keys start with `key/`."""

    bucket: str
    key: str
    endpoint: str | None

    @property
    def path(self) -> str:
        return f"{self.bucket}/{self.key}".rstrip("/")

    @property
    def url(self) -> str:
        return f"s3://{self.path}"

    @property
    def filesystem(self) -> Any:
        """Return the s3fs filesystem for this endpoint, which neither retries nor caches."""
        # botocore writes in `retries`, so that is made afresh. It gives no mode, which is the
        # user's to choose.
        config = _CLIENT_CONFIG | {"retries": {"total_max_attempts": 1}}
        filesystem = fsspec.filesystem(
            "s3", endpoint_url=self.endpoint, use_listings_cache=False, config_kwargs=config
        )
        filesystem.retries = 1  # which counts the first attempt
        return filesystem

    def _call(self, method: str, **arguments: Any) -> Any:
        """Return the response to one S3 API call on this bucket, such as "get_object"."""

        def attempt() -> Any:
            try:
                response = self.filesystem.call_s3(method, Bucket=self.bucket, **arguments)
            except Exception as error:
                if s3_errors.response_of(error):
                    retries.answered.add(self.endpoint)
                raise s3_errors.from_exception(error, self.url) from None
            retries.answered.add(self.endpoint)
            return response

        return retries.persistently(attempt, self.endpoint)

    def _pages(self, prefix: str, **arguments: Any) -> Iterator[Any]:
        """Yield each page of the listing of the keys that start with `prefix`."""
        while True:
            yield (page := self._call("list_objects_v2", Prefix=prefix, **arguments))
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    @property
    def _prefix(self) -> str:
        """Return the prefix of the keys in this folder, which is empty for a whole bucket."""
        return f"{self.key}/" if self.key else ""

    def objects(self) -> Iterator[dict[str, Any]]:
        """Yield the listing entry (Key, Size, ETag) of each object at or under this key.

        Raise FileNotFoundError if the bucket does not exist.
        """
        first = next(self._pages(self.key))
        yield from (each for each in first.get("Contents", ()) if each["Key"] == self.key)
        # A long listing may be a neighbour's, such as that of `policies-old` beside `policies`.
        for page in self._pages(self._prefix) if first.get("IsTruncated") else [first]:
            yield from (x for x in page.get("Contents", ()) if x["Key"].startswith(self._prefix))

    def names(self) -> list[str]:
        """Return the sorted names of the objects and folders directly inside this folder."""
        keys = []
        for page in self._pages(self._prefix, Delimiter="/"):
            keys += [each["Key"] for each in page.get("Contents", ())]
            keys += [each["Prefix"] for each in page.get("CommonPrefixes", ())]
        return sorted({key.removeprefix(self._prefix).rstrip("/") for key in keys} - {""})

    def check(self) -> None:
        """Raise FileNotFoundError unless an object has exactly this key."""
        if not self.key:
            raise FileNotFoundError(self.path)
        try:
            self._call("head_object", Key=self.key)
        except (PermissionError, StorageRefusal) as error:
            if isinstance(error, StorageRefusal) and not error.code:
                raise
            self.get(0, 1)  # whose refusal, unlike a HEAD's, has a body that gives the reason

    def get(self, start: int, end: int, tag: str | None = None) -> Fetched:
        """Return the bytes from `start` up to `end`, or up to the object's end if that is sooner.

        Given an ETag as `tag`, raise StorageError if the object no longer has it.
        """
        arguments = {"Range": f"bytes={start}-{end - 1}"} | ({"IfMatch": tag} if tag else {})

        def attempt() -> Fetched:
            answer = self._call("get_object", Key=self.key, **arguments)
            try:
                content = fsspec.asyn.sync(self.filesystem.loop, _read_body, answer["Body"])
            except Exception as error:
                why = f"its download broke off ({s3_errors.in_brief(error)})"
                raise StorageOutage(errno.EIO, why, self.url) from None
            size = answer.get("ContentRange", f"/{len(content)}").rpartition("/")[2]
            return Fetched(content, int(size), answer.get("ETag"))

        try:
            return retries.persistently(attempt, self.endpoint)
        except StorageRefusal as error:
            if error.code == "InvalidRange" and not start:  # so the object is empty
                return Fetched(b"", 0, None)
            if error.code == "PreconditionFailed":
                why = "it changed while it was being read"
                raise StorageError(errno.EIO, why, self.url) from None
            raise

    def put(self, content: bytes, exclusive: bool) -> None:
        """Write this object. If `exclusive`, raise FileExistsError where it already exists."""
        writer = uuid.uuid4().hex
        self._commit("put_object", writer, exclusive, Body=content, Metadata={_WRITER: writer})

    def _commit(self, method: str, writer: str, exclusive: bool, **arguments: Any) -> None:
        """Make the call that creates this object, whose metadata will name `writer`.

        An attempt may succeed and its answer be lost. The next is then refused, so a refusal counts
        only if the object is not this writer's.
        """
        condition = {"IfNoneMatch": "*"} if exclusive else {}
        try:
            self._call(method, Key=self.key, **arguments, **condition)
        except StorageRefusal as error:
            if error.code not in ("PreconditionFailed", "NoSuchUpload"):
                raise
            with suppress(FileNotFoundError):
                if self._call("head_object", Key=self.key)["Metadata"].get(_WRITER) == writer:
                    return
            if error.code == "PreconditionFailed":
                raise FileExistsError(errno.EEXIST, "it already exists", self.url) from None
            raise

    def copy(self, target: "Key", size: int) -> None:
        """Copy this object, which has `size` bytes, to `target` without downloading it."""
        source = {"Bucket": self.bucket, "Key": self.key}
        if size <= _BYTES_A_COPY:
            target._call("copy_object", Key=target.key, CopySource=source)
            return
        parts = Multipart(target)
        try:
            for start in range(0, size, _BYTES_A_COPY):
                parts.add_copy(source, start, min(start + _BYTES_A_COPY, size))
            parts.complete(exclusive=False)
        except BaseException:
            parts.abort()
            raise

    def delete(self, keys: list[str]) -> None:
        """Delete the objects with these keys from this bucket, and raise OSError if any stays."""

        def batch(start: int) -> None:
            left = keys[start : start + _KEYS_A_DELETE]
            retries.persistently(lambda: self._delete_once(left), self.endpoint)

        map_concurrently(batch, range(0, len(keys), _KEYS_A_DELETE))

    def _delete_once(self, left: list[str]) -> None:
        """Delete the keys in `left`, leave in it those that failed, and raise the worst failure."""
        named = [{"Key": key} for key in left]
        answer = self._call("delete_objects", Delete={"Objects": named, "Quiet": True})
        failures = [each for each in answer.get("Errors", ()) if each["Code"] != "NoSuchKey"]
        left[:] = [each["Key"] for each in failures]
        # A key's error has no status of its own, so any but a denial is taken to be the server's.
        errors = [
            s3_errors.from_code(
                each["Code"],
                403 if each["Code"] == "AccessDenied" else 500,
                f"s3://{self.bucket}/{each['Key']}",
                "on deleting it",
            )
            for each in failures
        ]
        if errors:
            raise min(errors, key=lambda error: isinstance(error, StorageOutage))


class Multipart:
    """An object that is being written in parts, and that appears only once it is completed."""

    def __init__(self, key: Key) -> None:
        self._key, self._writer = key, uuid.uuid4().hex
        begun = key._call("create_multipart_upload", Key=key.key, Metadata={_WRITER: self._writer})
        self._upload = begun["UploadId"]
        self._tags: list[str] = []

    def _send(self, method: str, **arguments: Any) -> Any:
        """Return the response to a call that adds the next part."""
        place = {"Key": self._key.key, "UploadId": self._upload, "PartNumber": len(self._tags) + 1}
        return self._key._call(method, **place, **arguments)

    def add(self, content: bytes) -> None:
        """Upload the next part. Each but the last must have at least 5 MiB."""
        self._tags.append(self._send("upload_part", Body=content)["ETag"])

    def add_copy(self, source: dict[str, str], start: int, end: int) -> None:
        """Copy the bytes of the object `source` from `start` up to `end`, as the next part."""
        span = f"bytes={start}-{end - 1}"
        answer = self._send("upload_part_copy", CopySource=source, CopySourceRange=span)
        self._tags.append(answer["CopyPartResult"]["ETag"])

    def complete(self, exclusive: bool) -> None:
        """Join the parts. If `exclusive`, raise FileExistsError where the object already exists."""
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(self._tags, 1)]
        arguments = {"UploadId": self._upload, "MultipartUpload": {"Parts": parts}}
        self._key._commit("complete_multipart_upload", self._writer, exclusive, **arguments)

    def abort(self) -> None:
        """Drop the parts if one request can, since the store may be the very thing that failed."""
        with suppress(OSError), retries.once():
            self._key._call("abort_multipart_upload", Key=self._key.key, UploadId=self._upload)


async def _read_body(body: Any) -> bytes:
    """Return the whole body of a response, and close it."""
    try:
        return await body.read()
    finally:
        body.close()
