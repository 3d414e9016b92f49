"""One interface to files and folders, whether on local disk or on S3."""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import IO, Any, cast

import fsspec

from ubi_ray.errors import InaccessibleError, InputError, StorageRefusal
from ubi_ray.tables import retries, s3
from ubi_ray.tables.ranges import BlockCache, RangedFile
from ubi_ray.tables.s3 import Answer, Item
from ubi_ray.tables.uploads import Upload

_guard: ContextVar[Callable[[], object]] = ContextVar("guard", default=lambda: None)


@dataclass(frozen=True)
class Location:
    """The address of a file or folder, which need not exist. `location / name` gives a child."""

    url: str  # absolute, because workers do not share our working folder
    endpoint: str | None = None  # of an S3-compatible store

    @classmethod
    def of(cls, path: str | os.PathLike[str], endpoint: str | None = None) -> "Location":
        """Return the location of a local path or an s3:// address. Other schemes are refused."""
        text = os.fspath(path)
        if text.startswith("s3://"):
            return cls(text.rstrip("/"), endpoint)
        if "://" in text:
            raise InputError(f"{text}: only local paths and s3:// addresses can be used.")
        return cls(os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        """Return the address for messages, relative to the working folder if it is inside that."""
        inside = os.path.join(os.getcwd(), "")
        return self.url.removeprefix(inside)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return not self.url.startswith("s3://")

    @property
    def path(self) -> str:
        """Return the address as filesystems take it: an absolute path, or `bucket/key` on S3."""
        return self.url.removeprefix("s3://")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return replace(self, url=self.url.rpartition("/")[0] or "/")

    @property
    def filesystem(self) -> Any:
        """Return the fsspec filesystem that holds this location."""
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True)
        return self._key.filesystem

    @property
    def _key(self) -> s3.Key:
        """Return this location as an S3 bucket and key."""
        bucket, _, key = self.path.partition("/")
        return s3.Key(bucket, key, self.endpoint)

    def holds(self, other: "Location") -> bool:
        """Return whether `other` is this location or lies under it, after following symlinks."""
        own, theirs = (os.path.realpath(x.url) if x.is_local else x.url for x in (self, other))
        return f"{theirs}/".startswith(f"{own}/")

    def each(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Return `function(item)` for each item: one at a time on disk, and concurrently on S3."""
        return list(map(function, items)) if self.is_local else s3.map_concurrently(function, items)

    def exists(self) -> bool:
        with suppress(FileNotFoundError):
            return os.path.exists(self.path) if self.is_local else any(self._key.objects())
        return False

    def is_file(self) -> bool:
        # Not `isfile`, which answers no when it is denied.
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                return bool(self.filesystem.info(self.path)["type"] == "file")
            self._key.check()
            return True
        return False

    def names(self) -> list[str]:
        """Return the sorted names directly inside this folder, or none if it is not a folder."""
        with suppress(FileNotFoundError, NotADirectoryError):
            return sorted(os.listdir(self.path)) if self.is_local else self._key.names()
        return []

    def present(self, names: Iterable[str]) -> list[str]:
        """Return those of `names` that exist directly inside this folder."""
        if self.is_local:  # where a listing would not do, since a disk may ignore case
            return [name for name in names if (self / name).exists()]
        listed = set(self.names())
        return [name for name in names if name in listed]

    def open(self, mode: str = "rb") -> IO[bytes]:
        """Open the file as "rb", "wb" or "xb". Writing creates any missing parent folders."""
        if self.is_local:
            if "r" not in mode:
                os.makedirs(self.parent.path, exist_ok=True)
            return open(self.path, mode)
        if "r" in mode:
            return cast(IO[bytes], RangedFile.of(self._key))
        return cast(IO[bytes], Upload(self._key, exclusive="x" in mode))

    def open_listed(self, size: int, tag: str | None, cache: BlockCache) -> IO[bytes]:
        """Open for reading a file whose size and ETag are known from a listing.

        On S3 nothing is fetched until it is read, and a fetch fails if the object has changed
        since.
        """
        if self.is_local:
            return self.open()
        return cast(IO[bytes], RangedFile(self._key, size, tag, cache))

    def read(self, start: int = 0, end: int | None = None) -> bytes:
        """Return the bytes from `start` up to `end`, or by default the whole file."""
        if end is not None and not self.is_local:
            return self._key.get(start, end).content
        with self.open() as file:
            file.seek(start)
            return file.read(-1 if end is None else end - start)

    def read_json(self) -> Any:
        return json.loads(self.read())

    def write(self, content: bytes) -> None:
        """Write a whole file atomically, so that a reader never sees half of it."""
        target = replace(self, url=f"{self.url}.{os.getpid()}.tmp") if self.is_local else self
        with target.open("wb") as file:
            file.write(content)
        if self.is_local:
            os.replace(target.path, self.path)

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, indent=2, allow_nan=False).encode() + b"\n")

    def files(self, skip: Callable[[str], bool] = lambda _: False) -> dict[str, dict[str, Any]]:
        """Return the details of every file at or under this location, sorted by relative path.

        If the location is itself a file, its path is "". The details hold "size", and "mtime" on
        disk or "ETag" on S3. Paths for which `skip` is true are left out. Any other folder that
        cannot be listed raises an error.
        """
        if self.is_local:
            return dict(sorted(self._walk("", skip)))
        found = {}
        with suppress(FileNotFoundError):
            for each in self._key.objects():
                path = each["Key"].removeprefix(self._key.key).lstrip("/")
                if not (each["Key"].endswith("/") or skip(path)):
                    found[path] = {"size": each["Size"], "ETag": each.get("ETag")}
        if len(found) > 1:
            found.pop("", None)  # some tools mark a folder with an object of its name
        return dict(sorted(found.items()))

    def _walk(self, inside: str, skip: Callable[[str], bool]) -> Iterator[tuple[str, Any]]:
        """Yield (relative path, details) for each local file under the subfolder `inside`."""
        # Not `find`, which silently skips a folder that it is not allowed to list.
        try:
            entries = self.filesystem.ls((self / inside).path, detail=True)
        except (FileNotFoundError, NotADirectoryError):
            if inside:
                raise
            return
        for details in entries:
            if not skip(path := details["name"][len(self.path) :].lstrip("/")):
                is_folder = details["type"] == "directory"
                yield from self._walk(path, skip) if is_folder else [(path, details)]

    def remove(self, spare: Callable[[str], bool] | None = None) -> list[str]:
        """Remove this file, or this folder and all that it holds, if it exists.

        The files directly inside for whose names `spare` is true are left, and their names
        returned.
        """
        _guard.get()()
        spared: list[str] = []
        with suppress(FileNotFoundError, NotADirectoryError):
            if not self.is_local:
                key = self._key
                found = {x["Key"].removeprefix(f"{key.key}/"): x["Key"] for x in key.objects()}
                spared = [name for name in found if spare and spare(name)]
                key.delete([found[name] for name in found if name not in spared])
            elif spare:
                spared = list(filter(spare, names := self.names()))
                for name in set(names) - set(spared):
                    (self / name).remove()
            else:
                is_folder = os.path.isdir(self.path) and not os.path.islink(self.path)
                (shutil.rmtree if is_folder else os.unlink)(self.path)
        return spared

    def remove_file(self) -> None:
        """Remove what is known to be a file. On S3 this saves the listing that `remove` needs."""
        self.remove() if self.is_local else self._key.delete([self._key.key])

    def remove_holding(self, names: list[str]) -> None:
        """Remove a folder that is known to hold only these files, likewise without a listing."""
        if self.is_local:
            self.remove()
        else:
            self._key.delete([(self / name)._key.key for name in names])

    def move(self, target: "Location", may_stay: bool = False) -> None:
        """Move this file or folder, if it exists, to `target`, merging it with any folder there.

        On S3 this copies and then deletes, so it is not atomic. If the original `may_stay`, it is
        only copied there.
        """
        if not self.is_local:
            own, theirs, found = self._key, target._key, list(self._key.objects())

            def copy(each: dict[str, Any]) -> None:
                there = theirs._replace(key=theirs.key + each["Key"].removeprefix(own.key))
                own._replace(key=each["Key"]).copy(there, each["Size"])

            s3.map_concurrently(copy, found)
            if not may_stay:
                _guard.get()()
                own.delete([each["Key"] for each in found])
        elif self.exists() and not target.exists():
            os.makedirs(target.parent.path, exist_ok=True)
            os.rename(self.path, target.path)
        else:
            for name in self.files():
                source, destination = (self / name, target / name) if name else (self, target)
                self.filesystem.cp_file(source.path, destination.path)
            self.remove()


def guarding_removals(check: Callable[[], object]) -> AbstractContextManager[None]:
    """Return a context in which `Location.remove` first calls `check`, which may raise."""
    return retries.setting(_guard, check)


@contextmanager
def translating_storage_errors(location: Location) -> Iterator[None]:
    """Turn denied access, or a wrong bucket, endpoint or credentials, into an InaccessibleError.

    An outage is no fault of the input, so it is let through.
    """
    try:
        try:
            with retries.opening():
                yield
        except InaccessibleError:
            raise
        except InputError:
            if not location.is_local:  # raises if the real cause is a missing S3 bucket
                any(location._key.objects())
            raise
    except PermissionError as error:
        raise InaccessibleError(
            f"{error.filename or location}: access was denied. Check your rights to list and "
            "read the input, and also to write and delete in --out."
        ) from error
    except FileNotFoundError as error:
        if location.is_local:
            raise
        raise InaccessibleError(f"{location}: no such bucket or file. Check the name.") from error
    except StorageRefusal as error:
        raise InaccessibleError(f"{error}.") from error
