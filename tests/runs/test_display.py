"""Progress is a bar on a terminal, and plain lines anywhere else."""

import os
import pty
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from tests import portfolios, shards
from ubi_ray.runs import display
from ubi_ray.tables.storage import Location


def test_a_terminal_gets_a_bar_and_a_log_gets_lines(tmp_path):
    portfolios.policies(3000)[0].to_csv(tmp_path / "in.csv", index=False)
    command = [sys.executable, "-m", "ubi_ray", "train", "in.csv", "--overwrite"]
    options = {"cwd": tmp_path, "env": os.environ | {"TERM": "xterm"}}
    ours, theirs = pty.openpty()
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, **options):
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # which is how Linux ends a terminal's output
            while chunk := os.read(ours, 1 << 16):
                shown += chunk
    os.close(ours)
    assert "━" in shown.decode() and "Results are in" in shown.decode()
    logged = subprocess.run(command, capture_output=True, text=True, check=True, **options).stderr
    assert "Training the risk models" in logged and "\x1b" not in logged


def test_a_workers_note_gives_the_share_done_and_the_time_left(tmp_path, monkeypatch):
    monkeypatch.setattr(display, "_NOTE_EVERY", -1)
    file = Location.of(tmp_path / "note.json")
    meter, note = display.Meter("Training", file, began=time.monotonic() - 1000), display.Note(file)
    assert meter.look().endswith("s so far")
    note(0.1)
    note(0.8)
    assert meter.look().startswith("80% done, about 25")


def test_reading_shows_even_progress_when_shards_take_turns(tmp_path, monkeypatch):
    (folder := tmp_path / "in").mkdir()
    for number in range(8):
        portfolios.policies(20)[0].to_csv(folder / f"{number}.csv", index=False)
    shares = []
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(display.Note, "__call__", lambda _, share: shares.append(share))
    shards.staged(shards.opened(Location.of(folder)), Location.of(tmp_path), 4)
    assert shares == pytest.approx([n / 10 for n in range(8)])
