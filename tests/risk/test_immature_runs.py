"""Whole runs on a latest period that is ragged, or whose claims are not all in."""

import numpy as np

from tests.risk.books import LATEST, book, unscored


def with_own_scores(table):
    noise = np.random.default_rng(1).lognormal(0, 0.1, (2, len(table)))
    return table.assign(
        probability=(table.probability * noise[0]).clip(upper=1), severity=table.severity * noise[1]
    )


def test_late_claims_lower_the_saving_but_the_range_reaches_the_complete_one(run):
    complete, late = (
        run("reprice", with_own_scores(book(3000, **missing)), budget="2%", horizon=1).summary
        for missing in ({}, {"reported": 0.7, "developed": 0.85})
    )
    assert late["saving"] < 0.6 * complete["saving"]
    assert late["saving_range"][1] > complete["saving"]
    assert f"Claims in {LATEST} are" in str(late["cautions"])
    assert "Claims in" not in str(complete["cautions"])


def test_a_model_of_whole_periods_leaves_rates_alone(run):
    model = run("train", unscored(book(2000)), harsh="brakes").out
    table = unscored(book(2000, exposure=(0.05, 1)))
    table["brakes"] = (table.brakes / table.exposure).round()
    assert "taken as rates" in str(run("score", table, model=model).summary["assumptions"])
