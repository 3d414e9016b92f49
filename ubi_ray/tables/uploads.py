"""Write an S3 object as a file, so that it appears whole or not at all."""

import io
from typing import Any

from ubi_ray.tables.s3 import Key, Multipart

_PART_BYTES = 50 << 20  # S3 takes 10,000 parts, so an object may have about 500 GB


class Upload(io.BufferedIOBase):
    """A write-only file that becomes an S3 object when it is closed.

    If it is `exclusive`, closing raises FileExistsError where the object already exists. A `with`
    block that fails writes nothing. If a request failed, the block raises that error, whatever a
    library has made of it since.
    """

    def __init__(self, key: Key, exclusive: bool) -> None:
        self._key, self._exclusive = key, exclusive
        self._held, self._size = bytearray(), 0
        self._parts: Multipart | None = None
        self._failure: OSError | None = None

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def write(self, content: Any) -> int:
        if self._failure:
            raise self._failure
        before = len(self._held)
        self._held.extend(memoryview(content))
        self._size += (written := len(self._held) - before)
        try:
            while len(self._held) > _PART_BYTES:
                self._parts = self._parts or Multipart(self._key)
                self._parts.add(bytes(memoryview(self._held)[:_PART_BYTES]))
                del self._held[:_PART_BYTES]
        except OSError as error:
            self._failure = error
            raise
        return written

    def close(self) -> None:
        if self.closed:
            return
        try:
            if self._failure:
                raise self._failure
            if self._parts:
                self._parts.add(bytes(self._held))
                self._parts.complete(self._exclusive)
                self._parts = None
            else:
                self._key.put(bytes(self._held), self._exclusive)
        finally:
            self._drop()

    def _drop(self) -> None:
        """Close the file, and give up whatever has not become an object."""
        parts, self._parts, self._held = self._parts, None, bytearray()
        super().close()
        if parts:
            parts.abort()

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is None or self._failure:
            self.close()
        self._drop()

    def __del__(self) -> None:
        """Do nothing, where other files close themselves: an unclosed upload is not whole."""
