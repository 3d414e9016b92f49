"""Learning from a history all that the next plan needs: the response to discounts, and lapses."""

from dataclasses import dataclass, replace

from ubi_ray.causal.estimates import Beliefs, CausalEstimates, check_trials, estimate_effects
from ubi_ray.causal.latest_level import LatestLevel, estimate_latest_level
from ubi_ray.causal.overlap import Coverage
from ubi_ray.causal.pass_through import PassThroughPrior
from ubi_ray.compute.sharded import Sharded
from ubi_ray.experiment.propensity import LabelledTrials
from ubi_ray.lapse.basis import LapseBasis, choose_lapse_basis
from ubi_ray.lapse.effect import LapseEffect, estimate_lapse_effect
from ubi_ray.lapse.rate import LapseRate, measure_lapse_rate
from ubi_ray.model.panel import Panel, Timing
from ubi_ray.options.groups import LapseOptions, ResponseOptions
from ubi_ray.pricing.saving_interval import Uncertainty
from ubi_ray.programme.driver_model import DriverModel
from ubi_ray.response.fit import ResponseFit, assume_response, can_be_fitted, fit_response

_SECONDS_A_DRIVER = 2.0  # This is SCIP's time limit, unless the user gives one.
# Fewer discounts than this never overrule a response that the user stated. It is a judgement of the
# least for which the tests' normal statistics hold.
_LEAST_DISCOUNTS = 30


@dataclass(frozen=True)
class Behaviour:
    """How drivers are taken to respond to discounts, and to leave.

    Attributes:
        level: What the latest period's claims, which may not all be in, say of their level.
        single_arm_trials: The period and code of each trial that gave everyone the same discount.
    """

    response: ResponseFit
    lapses: LapseBasis
    level: LatestLevel
    single_arm_trials: list[tuple[int, int]]

    @property
    def model(self) -> DriverModel:
        """The part of this that gives a driver their parameters, with no condition on discounts."""
        return DriverModel(self.response, self.lapses, self.level.planned)

    @property
    def uncertainty(self) -> Uncertainty | None:
        """The response's uncertainty, with what lapses and the level of claims add to it.

        A plan counts a discount's claims only for drivers who are there in the next period. Where
        it acts in its own period, those who then leave have had fewer claims too.
        """
        found, lapses, dosing = self.response.uncertainty, self.lapses, self.response.dosing
        if found is None:
            return None
        found = replace(found, latest_levels=self.level.levels)
        if lapses.model and lapses.effect:
            found = replace(found, lapse_response_error=lapses.effect.std_error)
        if dosing.timing == "same" and 0 < (rate := lapses.mean_rate) < 1:
            leavers = 1 + dosing.share_at_once * rate / (1 - rate)
            found = replace(found, responses=[leavers * each for each in found.responses])
        return found


def learn(
    panels: Sharded[Panel],
    response: ResponseOptions,
    lapses: LapseOptions,
    timing: Timing = "next",
    time_limit: float | None = None,
) -> Behaviour | None:
    """Return the response and the lapses that a history shows, if discounts act with `timing`.

    An assumed response serves until the history can confirm it or rule it out. Return None if there
    is neither. `time_limit` is SCIP's, in seconds for each driver.
    """
    lapse_rate, coverage = measure_lapse_rate(panels), Coverage.by_telematics(panels)
    level = estimate_latest_level(panels, timing)
    monitored = panels.map_and_keep(_to_learn_from, coverage, level)
    timed = monitored.map_and_keep(Panel.timed, timing)
    trials, causal, lapse_effect, fit = LabelledTrials.of(timed), CausalEstimates(), None, None
    if has_discounts := can_be_fitted(monitored, timing):
        causal, lapse_effect = _effects(timed, trials, lapse_rate, response)
    timed.drop()
    if has_discounts and not _assumption_stands(response, causal):
        if causal.randomised and (causal.evidence != "none" or lapses.retention):
            coverage = coverage.within_trials(monitored, trials, timing)
        seconds = time_limit or _SECONDS_A_DRIVER
        fit = fit_response(monitored, causal, timing, coverage, response.estimator, seconds)
    monitored.drop()
    if (fit := fit or assume_response(response, causal, timing, coverage)) is None:
        return None
    basis = choose_lapse_basis(panels, lapse_rate, lapse_effect, lapses)
    return Behaviour(fit, basis, level, trials.single_arm_trials())


def _to_learn_from(panel: Panel, coverage: Coverage, level: LatestLevel) -> Panel:
    """Return the panel of the drivers who ever had telematics, with any low claims restated."""
    return level.restated(coverage.ever_monitored(panel))


def _effects(
    timed: Sharded[Panel], labelled: LabelledTrials, lapse_rate: LapseRate, options: ResponseOptions
) -> tuple[CausalEstimates, LapseEffect | None]:
    """Return what discounts did to scores and claims, and what random ones did to lapses."""
    trials = check_trials(timed, labelled, lapse_rate.periods)
    lapse_effect = estimate_lapse_effect(trials.study) if trials.study else None
    prior = PassThroughPrior(options.pass_through_prior)
    beliefs = Beliefs(prior, options.habituation, in_detail=options.estimator == "pooled")
    return estimate_effects(timed, trials, lapse_rate.periods, beliefs), lapse_effect


def _assumption_stands(options: ResponseOptions, causal: CausalEstimates) -> bool:
    """Return whether a response was assumed, and the history neither shows one nor rules it out."""
    if not options.assume_response or not (assumed := sum(options.assume_response)):
        return False
    effect = causal.score_effect
    if effect.discounted_rows < _LEAST_DISCOUNTS:
        return True
    return effect.largest_slope >= assumed and not causal.scores_moved
