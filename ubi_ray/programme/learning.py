"""Learning from a history all that the next plan needs: the response to discounts, and lapses."""

from dataclasses import dataclass, replace

from ubi_ray.causal.estimates import check_trials, estimate_effects
from ubi_ray.compute.sharded import Sharded
from ubi_ray.lapse.basis import LapseBasis, choose_lapse_basis
from ubi_ray.lapse.effect import estimate_lapse_effect
from ubi_ray.lapse.rate import measure_lapse_rate
from ubi_ray.model.panel import Panel
from ubi_ray.options.groups import LapseOptions, ResponseOptions
from ubi_ray.pricing.saving_interval import Uncertainty
from ubi_ray.response.fit import ResponseFit, assume_response, can_be_fitted, fit_response

_SECONDS_A_DRIVER = 2.0  # This is SCIP's time limit, unless the user gives one.


@dataclass(frozen=True)
class Behaviour:
    """How drivers are taken to respond to discounts, and to leave."""

    response: ResponseFit
    lapses: LapseBasis

    @property
    def uncertainty(self) -> Uncertainty | None:
        """The response's uncertainty, with the lapse response's if the plan prices on that."""
        uncertainty, lapses = self.response.uncertainty, self.lapses
        if uncertainty and lapses.model and lapses.effect:
            return replace(uncertainty, lapse_response_error=lapses.effect.std_error)
        return uncertainty


def learn(
    panels: Sharded[Panel],
    response: ResponseOptions,
    lapses: LapseOptions,
    time_limit: float | None = None,
) -> Behaviour | None:
    """Return the response and the lapses that a history shows.

    An assumed response serves until a discount is followed by a score. Return None if there is
    neither. `time_limit` is SCIP's, in seconds for each driver.
    """
    lapse_rate, lapse_effect, fit = measure_lapse_rate(panels), None, None
    if can_be_fitted(panels):
        trials = check_trials(panels, lapse_rate.periods)
        lapse_effect = estimate_lapse_effect(trials.study) if trials.study else None
        in_detail = response.estimator == "pooled"
        causal = estimate_effects(panels, trials, lapse_rate.periods, in_detail)
        fit = fit_response(panels, causal, response.estimator, time_limit or _SECONDS_A_DRIVER)
    if fit is None:
        if response.assume_response is None:
            return None
        fit = assume_response(response.assume_response, response.assume_persistence)
    return Behaviour(fit, choose_lapse_basis(panels, lapse_rate, lapse_effect, lapses))
