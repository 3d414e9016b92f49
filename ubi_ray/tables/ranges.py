"""Read an S3 object as a seekable file through range requests, fetching little that is not read.

An object is divided into numbered *blocks* of a fixed size, which are fetched and cached whole.
"""

import io
import threading
from collections.abc import Iterable
from typing import Any

from ubi_ray.tables.s3 import Key, map_concurrently

_BLOCK = 1 << 14  # bytes
_BLOCKS_A_REQUEST = 512  # the most that one request fetches
_CACHED_BLOCKS = 4096  # the most that a BlockCache holds
_SMALL_READ = 1 << 18  # bytes; only a read smaller than this triggers reading ahead


class BlockCache:
    """The blocks most recently fetched from one table's files, by path and block number.

    It saves requests because headers and samples are read several times over.
    """

    def __init__(self) -> None:
        self.blocks: dict[tuple[str, int], bytes] = {}
        self._lock = threading.Lock()

    def add(self, path: str, blocks: dict[int, bytes]) -> None:
        """Store one file's blocks, and evict the oldest if the cache is over its limit."""
        with self._lock:
            self.blocks.update(((path, number), block) for number, block in blocks.items())
            for oldest in list(self.blocks)[:-_CACHED_BLOCKS]:
                del self.blocks[oldest]

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockCache, ()  # pickled empty, so that no data is sent to workers


class RangedFile(io.BufferedIOBase):
    """A read-only, seekable file over an S3 object of `size` bytes.

    Given the object's ETag as `tag`, a fetch fails if the object has changed since. If a fetch
    failed, a `with` block raises that error, since pyarrow and zipfile may report a damaged file.
    """

    def __init__(
        self, key: Key, size: int, tag: str | None, cache: BlockCache | None = None
    ) -> None:
        self._key, self._size, self._tag, self._cache = key, size, tag, cache
        self._position = self._streak = 0  # the streak is the bytes read since the last jump
        self._prefetched: dict[int, bytes] = {}
        self._latest: dict[int, bytes] = {}  # from the last read that had to fetch
        self._failure: OSError | None = None

    @classmethod
    def of(cls, key: Key) -> "RangedFile":
        """Open an object whose size is not yet known.

        The request that learns the size also fetches the first blocks, which are all of a small
        file.
        """
        content, size, tag = key.get(0, _BLOCK * _BLOCKS_A_REQUEST)
        file = cls(key, size, tag)
        file._prefetched = _split(0, content)
        return file

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self.close()
        if self._failure and isinstance(error, Exception | None):
            raise self._failure from None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = max(offset + (0, self._position, self._size)[whence], 0)
        self._position, self._streak = position, self._streak * (position == self._position)
        return position

    def prefetch(self, spans: Iterable[tuple[int, int]]) -> None:
        """Fetch these (start, end) byte ranges concurrently, replacing any earlier prefetch."""
        self._prefetched = self._blocks({n for span in spans for n in self._block_numbers(*span)})

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        end = self._size if size is None or size < 0 else min(start + size, self._size)
        if end <= start:
            return b""
        numbers = self._block_numbers(start, end)
        blocks = self._in_memory(numbers)
        if len(blocks) < len(numbers):
            # Decompressors make many small reads, so read ahead. Going only a quarter of the
            # streak further bounds what is fetched and never read.
            ahead = min(self._streak // 4, _BLOCK * _BLOCKS_A_REQUEST) * (end - start < _SMALL_READ)
            blocks = self._latest = self._blocks(set(self._block_numbers(start, end + ahead)))
        self._position, self._streak = end, self._streak + end - start
        return b"".join(blocks[n][max(start - n * _BLOCK, 0) : end - n * _BLOCK] for n in numbers)

    def read1(self, size: int = -1) -> bytes:
        return self.read(size)

    def _block_numbers(self, start: int, end: int) -> range:
        """Return the numbers of the blocks that cover the bytes from `start` up to `end`."""
        return range(start // _BLOCK, -(-min(end, self._size) // _BLOCK))

    def _in_memory(self, numbers: Iterable[int]) -> dict[int, bytes]:
        """Return those of the numbered blocks that need no request."""
        cache, path = self._cache.blocks if self._cache else {}, self._key.path
        return {
            n: block
            for n in numbers
            if (block := self._prefetched.get(n) or self._latest.get(n) or cache.get((path, n)))
        }

    def _blocks(self, numbers: set[int]) -> dict[int, bytes]:
        """Return the numbered blocks, fetching each run of missing neighbours in one request."""
        blocks = self._in_memory(numbers)
        runs: list[range] = []
        for number in sorted(numbers - blocks.keys()):
            joins = runs and runs[-1].stop == number and len(runs[-1]) < _BLOCKS_A_REQUEST
            runs.append(range(runs.pop().start if joins else number, number + 1))
        if self._failure:  # a reader that tries again would wait out the outage again
            raise self._failure
        try:
            answers = map_concurrently(self._fetch, runs)
        except OSError as error:
            self._failure = error
            raise
        for fetched in answers:
            blocks |= fetched
            if self._cache:
                self._cache.add(self._key.path, fetched)
        return blocks

    def _fetch(self, run: range) -> dict[int, bytes]:
        """Return a run of consecutive blocks, fetched in one request."""
        fetched = self._key.get(run.start * _BLOCK, run.stop * _BLOCK, self._tag)
        return _split(run.start, fetched.content)


def _split(first: int, content: bytes) -> dict[int, bytes]:
    """Return `content` cut into blocks, numbered from `first`."""
    starts = range(0, len(content), _BLOCK)
    return {number: content[at : at + _BLOCK] for number, at in enumerate(starts, first)}
