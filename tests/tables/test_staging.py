"""No row is lost or reordered between a folder and its buckets."""

import errno
import os

import numpy as np
import pyarrow as pa
import pytest

from tests import portfolios, shards
from ubi_ray import InputError
from ubi_ray.tables import ids, limits, spills
from ubi_ray.tables.storage import Location

POLICIES = portfolios.policies(6000, years=2)[0]


@pytest.mark.parametrize("buckets", [1, 2, 64, 65, 2000])
def test_each_bucket_has_its_rows_in_order(tmp_path, monkeypatch, buckets):
    monkeypatch.setattr(spills, "SPILL_BYTES", 15_000)  # so that shards and bands fill several
    monkeypatch.setattr(limits, "BATCH_CELLS", 5000)
    (tmp_path / "in").mkdir()
    for start in range(0, len(POLICIES), 1500):
        POLICIES[start : start + 1500].to_parquet(tmp_path / f"in/{start:05}.parquet")
    with shards.open_files_limited(1024):
        table = shards.opened(Location.of(tmp_path / "in"))
        staged = shards.staged(table, Location.of(tmp_path), buckets)
        found = pa.concat_tables(map(staged.read, range(buckets)))
    homes = ids.hashes(pa.array(POLICIES.policy_id.tolist())) % np.uint64(buckets)
    expected = POLICIES.iloc[np.argsort(homes, kind="stable")]
    assert found["driver_id"].to_pylist() == expected.policy_id.tolist()
    assert found["premium"].to_pylist() == expected.premium.tolist()
    assert found["feature:age"].to_pylist() == expected.age.tolist()
    lean = staged.read(int(homes[0]), features=False)
    assert "feature:age" not in lean.column_names
    assert lean["premium"].to_pylist() == POLICIES.premium[homes == homes[0]].tolist()


def test_a_subfolder_that_cannot_be_listed_is_an_error(run, tmp_path, monkeypatch):
    drivers, scandir = portfolios.drivers(40), os.scandir
    for name, rows in {"north": drivers[:30], "south": drivers[30:], ".trash": drivers}.items():
        (tmp_path / "in" / name).mkdir(parents=True)
        rows.to_csv(tmp_path / "in" / name / "part.csv", index=False)

    def guarded(path):  # since no mode would stop root
        if str(path).endswith(closed):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", guarded)
    closed = "south"
    with pytest.raises(InputError, match="in/south: access was denied"):
        run("optimize", tmp_path / "in", budget=90)
    closed = ".trash"  # which is no part of the table
    assert run("optimize", tmp_path / "in", budget=90).summary["drivers"] == 40
