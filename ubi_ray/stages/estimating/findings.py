"""What was learnt from a history, as sections of the summary and as assumptions."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ubi_ray.causal.estimates import CausalEstimates
from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import standing_cut
from ubi_ray.programme.learning import Behaviour
from ubi_ray.response.fit import ResponseFit
from ubi_ray.response.pooled.empirical_bayes import CONFIDENCE
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import Basis, CausalFindings, ChannelResponse, Curve, Interval, Response
from ubi_ray.stages import messages


def describe_response(log: RunLog, fit: ResponseFit, means: Floats) -> Response:
    """Return the response in brief, and log any warning that goes with it.

    `means` holds the covered drivers' mean planned response and persistence, as (2, channels).
    They give the standing cut. For a pooled fit, each channel reports the response of the scores
    instead.
    """
    response, persistence = means.round(12).tolist()
    channels = list(map(ChannelResponse, response, persistence))
    described = Response(
        "assumed" if fit.method == "assumed" else "measured",
        fit.method,
        standing_cut(response, persistence, saturation=fit.saturation),
        channels[0],
        channels[1],
        saturation=fit.saturation,
    )
    if fit.method == "assumed":
        log.assume(messages.assumed_response(response, persistence))
        if rows := fit.causal.score_effect.discounted_rows:
            log.notice(
                f"The history's discounts, in {rows:,} of its rows, can neither confirm the "
                "assumed response nor rule it out, so it stands. To learn it, give --pilot SHARE."
            )
        return described
    if not (fitted := fit.score_response):
        log.notice(
            "The paper's fit mistakes noise for response. Use it to compare, not to spend on."
        )
        return described
    for k, (mean, low, high, noise) in enumerate(zip(*fitted, strict=True)):
        channels[k] = ChannelResponse(mean, persistence[k], [low, high], noise)
    if not (detected := fit.causal.scores_moved):
        log.notice(
            "The history cannot tell the drivers' response from zero, so the plan counts on "
            "none. To learn it, spend part of the budget on random discounts with --pilot SHARE."
        )
    return replace(
        described,
        probability=channels[0],
        severity=channels[1],
        detected=detected,
        confidence=CONFIDENCE,
    )


def describe_evidence(
    log: RunLog, fit: ResponseFit, cautions: list[str], max_discount: float
) -> Basis:
    """Return what the response rests on, and log the assumptions that it needs.

    The fitted dose-response curve is given at least as far as `max_discount`.
    """
    found, real, curve = fit.causal, fit.causal.pass_through, None
    if traits := ", ".join(found.unbalanced[:5]):
        log.notice(
            f"The trial's arms plainly differed beforehand, in {traits}, so "
            "its discounts are not taken as random. If a column was filled in after the draw, "
            "leave it out with --ignore." + messages.own_period_hint(fit.dosing.timing)
        )
    if found.confounded:
        cautions = [*cautions, _failed_control(found)]
    if fit.evidence == "assumed":
        return Basis("assumed", cautions)
    if fit.real_share and fit.evidence == "none":
        cautions = [*cautions, "The paper's fit is planned on all the same, and may be all noise."]
    if real or fit.real_share:
        _state_real_share(log, found)
    if fit.real_share and found.control and not found.randomised:
        checked = {
            "passed": "They pass a negative control, on scores from before they were offered.",
            "untested": "The history is too small to check that, so the range allows for bias.",
        }
        log.assume(
            "No trial shows the response, so it comes from comparing like drivers. That holds only "
            f"if nothing outside the table steered the discounts. {checked[found.control.finding]}"
        )
    if found.dose_points and fit.score_response:
        sizes = [point.discount for point in found.dose_points]
        discounts = np.linspace(0, max(max_discount, *sizes), 21)
        measured = [Interval(point.fall, point.low, point.high) for point in found.dose_points]
        falls = fit.fitted_falls(discounts).tolist()
        curve = Curve(found.dose_response.finding, discounts.tolist(), falls, sizes, measured)
    who = found.strata.subgroup.text if found.strata and found.strata.subgroup else None
    moved, refuted = found.scores_moved, bool(real and real.refuted)
    lessons = CausalFindings(found.randomised, moved, curve, who, found.confounded, refuted)
    share = Interval(real.estimate, real.low, real.high) if real else None
    return Basis(fit.evidence, cautions, share, lessons)


def _state_real_share(log: RunLog, found: CausalEstimates) -> None:
    """Log the prior on the pass-through, and what is taken if claims could not measure it."""
    if not (found.has_claims or found.prior.stated):
        log.assume(
            "The table records no claims to check its scores by, so all of the fall in scores is "
            "taken to be real. The range allows for less. To plan on less, give "
            "--pass-through-prior LOW,HIGH."
        )
        return
    log.assume(found.prior.text)
    if not found.pass_through:
        log.assume(
            "Claims are too few to check the scores by, so the prior's mean stands: "
            f"{found.prior.mean:.0%} of the fall in scores is taken to be real."
        )


def _failed_control(found: CausalEstimates) -> str:
    """Return the caution that discounts outside trials failed their negative control."""
    assert found.control
    return (
        f"The discounts were not random, and fail a negative control. Each point of discount goes "
        f"with scores {found.score_effect.slope:.1f}% lower afterwards, and "
        f"{found.control.slope:.1f}% (give or take {found.control.std_error:.1f}) lower before it "
        "was offered, when it cannot have acted. Something outside the table may have steered the "
        "discounts. Run a pilot to find out, with --pilot SHARE."
    )


def describe_coverage(log: RunLog, uncovered: Counter[str], drivers: int) -> list[str]:
    """Count the drivers who get no response for each reason, and return a caution for each."""
    reasons = {
        "no telematics": "have no count of harsh events, so are taken to have no telematics",
        "no counterpart": "are unlike any driver who was in a trial, which a --pilot would mend",
    }
    cautions = []
    for why, count in sorted((+uncovered).items()):
        log.counts[f"drivers with {why}, given no response"] = count
        cautions.append(
            f"{count:,} of the {drivers:,} drivers {reasons[why]}. They are given no response."
        )
    return cautions


def state_time_course(log: RunLog, behaviour: Behaviour, stated: float | None) -> None:
    """Log what is assumed of habituation and of leavers, and any conflict with the trials."""
    fit, course = behaviour.response, behaviour.response.causal.time_course
    if not fit.real_share:
        return
    if stated is not None:
        log.assume(messages.stated_habituation(stated))
        if course.measured and course.contradicted and fit.uncertainty:
            _, low, high = course.measured
            log.notice(
                f"--habituation {stated:g} is planned on, but the trials put it between {low:.2f} "
                f"and {high:.2f}. The saving's range follows the trials."
            )
    elif not course.measured:
        log.assume(messages.NO_HABITUATION_KNOWN)
    if fit.dosing.timing == "same" and behaviour.lapses.mean_rate:
        log.assume(
            "The saving leaves out the claims prevented among drivers who leave at the end of the "
            "period in which they are paid. Any range includes them."
        )
