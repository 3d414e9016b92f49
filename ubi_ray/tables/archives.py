"""The tables inside a zip file."""

import zipfile
from typing import IO

from ubi_ray.errors import InputError
from ubi_ray.tables import limits

_TABLES = (".csv", ".tsv", ".gz", ".parquet", ".xlsx")


def is_hidden(path: str) -> bool:
    """Whether a file in a folder or an archive is some program's bookkeeping."""
    steps = path.split("/")
    marked = any(step.startswith(("_", ".", "~$")) and "=" not in step for step in steps)
    return marked or path.endswith(".crc")


def members(file: IO[bytes], name: str) -> dict[str, int] | None:
    """The unpacked size of each table, by its path. None if the file is a workbook."""
    try:
        entries = zipfile.ZipFile(file).infolist()
    except zipfile.BadZipFile as error:
        raise InputError(f"{name}: is not a readable xlsx or zip file ({error}).") from error
    if any(entry.filename in ("[Content_Types].xml", "mimetype") for entry in entries):
        return None
    entries = [each for each in entries if not (each.is_dir() or is_hidden(each.filename))]
    entries = [each for each in entries if each.filename.lower().endswith(_TABLES)] or entries
    for entry in entries:
        if entry.flag_bits & 1:
            raise InputError(f"{name}: is protected by a password. Unpack it first.")
        if entry.file_size > max(limits.GZIP_FREE_BYTES, limits.GZIP_RATIO * entry.compress_size):
            raise InputError(f"{name}: {limits.UNPACKS_TOO_FAR}")
    return dict(sorted((entry.filename, entry.file_size) for entry in entries))
