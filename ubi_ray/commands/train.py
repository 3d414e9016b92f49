from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import TrainOptions
from ubi_ray.options.settings import settle
from ubi_ray.steps import model_folder, scoring, training
from ubi_ray.steps.policies import open_inputs
from ubi_ray.steps.run import running
from ubi_ray.steps.survey import read_policies


def train(policies: Table, **options: Unpack[TrainOptions]) -> Result:
    """Train models of claim probability and severity. `out` becomes a model folder."""
    with running(settle("train", options), [*model_folder.ENTRIES, "report.html"]) as run:
        inputs = scoring.with_features(run, open_inputs(run, policies), None)
        run.begin(inputs.size)
        training.train(
            run, read_policies(run, inputs, priced=False), run.results, needs_severity=False
        )
        if "severity" not in run.summary["model"]:
            run.notice("Severity was not modelled, so scoring with this model needs --severity X.")
        return finish(run, Result)
