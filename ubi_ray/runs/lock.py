"""The lock that lets one run at a time swap its results into OUT.

It names the holder's work folder, and lasts as long as the lease on that folder does.
"""

import itertools
import json
import re
import time
from contextlib import suppress

from ubi_ray.tables import retries
from ubi_ray.tables.storage import Location

_NOBODY = "nobody"  # stands for the work folder of a lock that names none
_WRITING = 2.0  # seconds allowed between creating the lock on a disk and writing in it


class Lock:
    """The file `lock`, beside the work folders in `partial`."""

    def __init__(self, partial: Location) -> None:
        self.file = partial / "lock"

    def take(self, work: Location) -> bool:
        """Take the lock for a work folder if it is free, and return whether it was."""
        try:
            with self.file.open("xb") as file:
                # Only earlier releases read the time.
                file.write(json.dumps({"work": work.name, "at": time.time()}).encode())
        except FileExistsError:
            return False
        return True

    def holder(self) -> Location | None:
        """Return the work folder that holds the lock, or None if it is free.

        A lock that stays empty or damaged is put down to a folder that no run owns.
        """
        if (name := self._name()) == _NOBODY:
            time.sleep(_WRITING)
            name = self._name()
        return self.file.parent / name if name else None

    def _name(self) -> str | None:
        try:
            content = self.file.read()
        except (FileNotFoundError, NotADirectoryError):
            return None
        with suppress(ValueError, KeyError, TypeError):
            if re.fullmatch(r"\w+", name := json.loads(content)["work"]) and name != self.file.name:
                return name
        return _NOBODY

    def free(self, work: Location) -> None:
        """Free the lock, which this work folder holds."""
        repeats = itertools.count()

        def attempt() -> None:
            # An attempt whose answer was lost may have freed it, and another run taken it since.
            if not next(repeats) or self.holder() == work:
                self.file.remove_file()

        retries.persistently(attempt, self.file.endpoint)
