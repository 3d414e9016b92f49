import numpy as np
import pytest

from tests import portfolios
from ubi_ray.response.history import History
from ubi_ray.response.paper import absolute, qcqp


def arrays(count, periods, noise):
    truth = portfolios.drivers(count, "responsive", risky=True)
    return History(*portfolios.as_arrays(portfolios.history(truth, periods, noise)[0]))


def test_the_compiled_fit_matches_scip():
    history = arrays(8, 5, 0.1)
    history.scores[:, 0, 0] = history.scores[:, 2, 1] = np.nan
    ours, theirs = absolute.fit(history), qcqp.fit(history, seconds=10)
    assert (
        np.abs(ours - theirs)[:, absolute.LOSS] <= 1e-3 * np.nansum(history.scores, axis=1)
    ).all()


def test_the_reported_loss_is_the_paths():
    history = arrays(50, 6, 0.2)
    loss, state, baseline, response, persistence = absolute.fit(history).transpose(1, 0, 2)
    replayed = 0
    for period, discount in enumerate(history.discounts):
        replayed += np.abs(state - history.scores[:, period])
        state = (persistence - response * discount) * state + (1 - persistence) * baseline
    assert loss == pytest.approx(replayed)


@pytest.mark.parametrize(("estimator", "count"), [("absolute", 200), ("qcqp", 3)])
def test_clean_scores_give_the_truth(run, estimator, count):
    history, truth = portfolios.history(portfolios.drivers(count, risky=True), 7, noise=0)
    fitted = run("estimate", history, estimator=estimator).table("drivers")
    for column in ("probability", "severity_response", "baseline_severity"):
        assert np.median(np.abs(fitted[column] / truth[column] - 1)) < 0.01
