"""The analyst's script is a real rival, and neither it nor the insurer leans on the product."""

import ast
from pathlib import Path

import numpy as np

from benchmarks import analyst
from benchmarks.insurer.discounts import World

FOLDER = Path(analyst.__file__).parent


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")


def test_the_insurer_and_the_analyst_import_nothing_that_could_reach_the_product():
    files = [FOLDER / "analyst.py", *FOLDER.glob("insurer/*.py")]
    names = {name for file in files for name in imports(file)}
    ours = {name for name in names if name.startswith(("ubi_ray", "tests", "benchmarks", "."))}
    assert ours and all(name.startswith("benchmarks.insurer.") for name in ours), ours


def test_the_analyst_spends_the_budget_and_gains_most_of_what_can_be_gained():
    world = World.piloted("plain", 4000)
    offers = analyst.plan(world.table()).set_index("driver_id").discount[world.drivers.driver_id]
    premium = world.drivers.premium.to_numpy()
    budget = analyst.BUDGET * premium.sum()
    assert 0.98 * budget < offers @ premium <= budget
    assert world.gain(np.tile(offers, (4, 1))) > 0.6 * world.best_gain(4, budget)
