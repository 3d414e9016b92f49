"""The tutorial's own blocks run, and what its text says of their results is so."""

import json
import re
from pathlib import Path

import pandas as pd

from tools import ROOT, pages, run_docs

PAGE = ROOT / "docs/tutorial.md"


def wording(text):
    """Figures are left out, since they may move a little with the versions of libraries."""
    return " ".join(re.sub(r"-?\d[\d,.]*\d|\d", "#", text).split())


def summary(run):
    return json.loads(Path(run, "summary.json").read_text())


def test_the_programme_runs_as_told_from_the_shell_and_from_python(tmp_path, monkeypatch, capfd):
    outcome = run_docs.run_page(PAGE, tmp_path)
    assert (outcome.failed, outcome.passed_over) == ([], [])
    monkeypatch.chdir(tmp_path)

    printed = wording(capfd.readouterr().out)
    shown = [block.code for block in pages.blocks(PAGE) if block.language == "text"]
    excerpts = [wording(part) for text in shown for part in text.split("…")]
    assert excerpts and [each for each in excerpts if each not in printed] == []

    plan = summary("plan-2027")
    assert summary("plan-2026")["evidence"] == "assumed"
    assert summary("verdict-2026")["verdict"] == "lowered"
    assert plan["evidence"] == "claims" and plan["first_saving"] > 0

    card = pd.read_csv("plan-2027/rate_card.csv").fillna({"harsh_brakes_from": 0})
    assert 1 < len(card) <= 6
    assert card.discount_1[card.harsh_brakes_from.idxmax()] == card.discount_1.max() > 0

    bills = summary("owed-2026"), summary("owed-2027")
    assert [str(bill["period"]) for bill in bills] == ["2026", "2027"]
    assert all(low < x["owed"] < high for x in bills for low, high in [x["forecast_range"]])
    first, second = (bill["owed"] / bill["forecast"] for bill in bills)
    assert first < 0.8 and abs(1 - second) < 1 - first

    for file in "plan-2026/offers.csv", "plan-2027/offers.csv", "owed-2027/payouts.csv":
        pd.testing.assert_frame_equal(pd.read_csv(f"python/{file}"), pd.read_csv(file))
    assert summary("python/verdict-2026")["verdict"] == "lowered"
