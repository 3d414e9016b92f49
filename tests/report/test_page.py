"""The report in a real browser, and users' text in what we write."""

import csv
import json
import os
from html import escape
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from benchmarks.insurer.discounts import World
from tests import cards, oracle, portfolios
from tools import chromium

SCRIPT = "<script>alert(1)</script>"
needs_chromium = pytest.mark.skipif(
    not (chromium.PROGRAM or os.environ.get("CI")), reason="no Chromium"
)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


def browse(file, scratch):
    """The page as Chromium builds it, its console messages, and the addresses that it asked for."""
    flags = "--dump-dom", "--enable-logging=stderr", f"--log-net-log={scratch / 'net.json'}"
    shown = chromium.open_page(Path(file), scratch, *flags)
    events = [e.get("params", {}) for e in json.loads((scratch / "net.json").read_text())["events"]]
    # A request from a local file has the initiator "null". The browser's own have none.
    requests = [event["url"] for event in events if event.get("initiator") == "null"]
    return Page(shown.stdout), [n for n in shown.stderr.splitlines() if "CONSOLE" in n], requests


@needs_chromium
def test_the_browser_check_can_fail(tmp_path):
    (tmp_path / "bad.html").write_text('<script>oops()</script><img src="http://a.invalid/b.png">')
    _, messages, requests = browse(tmp_path / "bad.html", tmp_path)
    assert "oops" in str(messages)
    assert "http://a.invalid/b.png" in requests


@needs_chromium
@pytest.mark.parametrize("command", ["reprice", "train", "frontier", "simulate", "evaluate"])
def test_opens_offline_and_shows_text_as_text(run, tmp_path, command):
    policies = portfolios.policies(1500)[0].rename(columns={"age": SCRIPT})
    policies["segment"] = np.where(policies.area == "Town", SCRIPT, "$a_b$ & c")
    trial = World.piloted(count=800).table(scores=True).rename(columns={"speeding": SCRIPT})
    rules = {"by_segment": True, "segment_budget": {SCRIPT: 900}, "audit": "segment"}
    table, options = {
        "reprice": (policies, {"assume_response": 1.25, "budget": "2%", **rules}),
        "evaluate": (trial, {"harsh": SCRIPT}),
        "train": (policies, {}),
        "frontier": (portfolios.drivers(200), {"budgets": "0,500,2000"}),
        "simulate": (None, {"drivers": 300, "world": "direct", "horizon": 2}),
    }[command]
    page, messages, requests = browse(
        Path(run(command, table, **options).out, "report.html"), tmp_path
    )
    assert (messages, requests) == ([], [])
    assert "svg" in page.tags
    assert "script" not in page.tags
    assert (SCRIPT in page.texts) == (command in ("reprice", "train", "evaluate"))


@needs_chromium
def test_a_card_shows_its_columns_and_labels_as_text(run, tmp_path):
    table = cards.drivers().rename(columns={"stops": SCRIPT}).replace({"area": {"coast": SCRIPT}})
    result = run("optimize", table, budget="8%", horizon=2, rate_by=[SCRIPT, "area"])
    page, messages, requests = browse(Path(result.out, "report.html"), tmp_path)
    assert (messages, requests, "script" in page.tags) == ([], [], False)
    text = " ".join(page.texts)
    assert all(x in text for x in (f"{SCRIPT} from ", f"area is {SCRIPT}", "Most rows allowed"))


@needs_chromium
def test_a_phone_shows_the_answer_first_and_breaks_no_word(run, tmp_path):
    table = World.piloted(count=3000, share=0.5).table(scores=True).assign(sex="Female")
    html = Path(run("reprice", table, budget="2%").out, "report.html").read_text()
    measuring = """<script>
        const broken = [...document.querySelectorAll("td")].filter(cell => {
            const text = document.createRange();
            text.selectNodeContents(cell);
            return text.getClientRects().length > cell.textContent.split(" ").length;
        });
        const page = frameElement.ownerDocument;
        page.body.append(JSON.stringify({
            broken: broken.map(cell => cell.textContent),
            wide: document.documentElement.scrollWidth,
            cards: document.querySelector(".cards").getBoundingClientRect().bottom,
        }));
    </script>"""
    # A window cannot be as narrow as a phone, but a frame can. The page forbids all scripts.
    page = escape(html.replace("Content-Security-Policy", "none") + measuring)
    (tmp_path / "phone.html").write_text(f'<iframe width=360 height=640 srcdoc="{page}"></iframe>')
    found = json.loads("".join(browse(tmp_path / "phone.html", tmp_path)[0].texts))
    assert found["broken"] == []
    assert found["wide"] <= 360
    assert found["cards"] <= 640


def test_no_formula_reaches_a_spreadsheet(run):
    names = ["=1+1", "+SUM(A1)", "-2+3", "@A1", "\t=1", "-5", "a=b"]
    table = portfolios.drivers(7).assign(driver_id=names, segment=names)
    result = run("optimize", table, budget=90, csv=True, by_segment=True)
    assert list(result.table("plan").driver_id) == names
    for file in ("plan.csv", "drivers.csv", "rate_table.csv"):
        with Path(result.out, file).open(newline="") as stream:
            first = {row[0] for row in csv.reader(stream)}
        assert {"'=1+1", "'+SUM(A1)", "'-2+3", "'@A1", "-5", "a=b"} < first
        assert not any(cell.lstrip().startswith("=") for cell in first)


def test_its_size_does_not_grow_with_the_portfolio(run):
    small, large = (
        run("optimize", portfolios.drivers(n), budget="1%", audit="premium") for n in (500, 50_000)
    )
    sizes = [Path(result.out, "report.html").stat().st_size for result in (small, large)]
    assert sizes[1] < 1.2 * sizes[0]


def test_its_figures_match_a_plain_calculation(run):
    table = portfolios.drivers(3000).assign(sex=["F", "M", "m"] * 1000, current_discount=0.1)
    result = run("optimize", table, budget=15_000, horizon=3)
    seen, plan = result.summary["insights"], oracle.discounts(result.table("plan"), table)

    def saving(plan, scale=1.0):
        responses = (table.filter(like="response") * scale).to_dict("series")
        return result.baseline_cost - oracle.costs(table.assign(**responses), plan).sum()

    assert seen["saving_if_half_response"] == pytest.approx(saving(plan, 0.5))
    assert seen["saving_if_no_response"] == pytest.approx(-sum(result.spend))
    assert saving(plan, seen["break_even_response"]) == pytest.approx(0, abs=1e-3 * result.saving)
    assert seen["falling"][0] == (plan[:, 0] < 0.1).sum()
    risk = table.probability * table.severity
    for rule, order in (("safest", np.argsort(risk)), ("riskiest", np.argsort(-risk))):
        funded = np.zeros_like(plan)
        left = 15_000 - (0.2 * table.premium[order]).cumsum().shift(fill_value=0)
        funded[order] = (left / table.premium[order]).clip(0, 0.2).to_numpy()[:, None]
        assert seen["saving_by_rule"][rule] == pytest.approx(saving(funded), rel=2e-3)
    even = np.full_like(plan, 15_000 / table.premium.sum())
    assert seen["saving_by_rule"]["uniform"] == pytest.approx(saving(even))
    assert seen["by_risk_decile"][-1]["rewards"] == pytest.approx(sum(result.spend))
    men, women = seen["audit"]["sex"]
    assert (men["drivers"], women["drivers"]) == (2000, 1000)
    assert women["discount_ratio"] == pytest.approx(
        plan[::3].mean() / plan[table.sex != "F"].mean()
    )
