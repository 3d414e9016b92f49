import pytest

import ubi_ray
from tests import oracle, portfolios


def test_reasons_name_the_rule_or_price(run):
    table = portfolios.drivers(1).iloc[[0] * 7].assign(driver_id=list("abcdefg"), premium=1000)
    table["probability"] = table["baseline_probability"] = 0.5
    table["severity"] = table["baseline_severity"] = [1e5, 1e5, 1e5, 10, 10, 2000, 2e4]
    table["max_discount"], table["min_discount"] = [1, 0, 1, 1, 1, 1, 1], [0, 0, 0, 0, 0.05, 0, 0]
    table.loc[table.driver_id == "c", ["probability_response", "severity_response"]] = 0
    result = run("optimize", table, budget=350, horizon=1)
    expected = ["cap", "ineligible", "no_response", "not_worth_it", "floor", "budget", "balanced"]
    assert list(result.table("plan").reason) == expected
    told = ubi_ray.explain(result.out, "g")
    assert (told.reason, told.discounts) == ("balanced", [pytest.approx(0.1)])
    # Where a discount is balanced, one more unit saves just what the budget demands.
    row = next(line.split() for line in str(told).splitlines() if line.split()[:1] == ["1"])
    assert list(map(float, row[-2:])) == pytest.approx([1 + result.shadow_prices[0]] * 2, rel=0.01)
    with pytest.raises(ubi_ray.InputError, match="no driver 'z'"):
        ubi_ray.explain(result.out, "z")


def test_the_account_gives_features_source_and_path(run):
    policies = portfolios.policies(6000)[0]
    result = run("reprice", policies, assume_response=1.25, budget="2%")
    place = policies["Brake.06miles"].idxmax()
    driver = result.table("drivers").iloc[place]
    told = ubi_ray.explain(result.out, driver.driver_id)
    line = next(line for line in str(told).splitlines() if "Brake.06miles" in line)
    assert line.split()[1] == str(policies["Brake.06miles"][place])
    assert line.split()[2].startswith("+")
    assert "assumed, not measured" in " ".join(str(told).split())
    assert f"{driver.probability * driver.severity:,.2f}" in str(told)
    assert told.discounts == list(
        oracle.discounts(result.table("plan"), result.table("drivers"))[place]
    )
