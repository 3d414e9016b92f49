"""What was learnt from a history, as sections of the summary and as assumptions."""

from dataclasses import replace

import numpy as np

from ubi_ray.causal import pass_through
from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import standing_cut
from ubi_ray.response.fit import ResponseFit
from ubi_ray.response.pooled.empirical_bayes import CONFIDENCE
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import Basis, CausalFindings, ChannelResponse, Curve, Interval, Response
from ubi_ray.stages import messages


def describe_response(log: RunLog, fit: ResponseFit, means: Floats) -> Response:
    """Return the response in brief, and log any warning that goes with it.

    `means` holds the drivers' mean planned response and persistence, as (2, channels). They give
    the standing cut. For a pooled fit, each channel reports the response of the scores instead.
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
        return described
    if not (fitted := fit.score_response):
        log.notice(
            "The paper's fit mistakes noise for response. Use it to compare, not to spend on."
        )
        return described
    for k, (mean, margin, noise) in enumerate(zip(*fitted, strict=True)):
        channels[k] = ChannelResponse(mean, persistence[k], [mean - margin, mean + margin], noise)
    if not (detected := fit.causal.score_effect.detected):
        log.notice(
            "The history cannot tell the drivers' response from zero, so the plan takes it as "
            "zero. To learn it, spend part of the budget on random discounts with --pilot SHARE."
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
    if fit.evidence == "assumed":
        return Basis("assumed", cautions)
    found, real, curve = fit.causal, fit.causal.pass_through, None
    if traits := ", ".join(found.unbalanced[:5]):
        log.notice(
            f"The trial's arms plainly differed beforehand, in {traits}, so "
            "its discounts are not taken as random. If a column was filled in after the draw, "
            "leave it out with --ignore. Each discount belongs in the period before it acts."
        )
    if real:
        log.assume(pass_through.PRIOR)
    elif found.score_effect.detected:
        log.assume(
            "The history has no claims after its discounts, or too few to check the scores by, so "
            "all of the fall in scores is taken to be real."
        )
    if found.score_effect.detected and not found.randomised:
        log.assume(
            "No trial shows the response, so it comes from comparing like drivers. That holds "
            "only if nothing outside the table steered the discounts."
        )
    if found.dose_points and fit.score_response:
        sizes = [point.discount for point in found.dose_points]
        discounts = np.linspace(0, max(max_discount, *sizes), 21)
        measured = [Interval(point.fall, point.low, point.high) for point in found.dose_points]
        falls = fit.fitted_falls(discounts).tolist()
        curve = Curve(found.dose_response.finding, discounts.tolist(), falls, sizes, measured)
    who = found.strata.subgroup.text if found.strata and found.strata.subgroup else None
    lessons = CausalFindings(found.randomised, found.score_effect.detected, curve, who)
    share = Interval(real.estimate, real.low, real.high) if real else None
    return Basis(fit.evidence, cautions, share, lessons)
