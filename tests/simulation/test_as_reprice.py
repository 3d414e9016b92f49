"""`adaptive` against the real command, run each year on the records of the same world."""

import numpy as np
import pandas as pd
import pytest

from tests import portfolios
from ubi_ray.cli import main
from ubi_ray.simulation.insurer import SimulatedInsurer

pytestmark = pytest.mark.usefixtures("one_shard")


def simulated(run, monkeypatch, table, **options):
    """The result, and what the insurer has on file at the end, as a policy table."""
    insurers, begin = [], SimulatedInsurer.begin
    monkeypatch.setattr(
        SimulatedInsurer, "begin", lambda insurer: insurers.append(insurer) or begin(insurer)
    )
    result = run("simulate", table, policies="adaptive", **options)
    insurer, panel = insurers[-1], insurers[-1].panel()
    names = table.set_index("premium").iloc[:, 0][insurer.premium].to_numpy()
    columns = {
        "driver_id": names,
        "period": np.arange(len(panel.present))[:, None],
        "premium": insurer.premium,
        "discount": panel.discounts,
        "claim_count": panel.claimed,
        "claim_amount": panel.amounts,
        **dict(zip(panel.feature_names, panel.features, strict=True)),
    }
    if options["world"] == "direct":
        columns |= zip(portfolios.CHANNELS, panel.scores, strict=True)
    rows = {n: np.broadcast_to(a, panel.present.shape)[panel.present] for n, a in columns.items()}
    history = pd.DataFrame(rows)
    for name, labels in zip(panel.feature_names, panel.categories, strict=True):
        history[name] = np.array(labels)[history[name].astype(int)] if labels else history[name]
    return result, history


def repriced(result, history, folder, *extra):
    """The last drivers table, once each year has paid the same discounts as the simulation."""
    stated, after = result.summary["simulation"]["reprice_options"].split(), []
    years, earned = history.period.max(), "--earn-back" in stated
    for year in range(years):
        known, out = history[history.period <= year], folder / f"year-{year}"
        # A stake is on record in the next period's row, and a plain discount in the latest one's.
        decided = history.period == year + earned
        known.assign(discount=known.discount.mask(decided)).to_parquet(folder / "history.parquet")
        options = [each for each in stated if year or each != "--retention"]
        where = ["--out", str(out), "--workers", "0", "--horizon", str(years - year)]
        assert (
            main(["reprice", str(folder / "history.parquet"), *options, *where, *after, *extra])
            == 0
        )
        plan = pd.read_parquet(out / "plan").set_index("driver_id").discount_1
        paid = history[decided].set_index("driver_id").discount
        assert paid.any() and len(plan) == (history.period == year).sum()
        assert plan[paid.index].to_numpy() == pytest.approx(paid.to_numpy(), abs=1e-6)
        after += ["--after", str(out)]
    return pd.read_parquet(out / "drivers")


def test_the_direct_world_pays_what_reprice_would(run, monkeypatch, tmp_path):
    table = portfolios.drivers(4000, "responsive", risky=True)
    table["lapse"] = 0.1 + 0.3 * (table.probability > 0.15)
    result, history = simulated(
        run,
        monkeypatch,
        table,
        world="direct",
        horizon=3,
        budget="6%",
        seed=3,
        pilot=0.6,
        holdout=0.1,
        assume_response="1.5,0.5",
        retention=True,
        expense_ratio=0.25,
        lapse_response=4,
        unresponsive_segment=0.5,
        saturation=10,
    )
    last = repriced(result, history, tmp_path)
    # All of these were learnt, so all of them shaped the discounts that were compared.
    assert last.saturation.min() > 0 and last.lapse_response.min() > 0 and last.lapse.std() > 0
    assert "features" in set(last.response_source)


def test_earn_back_offers_are_those_that_reprice_would_make(run, monkeypatch, tmp_path):
    table = portfolios.drivers(800, "responsive", risky=True)
    table["usual_events"] = (400 * table.probability).mask(table.index % 50 == 0)
    options = {"world": "direct", "horizon": 2, "budget": "3%", "lapse": 0.1, "holdout": 0.2}
    result, history = simulated(run, monkeypatch, table, earn_back=0.25, pilot=0.3, **options)
    last = repriced(result, history, tmp_path, "--harsh", "harsh_events")
    assert "measured" in set(last.response_source) and last.usual_events.isna().any()


def test_the_telematics_world_pays_what_reprice_would(run, monkeypatch, tmp_path):
    table = portfolios.policies(2500)[0]
    table["premium"] = np.linspace(100, 200, len(table))
    options = {"world": "telematics", "horizon": 2, "scenario": "b", "lapse": 0.2, "holdout": 0.3}
    result, history = simulated(run, monkeypatch, table, budget="5%", **options)
    assert "sex" not in history
    history["sex"] = table.set_index("policy_id").sex[history.driver_id].to_numpy()
    last = repriced(result, history, tmp_path, "--model", f"{result.out}/model")
    assert "measured" in set(last.response_source)
