"""A file or folder, on local disk or on S3."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import IO, Any

import fsspec

from ubi_ray.errors import InputError

# Bounded waits: a store that does not answer must end in an error.
_S3_LIMITS = {"connect_timeout": 5, "read_timeout": 60, "retries": {"max_attempts": 2}}


@dataclass(frozen=True)
class Location:
    url: str  # absolute, because workers do not share our working folder
    endpoint: str | None = None  # of an S3-compatible store

    @classmethod
    def of(cls, path: str | os.PathLike[str], endpoint: str | None = None) -> "Location":
        text = os.fspath(path)
        if text.startswith("s3://"):
            return cls(text.rstrip("/"), endpoint)
        if "://" in text:
            raise InputError(f"{text}: only local paths and s3:// addresses can be used.")
        return cls(os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        inside = os.path.join(os.getcwd(), "")
        return self.url.removeprefix(inside)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return not self.url.startswith("s3://")

    @property
    def path(self) -> str:
        return self.url.removeprefix("s3://")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return replace(self, url=self.url.rpartition("/")[0] or "/")

    @property
    def filesystem(self) -> Any:
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True)
        return fsspec.filesystem(
            "s3", endpoint_url=self.endpoint, use_listings_cache=False, config_kwargs=_S3_LIMITS
        )

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this location or lies under it."""
        own, theirs = (os.path.realpath(x.url) if x.is_local else x.url for x in (self, other))
        return f"{theirs}/".startswith(f"{own}/")

    def exists(self) -> bool:
        return bool(self.filesystem.exists(self.path))

    def is_file(self) -> bool:
        return bool(self.filesystem.isfile(self.path))

    def open(self, mode: str = "rb") -> IO[bytes]:
        if not self.is_local:
            return self.filesystem.open(self.path, mode)
        if "r" not in mode:
            os.makedirs(self.parent.path, exist_ok=True)
        return open(self.path, mode)

    def read_json(self) -> Any:
        with self.open() as file:
            return json.load(file)

    def write(self, content: bytes) -> None:
        """Write a whole file, so that a reader never sees half of it."""
        target = replace(self, url=f"{self.url}.{os.getpid()}.tmp") if self.is_local else self
        with target.open("wb") as file:
            file.write(content)
        if self.is_local:
            os.replace(target.path, self.path)

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, indent=2, allow_nan=False).encode() + b"\n")

    def files(self) -> dict[str, dict[str, Any]]:
        """Details of every file at or under here, by its path from here ("" for a lone file)."""
        found = self.filesystem.find(self.path, detail=True)
        return {
            path[len(self.path) :].lstrip("/"): details
            for path, details in sorted(found.items())
            if not path.endswith("/")
        }

    def remove(self) -> None:
        if self.is_local:
            is_folder = os.path.isdir(self.path) and not os.path.islink(self.path)
            with suppress(FileNotFoundError, NotADirectoryError):
                (shutil.rmtree if is_folder else os.unlink)(self.path)
        elif paths := list(self.filesystem.find(self.path)):
            self.filesystem.rm(paths)

    def move(self, target: "Location") -> None:
        """Move a file or a folder, if it exists, into whatever is at `target`."""
        if self.is_local and self.exists() and not target.exists():
            os.makedirs(target.parent.path, exist_ok=True)
            os.rename(self.path, target.path)
            return
        for name in self.files():
            source, destination = (self / name, target / name) if name else (self, target)
            self.filesystem.cp_file(source.path, destination.path)
        self.remove()


@contextmanager
def reaching(location: Location) -> Iterator[None]:
    """Turn a failure to reach storage into an error that says what to check."""
    try:
        if not location.is_local:
            # Asked outright, because s3fs reports a missing or forbidden bucket as merely empty.
            bucket, _, prefix = location.path.partition("/")
            location.filesystem.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
        yield
    except PermissionError as error:
        raise InputError(f"{location}: access was denied ({error}). Check your rights.") from error
    except Exception as error:
        if not location.is_local and isinstance(error, FileNotFoundError):
            raise InputError(f"{location}: no such bucket or file. Check the name.") from error
        if type(error).__module__.startswith("botocore"):
            raise InputError(
                f"{location}: S3 could not be reached ({error}). "
                "Check your AWS credentials and --s3-endpoint."
            ) from error
        raise
