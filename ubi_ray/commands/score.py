from typing import Unpack

from ubi_ray.commands import chains
from ubi_ray.commands.finishing import finish
from ubi_ray.commands.results import Result, Table
from ubi_ray.options.groups import ScoreOptions
from ubi_ray.options.settings import settle
from ubi_ray.runs.run import running
from ubi_ray.stages import scoring
from ubi_ray.stages.encoding import encode
from ubi_ray.stages.reading.opening import open_inputs


def score(policies: Table, **options: Unpack[ScoreOptions]) -> Result:
    """Score every row with the trained `model`. Rows that trained it are scored out of fold."""
    with running(settle("score", options), ["scores"]) as run:
        model = chains.given_model(run, rewritten=False)
        inputs = open_inputs(run, policies).for_model(model)
        run.begin(inputs.size)
        table = chains.read(run, inputs, priced=False)
        encoded = encode(run, table, model.design.features, model.by_id, None)
        scoring.score(run, table, encoded, model.copy_to(run.scratch / "model"), own_first=False)
        return finish(run, with_report=False)
