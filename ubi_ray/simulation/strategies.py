"""The strategies that a simulation compares, and what each takes the drivers to be.

`none` pays only the floors. `uniform`, `safest` and `riskiest` share out the budget by a rule of
thumb. `paper` plans on the paper's fit, `adaptive` as `reprice` does, and `oracle` on the truth.

With earn-back offers, every strategy takes its usual rates and earned shares from the history, as
`reprice` does, and its budget holds the rewards that it then expects.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from ubi_ray.causal.estimates import CausalEstimates
from ubi_ray.causal.overlap import Coverage
from ubi_ray.compute.sharded import Sharded
from ubi_ray.errors import InputError
from ubi_ray.experiment.assignment import Participants
from ubi_ray.model.dynamics import Channel
from ubi_ray.model.panel import Panel, Timing
from ubi_ray.options import commas
from ubi_ray.options.declaration import Group, declared_in, flag
from ubi_ray.options.groups import STRATEGIES, ResponseOptions
from ubi_ray.programme.learning import Behaviour, learn
from ubi_ray.programme.offers import learn_offers
from ubi_ray.response.estimators import Unpooled
from ubi_ray.response.fit import ResponseFit, assume_response
from ubi_ray.response.history import Estimates
from ubi_ray.simulation.earn_back_insurer import EarnBackInsurer
from ubi_ray.simulation.insurer import SimulatedInsurer
from ubi_ray.simulation.options import SimulatingOptions

# A rule of thumb measures no response. Its first forecast of earned shares rests on this one, which
# is the default of `simulate --assume-response`, and each year's payouts then correct the forecast.
_RULE_OF_THUMB = ResponseOptions(assume_response=(1.0, 1.0))
_NOT_FOR_EARN_BACK = {
    "oracle": "drivers who choose their effort have no true response to hand it",
    "paper": "the paper's fit and solver are for discounts with no condition",
}


def choose_strategies(options: SimulatingOptions) -> list[str]:
    """Return the strategies to compare, or raise InputError for one that cannot exist."""
    asked, earned = options.simulation.policies, options.offer.earn_back is not None
    has_oracle = options.simulation.world == "direct" and not earned
    if asked is None:
        return [name for name in STRATEGIES if name != "paper" and (has_oracle or name != "oracle")]
    for name, reason in _NOT_FOR_EARN_BACK.items():
        if earned and name in asked:
            others = ", ".join(each for each in STRATEGIES if each not in _NOT_FOR_EARN_BACK)
            raise InputError(
                f"--policies {name} cannot go with --earn-back, since {reason}. Choose from "
                f"{others}."
            )
    if "oracle" in asked and not has_oracle:
        raise InputError(
            "--policies oracle: in the telematics world, risk has no true response to hand it. "
            "Use --world direct."
        )
    return list(dict.fromkeys(asked))


def drivers_as_believed(
    insurers: Sharded[SimulatedInsurer], strategy: str, options: SimulatingOptions
) -> tuple[Sharded[Participants], str]:
    """Return the drivers in force as a strategy sees them, and its evidence if it is `adaptive`."""
    earned = options.offer.earn_back is not None
    timing: Timing = "same" if earned else "next"
    if strategy != "adaptive":
        if earned:
            panels = insurers.map_and_keep(SimulatedInsurer.panel)
            assumed = assume_response(_RULE_OF_THUMB, CausalEstimates(), timing, Coverage())
            assert assumed
            _prepare_offers(insurers, panels, assumed, assumed.estimates)
            panels.drop()
        view = {"oracle": _as_they_are, "paper": _as_the_paper_fits}.get(strategy, _as_scored)
        return insurers.map_and_keep(view), ""
    panels = insurers.map_and_keep(SimulatedInsurer.panel)
    # Here --habituation is the drivers' true one, which the insurer has to measure.
    behaviour = learn(panels, replace(options.response, habituation=None), options.lapses, timing)
    assert behaviour  # a simulation always has a response to assume
    if earned:
        _prepare_offers(insurers, panels, behaviour.response, behaviour.model.estimates)
    participants = insurers.map_and_keep(_as_learnt, panels.reference, behaviour)
    panels.drop()
    return participants, behaviour.response.evidence


def _prepare_offers(
    insurers: Sharded[SimulatedInsurer],
    panels: Sharded[Panel],
    response: ResponseFit,
    estimate: Callable[[Panel], Estimates],
) -> None:
    """Learn usual rates and earned shares from the history, and hand them to the insurers."""
    offering = cast(Sharded[EarnBackInsurer], insurers)
    terms = offering.map(lambda insurer: insurer.world.events.terms)[0]
    histories = offering.map_and_keep(EarnBackInsurer.offer_history)
    if (fit := learn_offers(panels, histories, response, terms)) is None:
        raise InputError(
            "--earn-back: no driver had a harsh event to count in the year before the programme. "
            "Name columns that hold some with --harsh NAME, or in the direct world give each "
            "driver 'usual_events' above 0."
        )
    offering.update(
        EarnBackInsurer.prepare_offers, panels.reference, histories.reference, fit, estimate
    )
    histories.drop()


def _as_scored(insurer: SimulatedInsurer) -> Participants:
    """Return the drivers at their latest scores, which are all that a rule of thumb knows."""
    probability, severity = (Channel(own, own, 0 * own, 0 * own) for own in insurer.latest_scores())
    return insurer.participants(probability, severity)


def _as_they_are(insurer: SimulatedInsurer) -> Participants:
    """Return the drivers with their true risk, response and lapses."""
    here, conduct = insurer.present, insurer.world.conduct
    probability, severity = (Channel(*np.array(each)[:, here]) for each in conduct.real)
    lapse, response = np.array(insurer.retention)[:, here]
    return insurer.participants(
        probability,
        severity,
        saturation=conduct.saturation[here],
        habituation=conduct.habituation[here],
        lapse=lapse,
        lapse_response=response,
    )


def _as_the_paper_fits(insurer: SimulatedInsurer) -> Participants:
    """Return the drivers with the parameters that fit each one's own scores best."""
    panel = insurer.panel().take(insurer.present)
    return insurer.participants(*Unpooled().estimate(panel).channels())


