from typing import Unpack

from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import ScoreOptions
from ubi_ray.options.settings import settle
from ubi_ray.steps import scoring
from ubi_ray.steps.policies import open_inputs
from ubi_ray.steps.run import running
from ubi_ray.steps.survey import read_policies


def score(policies: Table, **options: Unpack[ScoreOptions]) -> Result:
    """Score every row with the trained `model`. Rows that trained it are scored out of fold."""
    with running(settle("score", options), ["scores"]) as run:
        model = scoring.given_model(run)
        inputs = scoring.with_features(run, open_inputs(run, policies), model)
        run.begin(inputs.size)
        survey = read_policies(run, inputs, priced=False)
        scoring.score(
            run, survey.policies, model.copy_to(run.scratch / "model"), None, own_first=False
        )
        return finish(run, Result, with_report=False)
