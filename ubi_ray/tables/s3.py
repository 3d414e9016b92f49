"""Requests to S3, in as few round trips as each task allows.

s3fs signs and retries them. Its own file operations ask several times over, read far ahead, and
hide a missing bucket and a refused delete.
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

_CONCURRENT_REQUESTS = 32  # requests
# Bounded waits: a store that does not answer must end in an error.
_CLIENT_CONFIG = {
    "connect_timeout": 5,
    "read_timeout": 60,
    "retries": {"max_attempts": 2},
    "max_pool_connections": 2 * _CONCURRENT_REQUESTS,
}
_KEYS_A_DELETE = 1000  # the most that S3 takes
_BYTES_A_COPY = 1 << 27  # above which one request might outlast the timeout
_BODY_ATTEMPTS = 3


def map_concurrently(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """Overlap calls that mostly wait. None is still running once this returns or raises."""
    if len(items := list(items)) < 2:
        return list(map(function, items))
    threads = ThreadPoolExecutor(_CONCURRENT_REQUESTS)
    try:
        return list(threads.map(function, items))
    finally:
        threads.shutdown(cancel_futures=True)


class Fetched(NamedTuple):
    content: bytes
    size: int  # of the whole object
    tag: str | None


class Key(NamedTuple):
    """An object, or the folder of those whose keys go on from it with a slash."""

    bucket: str
    key: str
    endpoint: str | None

    @property
    def path(self) -> str:
        return f"{self.bucket}/{self.key}".rstrip("/")

    @property
    def filesystem(self) -> Any:
        return fsspec.filesystem(
            "s3", endpoint_url=self.endpoint, use_listings_cache=False, config_kwargs=_CLIENT_CONFIG
        )

    @contextmanager
    def naming_denials(self) -> Iterator[None]:
        """Give a denial an error number and a file name, as a disk does and s3fs does not."""
        try:
            yield
        except PermissionError as error:
            if error.filename:
                raise
            raise PermissionError(errno.EACCES, "access was denied", f"s3://{self.path}") from error

    def _call(self, method: str, **arguments: Any) -> Any:
        with self.naming_denials():
            return self.filesystem.call_s3(method, Bucket=self.bucket, **arguments)

    def _pages(self, prefix: str, **arguments: Any) -> Iterator[Any]:
        while True:
            yield (page := self._call("list_objects_v2", Prefix=prefix, **arguments))
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    @property
    def _prefix(self) -> str:
        return f"{self.key}/" if self.key else ""

    def objects(self) -> Iterator[dict[str, Any]]:
        """The listing of what is at or under here. A missing bucket is an error."""
        first = next(self._pages(self.key))
        yield from (each for each in first.get("Contents", ()) if each["Key"] == self.key)
        # A long listing may be a neighbour's, such as that of `policies-old` beside `policies`.
        for page in self._pages(self._prefix) if first.get("IsTruncated") else [first]:
            yield from (x for x in page.get("Contents", ()) if x["Key"].startswith(self._prefix))

    def names(self) -> list[str]:
        """What lies directly in this folder."""
        keys = []
        for page in self._pages(self._prefix, Delimiter="/"):
            keys += [each["Key"] for each in page.get("Contents", ())]
            keys += [each["Prefix"] for each in page.get("CommonPrefixes", ())]
        return sorted({key.removeprefix(self._prefix).rstrip("/") for key in keys} - {""})

    def check(self) -> None:
        """Raises FileNotFoundError unless this is an object."""
        if not self.key:
            raise FileNotFoundError(self.path)
        self._call("head_object", Key=self.key)

    def get(self, start: int, end: int, tag: str | None = None) -> Fetched:
        """A range of bytes, cut off at the object's end. Given a `tag`, of that version only."""
        arguments = {"Range": f"bytes={start}-{end - 1}"} | ({"IfMatch": tag} if tag else {})
        for _ in range(_BODY_ATTEMPTS):
            try:
                answer = self._call("get_object", Key=self.key, **arguments)
            except OSError as error:
                code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
                if code == "InvalidRange" and not start:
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
        with self.naming_denials():
            if size > _BYTES_A_COPY:
                self.filesystem.cp_file(self.path, target.path)
            else:
                source = {"Bucket": self.bucket, "Key": self.key}
                target._call("copy_object", Key=target.key, CopySource=source)

    def delete(self, keys: list[str]) -> None:
        """Delete some of this bucket's objects."""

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
        return OSError(errno.EIO, why, f"s3://{self.path}")


async def _read_body(body: Any) -> bytes:
    try:
        return await body.read()
    finally:
        body.close()