def _as_learnt(insurer: SimulatedInsurer, panel: Panel, behaviour: Behaviour) -> Participants:
    """Return the drivers with the parameters that `reprice` would give them."""
    panel, fit = panel.take(insurer.present), behaviour.response
    found = (
        insurer.estimates
        if isinstance(insurer, EarnBackInsurer)
        else behaviour.model.estimates(panel)
    )
    probability, severity = found.channels()
    return insurer.participants(
        probability,
        severity,
        saturation=fit.saturation,
        habituation=fit.habituation,
        **behaviour.model.lapse_columns(panel),
    )


def reprice_flags(options: SimulatingOptions) -> str:
    """Return the flags with which `reprice` does what the `adaptive` strategy does."""
    words = [
        *_as_flags(options.spending, "budget"),
        *_as_flags(options.rules, "max_discount"),
        *_as_flags(options.offer, "earn_back"),
        *_as_flags(options.solver, "gap"),
        *_as_flags(options.response, "assume_response", "assume_persistence", "pass_through_prior"),
        *_as_flags(options.experiment, "pilot", "holdout"),
        *_as_flags(options.lapses, "lapse", "expense_ratio"),
        f"--seed {options.seed}",
    ]
    return " ".join([*words, "--retention"] if options.lapses.retention else words)


def _as_flags(group: Group, *names: str) -> list[str]:
    """Return a flag and its value for each of some options that is set, spelt to be read back."""
    flags = []
    for name in names:
        if (value := getattr(group, name)) is not None:
            values = value if isinstance(value, (list, tuple)) else [value]
            text = commas.as_typed(values)
            kind = declared_in(type(group))[name].kind
            if kind.implausible and commas.ambiguity(text, kind.parse, kind.implausible):
                text = commas.with_points(text)
            flags.append(f"{flag(name)} {text}")
    return flags


def describe_adaptive(options: SimulatingOptions) -> str:
    """Return the sentences that say how to run the `adaptive` strategy on a real book."""
    said = (
        f"The adaptive policy is reprice {reprice_flags(options)}, run every year with --after "
        "each earlier run, and the years left as its --horizon."
    )
    if options.simulation.world == "telematics":
        said += " It scores with this run's --model."
    if options.lapses.retention:
        said += " --retention starts in year 2, once a renewal has been seen."
    return said
