from typing import Unpack

from ubi_ray.commands import chains
from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import TrainOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs import model_folder
from ubi_ray.runs.run import running
from ubi_ray.stages.reading.opening import open_inputs
from ubi_ray.stages.training import recipe_for


def train(policies: Table, **options: Unpack[TrainOptions]) -> Result:
    """Train models of claim probability and severity. `out` becomes a model folder."""
    with running(settle("train", options), [*model_folder.ENTRIES, "report.html"]) as run:
        inputs = open_inputs(run, policies).for_model(None)
        run.begin(inputs.size)
        table = chains.read(run, inputs, priced=False)
        recipe = recipe_for(run, table, needs_severity=False)
        chains.new_model(run, table, recipe, run.results)
        if not recipe.with_severity:
            run.notice("Severity was not modelled, so scoring with this model needs --severity X.")
        return finish(run)
