"""Bad input exits 2, says where and how to fix it, and writes nothing."""

import pytest

from tests import portfolios
from ubi_ray.cli import main

DRIVERS = portfolios.drivers(20, risky=True)
POLICIES = portfolios.policies(300, years=2)[0]
HISTORY = portfolios.history(DRIVERS, 3)[0]
ASSUMED = "reprice --budget 9 --assume-response 1"


def changed(table, column, row, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


CASES = {
    "missing column": (
        DRIVERS.drop(columns="premium"),
        "optimize --budget 9",
        ["in.csv", "--column premium=NAME"],
    ),
    "probability above 1": (
        changed(DRIVERS, "probability", 4, 1.5),
        "optimize --budget 9",
        ["in.csv", "'probability'", "row 6 ('1.5')", "0 to 1"],
    ),
    "repeated driver": (
        changed(DRIVERS, "driver_id", 7, "2"),
        "optimize --budget 9",
        ["'driver_id'", "row 4", "row 9", "once"],
    ),
    "blank value": (
        changed(DRIVERS, "severity", 0, None),
        "optimize --budget 9",
        ["'severity'", "row 2", "blank"],
    ),
    "infinite value": (
        changed(DRIVERS, "premium", 0, "inf"),
        "optimize --budget 9",
        ["'premium'", "row 2"],
    ),
    "empty table": (DRIVERS[:0], "optimize --budget 9", ["in.csv", "empty"]),
    "negative budget": (DRIVERS, "optimize --budget -5", ["--budget -5", "0 or more"]),
    "no budget": (DRIVERS, "optimize", ["needs --budget"]),
    "thousands in the budget": (DRIVERS, "optimize --budget 200,000", ["2 amounts for 8 periods"]),
    "cap as a percentage": (
        DRIVERS,
        "optimize --budget 9 --max-discount 20",
        ["--max-discount 20", "0.15"],
    ),
    "endless horizon": (DRIVERS, "optimize --budget 9 --horizon 9999", ["--horizon", "120"]),
    "unknown role": (
        DRIVERS,
        "optimize --budget 9 --column price=premium",
        ["'price'", "The roles are"],
    ),
    "misspelt column": (
        DRIVERS,
        "optimize --budget 9 --column premium=premum",
        ["Did you mean 'premium'"],
    ),
    "too large for exact": (
        DRIVERS,
        "optimize --budget 9 --method exact",
        ["--method exact", "too large"],
    ),
    "no assumption": (POLICIES, "reprice --budget 9", ["--assume-response", "1 to 1.5"]),
    "only the latest discounts": (
        HISTORY.assign(discount=0.1 * (HISTORY.period == 2)),
        "estimate",
        ["--assume-response"],
    ),
    "no premium": (POLICIES.drop(columns="premium"), ASSUMED, ["--premium X"]),
    "no amounts": (POLICIES.drop(columns="claim_amount"), ASSUMED, ["--severity X"]),
    "no claims": (
        POLICIES.assign(claim_count=0, claim_amount=0),
        "train",
        ["0 of 600 rows have a claim"],
    ),
    "repeated period": (
        changed(POLICIES, "year", 0, 2021),
        "train",
        ["'policy_id'", "row 2", "row 302", "each period"],
    ),
    "discount as 15": (
        changed(HISTORY, "discount", 3, 15),
        "estimate",
        ["'discount'", "row 5", "0.15"],
    ),
    "stray word": (
        changed(POLICIES, "age", 9, "old"),
        "train",
        ["'age'", "row 11 ('old')", "--category"],
    ),
    "exposure in months": (
        POLICIES.assign(exposure=12 * POLICIES.exposure),
        "train",
        ["'exposure'", "share"],
    ),
    "not a model": (POLICIES, "score --model nowhere", ["not a model folder"]),
}


@pytest.mark.parametrize("case", CASES)
def test_refused(case, tmp_path, capsys):
    table, line, expected = CASES[case]
    table.to_csv(tmp_path / "in.csv", index=False)
    arguments = [*line.split(), str(tmp_path / "in.csv"), "--workers", "0"]
    assert main([*arguments, "--out", str(tmp_path / "new" / "run")]) == 2
    shown = capsys.readouterr()
    assert all(text in shown.err for text in expected), shown.err
    assert not shown.out
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_all_problems_come_together(run):
    table = changed(DRIVERS.assign(probability=2.0), "driver_id", 1, "0")
    with pytest.raises(ValueError, match="3 problems") as caught:
        run("optimize", changed(table, "premium", 5, "n.a"), budget=9)
    assert "20 rows in all" in str(caught.value)
    assert "'premium', row 6 ('n.a')" in str(caught.value)
