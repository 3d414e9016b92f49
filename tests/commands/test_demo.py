"""The demo, and what programs that were written against earlier releases ask of it."""

import logging
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

import ubi_ray


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return ubi_ray.demo(
        drivers=2000, workers=0, horizon=2, out=tmp_path_factory.mktemp("d") / "run"
    )


def test_it_closes_on_one_screen_and_says_that_it_is_simulated(demo):
    lines = str(demo).splitlines()
    assert len(lines) <= 20 and max(len(x) for x in lines if demo.out not in x) <= 100
    assert "simulated drivers" in lines[1]
    assert f"{demo.saving:,.0f}" not in str(demo)


def test_it_measures_the_pilot_and_makes_offers_from_a_card(demo):
    assert demo.summary["response"]["detected"] and demo.saving > 0
    assert {"prepared", "verdict"} <= set(demo.summary)
    offers, card = demo.table("offers"), demo.table("rate_card").set_index("row")
    assert list(offers.discount) == list(card.discount_1[offers.card_row])
    assert offers.offer[offers.discount > 0].str.startswith("Cut your harsh events").all()
    assert ubi_ray.verify(demo.out, workers=0).faults == []


def test_its_period_table_is_the_dated_book_and_a_year_of_its_own_offers(demo, run):
    policies, claims, trips = (
        Path(demo.out, "book", x) for x in ("policies.csv", "claims.csv", "trips")
    )
    dated = {"claims": claims, "trips": trips, "period": "year", "as_of": "2025-12-31"}
    prepared = run("prepare", policies, **dated).table("policies").astype({"period": int})
    prepared, table = (
        x.set_index(["period", "driver_id"]) for x in (prepared, demo.table("policies"))
    )
    same = ["discount", "earned", "Brake.06miles", "Total.miles.driven", "Credit.score"]
    pd.testing.assert_frame_equal(
        prepared[same], table.loc[prepared.index, same], check_dtype=False
    )
    assert list(prepared.claim_count[2023].sort_index()) == list(table.NB_Claim[2023])
    settled = run("settle", demo.out, Path(demo.out, "policies"))
    assert settled.owed == pytest.approx(
        table.loc[2026].eval("premium * discount * earned").sum(), rel=1e-3
    )
    assert settled.owed == pytest.approx(settled.forecast, rel=0.25)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"method": "subgradient", "max_rounds": 2}, "cannot go with this --method"),
        ({"by_segment": True}, "cannot go with --by-segment"),
        (
            {"segment_budget": {"Commute": "0.2%"}, "rate_by": ["Car.use", "Pct.drive.mon"]},
            "card of",
        ),
        ({"rate_rows": 2, "tiers": [0, 0.1], "holdout": 0.1, "pilot": 0.1}, "card of"),
    ],
)
def test_it_leaves_out_only_what_an_option_cannot_go_with(run, options, said):
    result = run("demo", drivers=300, horizon=1, **options)
    assert said in " ".join(str(result).split())
    assert ("rate_card.csv" in result.summary["files"]) == (said == "card of")


def test_it_resumes_and_says_little(tmp_path, caplog):
    options = {"drivers": 300, "horizon": 1, "workers": 0, "out": tmp_path}
    stop = patch("ubi_ray.commands.steps.planning.plan", side_effect=KeyboardInterrupt)
    with stop, pytest.raises(KeyboardInterrupt):
        ubi_ray.demo(**options)
    with caplog.at_level(logging.INFO, "ubi_ray"):
        result = ubi_ray.demo(resume=True, **options)
    assert "Resuming after: train, score, estimate." in caplog.messages
    assert (
        "Planning the next offers" in caplog.messages and "Writing the plan" not in caplog.messages
    )
    assert "The pilot. 300 simulated drivers" in str(result)
