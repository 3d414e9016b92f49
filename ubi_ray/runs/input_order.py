"""Put a small run's result tables back in the order of its input, each as one part.

Shards write a part each, and hold drivers by a hash of their id. An input that would fit in one
bucket is small enough for the coordinator to sort. The run's work folder then holds:

    order/noted/      for each bucket, where its rows came in the input
    order/unsorted/   the tables as the shards wrote them, which a resumed run needs back
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ubi_ray.cluster import sizing
from ubi_ray.runs.workspace import Workspace
from ubi_ray.tables import ids, outputs
from ubi_ray.tables.staging import ORDINAL, PIECE, Staged
from ubi_ray.tables.storage import Location

# The tables with a row for each policy row, and those with at most one for each driver.
_BY_ROW, _BY_DRIVER = ("scores",), ("drivers", "features", "plan", "proof", "design", "payouts")
# Given a bucket, it returns its staged rows, and which of them are the drivers' own.
Reader = Callable[[int], tuple[pa.Table, np.ndarray | bool]]


@dataclass(frozen=True)
class InputOrder:
    """The order of a run's input, kept under `folder`, for its `results`.

    Unless the input `is_small`, nothing is noted, and so nothing is sorted.
    """

    folder: Location
    results: Location
    is_small: bool

    def note(self, workspace: Workspace, staged: Staged, read: Reader | None = None) -> None:
        """Record where each bucket's rows came in the input, unless one shard will do it all.

        Without `read`, each staged row is a driver's own.
        """
        shards = max(workspace.buckets, sizing.planning_shards(staged.rows_before[-1]))
        if self.is_small and shards > 1:
            workspace.each_bucket(_note, staged, read, self.folder / "noted")

    def sort(self, *names: str) -> None:
        """Sort these result tables, or by default all, unless they are absent or sorted already.

        The shards can no longer read their own parts of them afterwards.
        """
        if not (self.is_small and (self.folder / "noted").exists()):
            return
        done = (self.folder / "unsorted").names()
        present = self.results.present(names or (*_BY_ROW, *_BY_DRIVER))
        if left := [name for name in present if name not in done]:
            noted = _whole(self.folder / "noted")
            for name in left:
                self._sort(name, noted)

    def _sort(self, name: str, noted: pa.Table) -> None:
        """Replace one table's parts with a single one, in the order that was `noted`."""
        folder, unsorted = self.results / name, self.folder / "unsorted" / name
        table = _whole(folder)
        if name not in _BY_ROW:
            noted = noted.filter(noted["own"])
            noted = noted.take(pc.index_in(table["driver_id"], ids.single(noted["driver_id"])))
        table = table.take(np.argsort(noted["place"].to_numpy(), kind="stable"))
        folder.move(unsorted)
        outputs.write_part(folder, 0, [table])
        for other in unsorted.names():
            if not other.endswith(".parquet"):
                (folder / other).write((unsorted / other).read())

    def undo(self) -> None:
        """Put back the parts that the shards wrote, however far an earlier attempt had sorted."""
        (self.folder / "unsorted").move(self.results)


def _note(bucket: int, staged: Staged, read: Reader | None, folder: Location) -> None:
    """Write one bucket's ids, each with a number that rises through the input."""
    rows, own = read(bucket) if read else (staged.read(bucket), True)
    place = (rows[PIECE].to_numpy().astype(np.int64) << 40) + rows[ORDINAL].to_numpy()
    columns = {"driver_id": rows["driver_id"], "place": place, "own": np.full(len(rows), own)}
    outputs.write_part(folder, bucket, [pa.table(columns)])


def _whole(folder: Location) -> pa.Table:
    """Return all of a table's parts, end to end."""
    parts = [folder / name for name in folder.names() if name.endswith(".parquet")]
    return pa.concat_tables(folder.each(outputs.read_file, parts), promote_options="default")
