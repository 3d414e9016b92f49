"""impact.csv, against the same table made by pandas from the plan."""

from pathlib import Path

import numpy as np
import pytest

from tests import portfolios


def test_every_band_of_every_group_follows_from_the_plan(run):
    rng, table = np.random.default_rng(0), portfolios.drivers(2500, risky=True)
    table["current_discount"] = rng.choice([0, 0.02, 0.05, 0.07, 0.1, 0.15, 0.3], len(table))
    table["sex"] = rng.choice(["F", "M", "=X"], len(table))
    result = run("optimize", table, budget="5%", horizon=2, tiers=[0, 0.05, 0.1, 0.2], gap=0.01)
    table["rise"] = (table.current_discount - result.table("plan").discount_1).round(9)
    table["amount"] = table.rise * table.premium
    impact = result.table("impact")
    assert set(impact.group) == {"(all)", "F", "M", "'=X"}
    for band in impact.itertuples():
        own = table if band.column == "(all)" else table[table.sex == band.group.lstrip("'")]
        closed = "right" if band.rise_to > 0 else "left" if band.rise_from < 0 else "both"
        own = own[own.rise.between(band.rise_from, band.rise_to, closed)]
        largest = (own[name].to_numpy().max(initial=0) for name in ("rise", "amount"))
        wanted = len(own), own.premium.sum(), own.amount.sum(), *largest
        assert band[-5:] == pytest.approx(wanted, abs=1e-6)
    assert list(impact.groupby("column").drivers.sum()) == [2500, 2500]
    said = f"{(table.rise > 0).sum():,} drivers ({(table.rise > 0).mean():.0%}) pay more"
    assert said in " ".join(str(result).split())
    page = Path(result.out, "report.html").read_text()
    assert said in page
    assert "largest rise is 30 points" in page
    assert "The change, by sex" in page


def test_it_says_what_it_cannot_know(run):
    table = portfolios.drivers(50, risky=True)
    said = " ".join(str(run("optimize", table, budget="2%", horizon=1)).split())
    assert "The table gives no current discounts" in said
    table = table.assign(current_discount=[0.1, 0] * 25, usual_events=50, earned_base=0.3)
    result = run("optimize", table, budget="2%", horizon=1, earn_back=0.3)
    assert "Any of the 25 drivers who have a discount today could lose" in " ".join(
        str(result).split()
    )
