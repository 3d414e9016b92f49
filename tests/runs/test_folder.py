"""A failed or interrupted run never looks finished, and never harms an earlier result."""

import errno
import itertools
import json

import pytest

import ubi_ray
from tests import portfolios
from ubi_ray import InputError, RunError
from ubi_ray.runs.folder import RunFolder
from ubi_ray.stages import scoring
from ubi_ray.stages.planning import figures
from ubi_ray.tables.storage import Location

TABLE = portfolios.drivers(200, risky=True)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and ".partial" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files}


def fail(monkeypatch, owner, name, error, after=0):
    original, calls = getattr(owner, name), itertools.count()

    def failing(*args, **kwargs):
        if next(calls) == after:
            raise error
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, failing)


def test_overwrite_replaces_only_the_earlier_run(run, tmp_path):
    out = tmp_path / "out"
    run("optimize", TABLE, budget=900, out=out, csv=True)
    (out / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        run("optimize", TABLE, budget=500, out=out)
    run("optimize", out / "drivers", budget=500, out=out, overwrite=True)
    names = ["drivers", "impact.csv", "notes.txt", "plan", "proof", "report.html", "summary.json"]
    assert sorted(path.name for path in out.iterdir()) == names
    assert ubi_ray.verify(out, workers=0).ok


def test_an_input_is_never_overwritten(run, tmp_path):
    out = tmp_path / "out"
    run("optimize", TABLE, budget=900, out=out, csv=True)
    with pytest.raises(InputError, match="is an input"):
        run("optimize", out / "drivers.csv", budget=500, out=out, overwrite=True)


@pytest.mark.parametrize("moves", range(10))
def test_an_interruption_while_publishing_is_undone(run, tmp_path, monkeypatch, moves):
    run("optimize", TABLE, budget=900, out=tmp_path)
    before = contents(tmp_path)
    fail(monkeypatch, Location, "move", KeyboardInterrupt, moves)
    with pytest.raises(KeyboardInterrupt):
        run("optimize", TABLE[:9], budget=500, out=tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_swap_cut_short_by_a_crash_is_undone_by_the_next_run(run, tmp_path, monkeypatch):
    run("optimize", TABLE, budget=900, out=tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        fail(patch, Location, "move", SystemExit, 7)
        patch.setattr(RunFolder, "_undo", lambda *_: None)  # a killed process cleans nothing up
        run("optimize", TABLE[:9], budget=500, out=tmp_path, overwrite=True)
    assert not (tmp_path / "summary.json").exists()
    with pytest.raises(InputError, match="already holds a finished run"):
        run("optimize", TABLE, budget=500, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_is_named_and_the_run_resumes(run, tmp_path, monkeypatch):
    policies, out = portfolios.policies(1500)[0], tmp_path / "out"
    options = {"budget": 5000, "assume_response": 1, "out": out}
    fail(monkeypatch, figures, "gather", OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(RunError, match="the disk is full"):
        run("reprice", policies, **options)
    assert not contents(out)
    (checkpoint,) = out.glob(".partial/*/checkpoint.json")
    assert json.loads(checkpoint.read_text())["saved"]["shadow_prices"]
    with pytest.raises(InputError, match="--horizon changed"):
        run("reprice", policies, horizon=3, resume=True, **options)
    with pytest.raises(InputError, match="DataFrame changed"):
        run("reprice", policies.assign(age=policies.age + 1), resume=True, **options)
    with monkeypatch.context() as patch:
        fail(patch, scoring, "score", AssertionError("a finished stage ran again"))
        resumed = run("reprice", policies, resume=True, **options)
    whole = run("reprice", policies, budget=5000, assume_response=1)
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-4)
    assert resumed.summary["files"] == whole.summary["files"]
    assert not (out / ".partial").exists()


@pytest.mark.parametrize("overwrite", [True, False])
def test_two_runs_aimed_at_one_folder_do_not_mix(run, tmp_path, monkeypatch, overwrite):
    gather = figures.gather

    def overtaken(*args):
        monkeypatch.setattr(figures, "gather", gather)
        run("optimize", TABLE[:9], budget=50, out=tmp_path, csv=True)
        return gather(*args)

    monkeypatch.setattr(figures, "gather", overtaken)
    if overwrite:
        run("optimize", TABLE, budget=900, out=tmp_path, overwrite=True)
    else:
        with pytest.raises(InputError, match="already holds a finished run"):
            run("optimize", TABLE, budget=900, out=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["drivers"] == (
        200 if overwrite else 9
    )
    assert (tmp_path / "plan.csv").exists() != overwrite
    assert ubi_ray.verify(tmp_path, workers=0).ok
