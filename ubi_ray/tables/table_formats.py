"""Folders in a *table format*, whose own log says which of their files are still in the table.

Such a folder keeps the files of earlier versions, so reading all of them would count rows that were
removed. Delta Lake's log is read through `deltalake`. The other formats are refused by name.
"""

import re
import tempfile
from collections.abc import Collection
from urllib.parse import unquote

import pyarrow as pa

from ubi_ray.errors import InputError
from ubi_ray.tables.storage import Location

Partitions = dict[str, str | None]  # the columns that are the same throughout one file

_DELTA_LOG = "_delta_log"
# For each format, a path that only its folders hold.
_SIGNS = {
    "Delta": re.compile(rf"(?P<root>.*/)?{_DELTA_LOG}(/.*)?"),
    "Iceberg": re.compile(r"(?P<root>.*/)?metadata/[^/]*\.metadata\.json(\.gz)?"),
    "Hudi": re.compile(r"(?P<root>.*/)?\.hoodie(/.*)?"),
}
_EXPORT = "Export its current rows as Parquet, or pass them from Python as an Arrow table."


def current_files(folder: Location, paths: Collection[str]) -> dict[str, Partitions] | None:
    """Return the files in a Delta table's latest version, or None if the folder is a plain one.

    `paths` are those under the folder, hidden ones too. Raise InputError for any other format, and
    for a folder that is inside such a table or that holds one.
    """
    _refuse_inner_folder(folder)
    for name, sign in _SIGNS.items():
        roots = {match["root"] or "" for path in paths if (match := sign.fullmatch(path))}
        if name == "Delta" and "" in roots:
            return _delta_files(folder)
        if roots:
            table = folder / root.rstrip("/") if (root := min(roots)) else folder
            raise _refusal(table, name)
    return None


def _refusal(table: Location, name: str) -> InputError:
    """Return the error for a table in the format `name` that cannot be read from where it was."""
    if name == "Delta":
        return InputError(f"{table}: is a Delta table, which must be read whole. Name that folder.")
    return InputError(
        f"{table}: is an Apache {name} table, which cannot be read here, since its folder also "
        f"holds rows that were removed. {_EXPORT}"
    )


def _refuse_inner_folder(folder: Location) -> None:
    """Refuse a partition of a table, or Iceberg's `data` folder, which would bypass the log."""
    root = folder
    while "=" in root.name:
        root = root.parent
    if root != folder and (root / _DELTA_LOG).exists():
        raise _refusal(root, "Delta")
    if root.name == "data" and (root.is_local or "/" in root.path):
        beside = (f"metadata/{name}" for name in (root.parent / "metadata").names())
        if any(map(_SIGNS["Iceberg"].fullmatch, beside)):
            raise _refusal(root.parent, "Iceberg")


def _delta_files(folder: Location) -> dict[str, Partitions]:
    """Return each current file of a Delta table, by its path in the folder."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{folder}: is a Delta table, and reading its log needs the deltalake package. "
            "Install it with: pip install 'ubi-ray[delta]'"
        ) from None
    # The library reads a local copy of the log, so S3 is reached only with the run's own settings.
    with tempfile.TemporaryDirectory(prefix="ubi-ray-delta-") as scratch:
        log, copy = folder / _DELTA_LOG, Location.of(scratch) / _DELTA_LOG
        log.each(lambda name: (copy / name).write((log / name).read()), log.files())
        try:
            table = DeltaTable(scratch)
            added = pa.table(table.get_add_actions())
            mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none")
        except (DeltaError, OSError) as error:
            reason = str(error).strip().splitlines()[0].replace(scratch, str(folder))
            raise InputError(f"{folder}: its Delta log could not be read ({reason}).") from error
    may_mask = "deletion_vector" in added.column_names
    masks_rows = may_mask and added["deletion_vector"].null_count < len(added)
    if masks_rows or mapping != "none":
        feature = "deletion vectors" if masks_rows else "column mapping"
        raise InputError(
            f"{folder}: is a Delta table with {feature}, so its files alone do not give its rows. "
            f"{_EXPORT}"
        )
    paths = map(unquote, added["path"].to_pylist())
    if "partition" not in added.column_names:
        return {path: {} for path in sorted(paths)}
    own = (
        {name: None if value is None else str(value) for name, value in (row or {}).items()}
        for row in added["partition"].to_pylist()
    )
    return dict(sorted(zip(paths, own, strict=True), key=lambda pair: pair[0]))
