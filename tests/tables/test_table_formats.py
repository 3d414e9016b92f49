"""Folders whose log says which files are in the table, written by the formats' own library."""

import sys

import pytest
from deltalake import DeltaTable, write_deltalake

import ubi_ray
from tests import portfolios
from ubi_ray import InputError

DRIVERS = portfolios.drivers(60).assign(segment=["north west", "a/b", "south"] * 20)


@pytest.fixture(params=[None, "segment"])
def delta(tmp_path, request):
    for mode in ("error", "overwrite"):
        write_deltalake(tmp_path / "delta", DRIVERS, mode=mode, partition_by=request.param)
    return tmp_path / "delta"


def test_only_the_current_rows_of_a_delta_table_are_read(run, delta):
    DeltaTable(delta).delete("premium > 900")
    DeltaTable(delta).create_checkpoint()
    DeltaTable(delta).update({"premium": "premium + 1"}, predicate="segment = 'south'")
    right = DRIVERS[DRIVERS.premium <= 900].set_index("driver_id")[["premium", "segment"]]
    right["premium"] += right.segment == "south"
    plan = run("optimize", delta, budget=100, horizon=1).table("plan").set_index("driver_id")
    assert len(plan) == len(right) < len(DRIVERS)
    assert plan[list(right)].to_dict() == right.to_dict()


def test_without_the_extra_the_error_says_how_to_get_it(delta, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install 'ubi-ray\[delta\]'"):
        ubi_ray.inspect(delta)


def test_a_part_of_a_delta_table_or_a_folder_above_it_is_refused(tmp_path):
    write_deltalake(tmp_path / "delta", DRIVERS, partition_by="segment")
    for folder in (tmp_path, tmp_path / "delta/segment=south"):
        with pytest.raises(InputError, match="is a Delta table, which must be read whole"):
            ubi_ray.inspect(folder)


@pytest.mark.parametrize(
    ("name", "sign", "given"),
    [
        ("Iceberg", "metadata/00001-a.metadata.json", "."),
        ("Iceberg", "metadata/v2.metadata.json", "data"),
        ("Hudi", ".hoodie/hoodie.properties", "."),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, name, sign, given):
    for path in (sign, "data/0.parquet"):
        (tmp_path / path).parent.mkdir()
        DRIVERS.to_parquet(tmp_path / path)
    with pytest.raises(InputError, match=f"is an Apache {name} table"):
        ubi_ray.inspect(tmp_path / given)
