"""A decimal comma or a thousands separator is never taken for a list without a word."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import portfolios
from ubi_ray import InputError
from ubi_ray.cli import main
from ubi_ray.options.settings import resolve

COMMAND = {"budgets": "frontier", "response_range": "simulate", "premium_range": "simulate"}
COMMAND |= {"persistence_range": "simulate", "drivers": "simulate"}


def read(name, value, **others):
    command = COMMAND.get(name, "reprice")
    needed = {"budget": 1} if command == "reprice" else {}
    return resolve(command, needed | others | {name: value}).recorded[name]


@pytest.mark.parametrize(
    ("name", "text", "others", "as_numbers", "as_a_list"),
    [
        ("assume_response", "1,25", {}, [1.25, 1.25], [1, 25]),
        ("assume_response", "1,5", {}, [1.5, 1.5], [1, 5]),
        ("assume_response", "0,8", {}, [0.8, 0.8], [0, 8]),
        ("assume_response", "1,02", {}, [1.02, 1.02], [1, 2]),
        ("assume_persistence", "0,1", {}, [0.1, 0.1], [0, 1]),
        ("budgets", "50,000,100,000", {}, [50_000, 100_000], [50, 0, 100, 0]),
        ("budgets", "0,1,250,000", {}, [0, 1_250_000], [0, 1, 250, 0]),
        ("budgets", "12,500,25,500", {}, [12_500, 25_500], [12, 500, 25, 500]),
        ("budgets", "125,500,250,500", {}, [125_500, 250_500], [125, 500, 250, 500]),
        ("budgets", "50,250,100,750", {}, [50_250, 100_750], [50, 250, 100, 750]),
        ("budgets", "0,5%,1%", {}, ["0.5%", "1%"], [0, "5.0%", "1.0%"]),
        ("budgets", "1,5%,2%", {}, ["1.5%", "2%"], [1, "5.0%", "2.0%"]),
        ("budget", "2,5%", {"horizon": 2}, ["2.5%"], [2, "5.0%"]),
        ("budget", "50,000", {"horizon": 2}, [50_000], [50, 0]),
        ("budget", "1500,50", {"horizon": 2}, [1500.5], [1500, 50]),
        ("budget", "1,250,500", {"horizon": 3}, [1_250_500], [1, 250, 500]),
        ("tiers", "0,0,1", {"max_discount": 1}, [0, 0.1], [0, 0, 1]),
        ("tiers", "0,05%", {}, [0.0005], [0, 0.05]),
        ("response_range", "1,25", {}, [1.25, 1.25], [1, 25]),
        ("premium_range", "1,200", {}, [1200, 1200], [1, 200]),
    ],
)
def test_both_spellings_are_shown_and_each_reads_as_it_says(
    name, text, others, as_numbers, as_a_list
):
    with pytest.raises(
        InputError, match=re.escape(f"--{name.replace('_', '-')} {text}: ")
    ) as caught:
        read(name, text, **others)
    spellings = re.findall(r"write (\S+)\.(?: |$)", str(caught.value))
    assert [read(name, each, **others) for each in spellings] == [as_numbers, as_a_list]


@pytest.mark.parametrize(
    ("name", "value", "others", "expected"),
    [
        ("assume_response", "1,1", {}, [1, 1]),
        ("assume_response", "1,2", {}, [1, 2]),
        ("assume_response", "0,3", {}, [0, 3]),
        ("assume_response", "5,5", {}, [5, 5]),
        ("assume_response", "1.5,25", {}, [1.5, 25]),
        ("assume_response", "1, 25", {}, [1, 25]),
        ("assume_response", [1, 25], {}, [1, 25]),
        ("assume_persistence", "0,0", {}, [0, 0]),
        ("budgets", "0,500,2000", {}, [0, 500, 2000]),
        ("budgets", "5,100,400", {}, [5, 100, 400]),
        ("budgets", "300,100,200", {}, [300, 100, 200]),
        ("budgets", "0,500,250", {}, [0, 500, 250]),
        ("budgets", "0,1%,2%", {}, [0, "1%", "2%"]),
        ("budgets", "50000,100000", {}, [50_000, 100_000]),
        ("budget", "1000,0,500", {"horizon": 3}, [1000, 0, 500]),
        ("budget", "0,2%", {"horizon": 2}, [0, "2%"]),
        ("tiers", "0,5%,10%", {}, [0, 0.05, 0.1]),
        ("tiers", "0,0.05,0.1", {}, [0, 0.05, 0.1]),
        ("response_range", "1,5", {}, [1, 5]),
        ("persistence_range", "0,1", {}, [0, 1]),
        ("premium_range", "600,900", {}, [600, 900]),
        ("segment_budget", "over 10,000 miles=5", {}, {"over 10,000 miles": [5]}),
    ],
)
def test_sensible_lists_are_read_as_lists(name, value, others, expected):
    assert read(name, value, **others) == expected


@pytest.mark.parametrize(
    ("name", "value", "spelling"),
    [
        ("max_discount", "0,2", "0.2"),
        ("holdout", "12,5%", "12.5%"),
        ("premium", "1,200", "1200"),
        ("drivers", "20,000", "20000"),
        ("assume_response", "1,250", "1.250"),
        ("assume_persistence", "0,3", "0.3"),
        ("tiers", "0,0,05,0,1", "0,0.05,0.1"),
        ("premium_range", "1,000,1,400", "1000,1400"),
        ("budget", "250,500", "250500"),
        ("budget", "0,5%", "0.5%"),
        ("segment_budget", ["Town=5,000"], "5000"),
        ("segment_budget", {"Town": "5,000"}, "5000"),
    ],
)
def test_a_value_that_is_no_valid_list_is_shown_respelt(name, value, spelling):
    with pytest.raises(InputError, match=re.escape(f"write {spelling} instead of")):
        read(name, value)


def test_a_segment_s_budget_and_a_toml_string_follow_the_rule(tmp_path):
    with pytest.raises(InputError, match=r"--segment-budget Town 5,000: .* write 5000\."):
        read("segment_budget", "Town=5,000", horizon=2)
    (config := tmp_path / "options.toml").write_text('assume_response = "1,25"')
    with pytest.raises(
        InputError, match=r"options\.toml: assume_response = 1,25: .* write 1\.25\."
    ):
        resolve("estimate", {"config": config})


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=5))
def test_round_thousands_are_never_read_as_a_frontier(thousands):
    with pytest.raises(InputError, match="separate thousands"):
        read("budgets", ",".join(f"{1000 * each:,}" for each in thousands))


@given(st.lists(st.integers(0, 10**7), min_size=1, max_size=6))
def test_a_list_with_a_point_in_each_number_is_always_read(amounts):
    assert read("budgets", ",".join(f"{each}.0" for each in amounts)) == amounts


def test_the_command_exits_2_and_writes_nothing(tmp_path, capsys):
    portfolios.policies(200)[0].to_csv(table := tmp_path / "policies.csv", index=False)
    flags = ["--budget", "2%", "--assume-response", "1,25", "--out", str(tmp_path / "run")]
    assert main(["reprice", str(table), *flags]) == 2
    assert re.search(r"write 1\.25\. .* write 1\.0,25\.0\.", capsys.readouterr().err)
    assert list(tmp_path.iterdir()) == [table]


def test_the_flags_that_a_simulation_prints_can_be_given_to_reprice(run):
    options = {"world": "direct", "drivers": 50, "horizon": 1, "policies": "adaptive"}
    summary = run("simulate", assume_response=[1, 4], **options).summary
    flags = summary["simulation"]["reprice_options"].split()
    assert read("assume_response", flags[flags.index("--assume-response") + 1]) == [1, 4]
