import numpy as np
import pytest

from tests import portfolios
from ubi_ray import InputError
from ubi_ray.simulation.paper_portfolio import draw_risk


def test_the_riskiest_drivers_give_the_papers_confusion_matrix():
    probability, severity = draw_risk(1_500_000, np.random.default_rng(0))
    flagged = np.sort(probability)[-100 * (430 + 69) :]
    assert probability.sum() / 100 == pytest.approx(641, rel=0.01)
    assert flagged.sum() / 100 == pytest.approx(430, rel=0.01)
    assert (probability * severity).mean() == pytest.approx(124.4, rel=0.01)


def test_the_papers_portfolio_saves_more_and_says_why(run):
    options = {"world": "direct", "drivers": 2000, "horizon": 2, "policies": "oracle"}
    shares = []
    for chosen in ({}, {"portfolio": "paper"}):
        summary = run("simulate", **options, **chosen).summary
        shares.append(summary["simulation"]["scenarios"]["a"]["policies"]["oracle"]["saving_share"])
        assert any("far flatter" in each for each in summary["assumptions"]) == bool(chosen)
    assert shares[1] > 2 * shares[0] > 0


def test_the_papers_portfolio_needs_the_direct_world_and_no_table(run):
    with pytest.raises(InputError, match="Add --world direct"):
        run("simulate", portfolio="paper", drivers=100)
    with pytest.raises(InputError, match=r"--portfolio .* cannot go with a table"):
        run("simulate", portfolios.drivers(10), portfolio="paper", world="direct")
