"""What was learnt from a history, as sections of the summary and as assumptions."""

from dataclasses import replace

import numpy as np

from ubi_ray.compute.arrays import Floats
from ubi_ray.model.dynamics import standing_cut
from ubi_ray.programme import pass_through
from ubi_ray.programme.learning import Learnt
from ubi_ray.response.pooled.empirical_bayes import CONFIDENCE
from ubi_ray.runs import sayings
from ubi_ray.runs.run import Run
from ubi_ray.runs.summary import (
    Basis,
    ChannelResponse,
    Curve,
    Interval,
    Lessons,
    Response,
)


def response_of(run: Run, learnt: Learnt, means: Floats) -> Response:
    """The cut is that of the responses planned with. The channels are those of the scores."""
    response, persistence = means.round(12).tolist()
    channels = list(map(ChannelResponse, response, persistence))
    described = Response(
        "assumed" if learnt.estimator == "assumed" else "measured",
        learnt.estimator,
        standing_cut(response, persistence, saturation=learnt.saturation),
        channels[0],
        channels[1],
        saturation=learnt.saturation,
    )
    if learnt.estimator == "assumed":
        run.assume(sayings.assumed_response(response, persistence))
        return described
    if not (fitted := learnt.score_response):
        run.notice(
            "The paper's fit mistakes noise for response. Use it to compare, not to spend on."
        )
        return described
    for k, (mean, margin, noise) in enumerate(zip(*fitted, strict=True)):
        channels[k] = ChannelResponse(mean, persistence[k], [mean - margin, mean + margin], noise)
    if not (detected := learnt.findings.movement.detected):
        run.notice(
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


def basis_of(run: Run, learnt: Learnt, cautions: list[str]) -> Basis:
    if learnt.evidence == "assumed":
        return Basis("assumed", cautions)
    found, real, curve = learnt.findings, learnt.pass_through, None
    if found.unlike:
        run.notice(
            f"The trial's arms plainly differed beforehand, in {', '.join(found.unlike[:5])}, so "
            "its discounts are not taken as random. If a column was filled in after the draw, "
            "leave it out with --ignore. Each discount belongs in the period before it acts."
        )
    if real:
        run.assume(pass_through.PRIOR)
    elif found.movement.detected:
        run.assume(
            "The history has no claims after its discounts, or too few to check the scores by, so "
            "all of the fall in scores is taken to be real."
        )
    if found.movement.detected and not found.randomised:
        run.assume(
            "No trial shows the response, so it comes from comparing like drivers. That holds "
            "only if nothing outside the table steered the discounts."
        )
    if found.points and learnt.score_response:
        sizes = [point.discount for point in found.points]
        discounts = np.linspace(0, max(run.settings.max_discount, *sizes), 21)
        measured = [Interval(point.fall, point.low, point.high) for point in found.points]
        falls = learnt.curve(discounts).tolist()
        curve = Curve(found.shape.finding, discounts.tolist(), falls, sizes, measured)
    who = found.strata.portrait.text if found.strata and found.strata.portrait else None
    lessons = Lessons(found.randomised, found.movement.detected, curve, who)
    share = Interval(real.estimate, real.low, real.high) if real else None
    return Basis(learnt.evidence, cautions, share, lessons)
