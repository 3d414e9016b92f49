"""List the tables inside a zip file, and tell data files from hidden ones."""

import zipfile
from typing import IO

from ubi_ray.errors import InputError
from ubi_ray.tables import limits

_TABLES = (".csv", ".tsv", ".gz", ".parquet", ".xlsx")


def is_hidden(path: str) -> bool:
    """Return whether a file in a folder or archive is bookkeeping, such as `_SUCCESS`.

    `path` is relative to that folder. A `key=value` partition folder never counts as hidden.
    """
    steps = path.split("/")
    marked = any(step.startswith(("_", ".", "~$")) and "=" not in step for step in steps)
    return marked or path.endswith(".crc")


def members(file: IO[bytes], name: str) -> dict[str, int] | None:
    """Return the unpacked size in bytes of each table in a zip file, by its path.

    Return None if the file is a workbook, which is a zip file too. If no member has a table's
    extension, all that are not hidden are taken. `name` is the file's name in error messages.
    """
    try:
        entries = zipfile.ZipFile(file).infolist()
    except zipfile.BadZipFile as error:
        raise InputError(f"{name}: is not a readable xlsx or zip file ({error}).") from error
    if any(entry.filename in ("[Content_Types].xml", "mimetype") for entry in entries):
        return None
    entries = [each for each in entries if not (each.is_dir() or is_hidden(each.filename))]
    entries = [each for each in entries if each.filename.lower().endswith(_TABLES)] or entries
    for entry in entries:
        if entry.flag_bits & 1:  # the zip format's flag for encryption
            raise InputError(f"{name}: is protected by a password. Unpack it first.")
        if entry.file_size > max(limits.GZIP_FREE_BYTES, limits.GZIP_RATIO * entry.compress_size):
            raise InputError(f"{name}: {limits.UNPACKS_TOO_FAR}")
    return dict(sorted((entry.filename, entry.file_size) for entry in entries))
