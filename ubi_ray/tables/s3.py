"""List, read, copy and delete S3 objects in as few round trips as each task allows.

s3fs signs and retries the requests. Its own file operations are mostly avoided, because they repeat
requests, read far ahead, and hide a missing bucket or a refused delete. In this module a bucket is
an S3 bucket, and not a partition of drivers.
"""

import errno
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import fsspec
import fsspec.asyn

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_CONCURRENT_REQUESTS = 32
# Timeouts (in seconds) and retries are bounded, so that a silent store ends in an error.
_CLIENT_CONFIG = {
    "connect_timeout": 5,
    "read_timeout": 60,
    "retries": {"max_attempts": 2},
    "max_pool_connections": 2 * _CONCURRENT_REQUESTS,
}
_KEYS_A_DELETE = 1000  # the most that S3 deletes in one request
_BYTES_A_COPY = 1 << 27  # larger objects are copied by s3fs, as one request might time out
_BODY_ATTEMPTS = 3  # tries at a download that breaks off partway


def map_concurrently(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """Return `function(item)` for each item in order, using threads to overlap their waits.

    No call is still running once this returns or raises.
    """
    if len(items := list(items)) < 2:
        return list(map(function, items))
    threads = ThreadPoolExecutor(_CONCURRENT_REQUESTS)
    try:
        return list(threads.map(function, items))
    finally:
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
    def filesystem(self) -> Any:
        """Return the s3fs filesystem for this endpoint, with its cache of listings turned off."""
        return fsspec.filesystem(
            "s3", endpoint_url=self.endpoint, use_listings_cache=False, config_kwargs=_CLIENT_CONFIG
        )

    @contextmanager
    def naming_denials(self) -> Iterator[None]:
        """Add an error number and this address to a PermissionError, which s3fs raises bare."""
        try:
            yield
        except PermissionError as error:
            if error.filename:
                raise
            raise PermissionError(errno.EACCES, "access was denied", f"s3://{self.path}") from error

    def _call(self, method: str, **arguments: Any) -> Any:
        """Return the response to one S3 API call on this bucket, such as "get_object"."""
        with self.naming_denials():
            return self.filesystem.call_s3(method, Bucket=self.bucket, **arguments)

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
        self._call("head_object", Key=self.key)

    def get(self, start: int, end: int, tag: str | None = None) -> Fetched:
        """Return the bytes from `start` up to `end`, or up to the object's end if that is sooner.

        Given an ETag as `tag`, raise OSError if the object no longer has it.
        """
        arguments = {"Range": f"bytes={start}-{end - 1}"} | ({"IfMatch": tag} if tag else {})
        for _ in range(_BODY_ATTEMPTS):
            try:
                answer = self._call("get_object", Key=self.key, **arguments)
            except OSError as error:
                code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
                if code == "InvalidRange" and not start:  # so the object is empty
                    return Fetched(b"", 0, None)
                if code == "PreconditionFailed":
                    raise self._failed("it changed while it was being read") from error
                raise
            try:
                content = fsspec.asyn.sync(self.filesystem.loop, _read_body, answer["Body"])
            except Exception as error:  # s3fs retries a request, but not a body that breaks off
                cause = error
                continue
            size = answer.get("ContentRange", f"/{len(content)}").rpartition("/")[2]
            return Fetched(content, int(size), answer.get("ETag"))
        raise self._failed(f"its download kept breaking off ({cause})") from cause

    def copy(self, target: "Key", size: int) -> None:
        """Copy this object, which has `size` bytes, to `target` without downloading it."""
        with self.naming_denials():
            if size > _BYTES_A_COPY:
                self.filesystem.cp_file(self.path, target.path)
            else:
                source = {"Bucket": self.bucket, "Key": self.key}
                target._call("copy_object", Key=target.key, CopySource=source)

    def delete(self, keys: list[str]) -> None:
        """Delete the objects with these keys from this bucket, and raise OSError if any fails."""

        def batch(start: int) -> None:
            named = [{"Key": key} for key in keys[start : start + _KEYS_A_DELETE]]
            answer = self._call("delete_objects", Delete={"Objects": named, "Quiet": True})
            for failure in answer.get("Errors", ()):
                url, code = f"s3://{self.bucket}/{failure['Key']}", failure["Code"]
                if code == "AccessDenied":
                    raise PermissionError(errno.EACCES, "access was denied to delete", url)
                raise OSError(errno.EIO, f"{code} on deleting", url)

        map_concurrently(batch, range(0, len(keys), _KEYS_A_DELETE))

    def _failed(self, why: str) -> OSError:
        """Return an I/O error that names this object and gives the reason."""
        return OSError(errno.EIO, why, f"s3://{self.path}")


async def _read_body(body: Any) -> bytes:
    """Return the whole body of a response, and close it."""
    try:
        return await body.read()
    finally:
        body.close()
