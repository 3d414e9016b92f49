"""The estimate step: from a policy table to a drivers table."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ubi_ray.cluster.pool import Seat
from ubi_ray.dynamics import CHANNELS, Array, channel_columns, standing_cut
from ubi_ray.errors import InputError
from ubi_ray.parts import Parts
from ubi_ray.response import pooled
from ubi_ray.response.history import History
from ubi_ray.steps import scoring
from ubi_ray.steps.model_folder import StoredModel
from ubi_ray.steps.policies import Inputs, Policies, open_inputs
from ubi_ray.steps.reading import as_written, audit_names
from ubi_ray.steps.responses import Estimator, Record, fit_pooled
from ubi_ray.steps.run import Run
from ubi_ray.steps.scoring import Scores
from ubi_ray.steps.survey import Survey, read_policies
from ubi_ray.tables import ids, results
from ubi_ray.tables.schema import key
from ubi_ray.tables.staging import KEY, numbers
from ubi_ray.tables.storage import Location

WRITES = ("model", "scores", "features", "drivers")
_WINDOW = 48  # the most recent periods, to which responses are fitted


class Panel(NamedTuple):
    """One bucket's drivers."""

    record: Record
    latest: pa.Table  # the rows of those who are priced
    priced: Array  # their places in the record


@dataclass(frozen=True)
class Opening:
    """The inputs of `estimate` or `reprice`, once the checks that need only a header are done."""

    inputs: Inputs
    model: StoredModel | None
    own_scores: bool


def open_policies(run: Run, policies: Any) -> Opening:
    settings, inputs = run.settings, open_inputs(run, policies)
    name = inputs.policies.source.name
    if not inputs.has("premium") and settings.premium is None:
        raise InputError(
            f"{name}: has no 'premium' column. Name yours with --column premium=NAME, "
            "or give one for all with --premium X."
        )
    if not (inputs.has("discount") and inputs.has("period")):
        _require_assumption(run, name)
    own_scores = scoring.has_own_scores(run, inputs)
    if own_scores and settings.model:
        run.notice("--model was not used, because the table has its own scores.")
    model = scoring.given_model(run) if settings.model and not own_scores else None
    return Opening(
        inputs if own_scores else scoring.with_features(run, inputs, model), model, own_scores
    )


def _require_assumption(run: Run, name: str) -> None:
    if run.settings.assume_response is None:
        raise InputError(
            f"{name}: no discount is followed by a score, so the response to discounts cannot be "
            "measured. State one with --assume-response X. The paper takes 1 to 1.5, and up to 3; "
            "at 1.25, a 10% discount cuts next period's probability and severity by 12.5% each. "
            "To assume nothing and learn it, give --assume-response 0 and --pilot 100%."
        )


def estimate(run: Run, opening: Opening) -> None:
    """Write `drivers/`, a part for each bucket, after training and scoring if they are needed."""
    if not run.needs("estimate"):
        return
    settings, survey = run.settings, read_policies(run, opening.inputs, priced=True)
    policies, facts = survey.policies, survey.facts
    if not facts["discounts followed"]:
        _require_assumption(run, policies.staged.source.name)
    if opening.own_scores:
        scores = Scores(None, settings.severity)
        run.each_bucket(scoring.write_scores, policies, scores, run.results / "scores")
        if not opening.inputs.has("severity"):
            run.assume(f"Every claimant costs {settings.severity:,.0f} (--severity).")
    else:
        scores = scoring.model_and_score(run, survey, opening.model)

    with run.step("estimate", "Estimating each driver's response to discounts"):
        panels = run.pool.seats.derive(_panels, run.buckets, policies, scores, settings.seed)
        estimator = _choose_estimator(run, survey, panels)
        # A latest period whose discounts are all still blank is the one that the plan starts in.
        advance = not opening.inputs.has("discount") or facts["latest discounts"] > 0
        folder = run.results / "drivers"
        sums = np.sum(
            panels.ask(_write_drivers, estimator, advance, settings.premium, folder), axis=0
        )
        panels.drop()
    _describe(run, estimator, sums / facts["latest rows"])
    if policies.calendar:
        run.summary["first_period"] = policies.calendar.label(policies.periods - 1 + advance)
    if settings.premium is not None:
        run.assume(
            f"The premium is {settings.premium:,.0f} wherever the table gives none (--premium)."
        )
    if gone := facts["drivers"] - facts["latest rows"]:
        run.summary["counts"]["drivers not in the latest period, not priced"] = gone
    if policies.periods > _WINDOW:
        run.notice(
            f"Responses are fitted to the latest {_WINDOW} of the {policies.periods} periods."
        )
    run.summary |= {
        "drivers": facts["latest rows"],
        "audit_columns": audit_names(policies.staged.layout),
    }
    run.finished("estimate")


def _choose_estimator(run: Run, survey: Survey, panels: Parts[dict[int, Panel]]) -> Estimator:
    settings, estimator = run.settings, None
    if survey.facts["discounts followed"] and settings.estimator == "pooled":
        records = panels.derive(_joined)
        found = fit_pooled(records)
        records.drop()
        estimator = Estimator("pooled", found) if found else None
    elif survey.facts["discounts followed"]:
        estimator = Estimator(settings.estimator, seconds=settings.time_limit or 2.0)
    if estimator is None:
        _require_assumption(run, survey.policies.staged.source.name)
        return Estimator("assumed", assumed=(settings.assume_response, settings.assume_persistence))
    if settings.assume_response is not None:
        run.notice("--assume-response was not used: the history has discounts, so the fit wins.")
    return estimator


def _panels(
    seat: Seat, buckets: int, policies: Policies, scores: Scores, seed: int
) -> dict[int, Panel]:
    panels, periods = {}, min(policies.periods, _WINDOW)
    for bucket in seat.share_of(buckets):
        rows = policies.rows(bucket)
        count, places = rows.drivers.max(initial=-1) + 1, rows.places - (policies.periods - periods)
        seen = History(np.full((2, periods, count), np.nan), np.zeros((periods, count)))
        recent, latest, keys = places >= 0, places == periods - 1, np.zeros(count, np.uint64)
        seen.scores[:, places[recent], rows.drivers[recent]] = scores.of(bucket, rows)[:, recent]
        seen.discounts[places[recent], rows.drivers[recent]] = rows.numbers("discount", 0.0)[recent]
        keys[rows.drivers] = rows.table[KEY].to_numpy()
        record = Record(seen, ids.draws(keys, seed, "sample"))
        panels[bucket] = Panel(record, rows.table.filter(pa.array(latest)), rows.drivers[latest])
    return panels


def _joined(panels: dict[int, Panel]) -> Record:
    records = [panel.record for panel in panels.values()]
    scores = np.concatenate([record.history.scores for record in records], axis=-1)
    discounts = np.concatenate([record.history.discounts for record in records], axis=-1)
    return Record(History(scores, discounts), np.concatenate([record.draws for record in records]))


def _write_drivers(
    panels: dict[int, Panel],
    estimator: Estimator,
    advance: bool,
    premium: float | None,
    folder: Location,
) -> Array:
    """Returns the sums of response and persistence, by channel."""
    sums = np.zeros((2, 2))
    for bucket, (record, latest, priced) in panels.items():
        seen = record.history.take(priced)
        found, current = estimator(seen), seen.discounts[-1]
        columns = {"driver_id": latest["driver_id"], "premium": numbers(latest, "premium", premium)}
        for name, channel in zip(
            CHANNELS, found.channels(current if advance else None), strict=True
        ):
            columns |= dict(
                zip(channel_columns(name), map(np.ascontiguousarray, channel), strict=True)
            )
        if estimator.fit:
            columns |= {
                f"{name}_response_sd": found.response_sd[k] for k, name in enumerate(CHANNELS)
            }
        if "discount" in latest.column_names:
            before = seen.discounts[-2] if len(seen.discounts) > 1 else np.zeros(len(latest))
            columns["current_discount"] = np.ascontiguousarray(current if advance else before)
        columns["response_source"] = pa.array(_sources(estimator, seen), pa.string())
        rules = as_written(latest, ("min_discount", "max_discount", "segment"))
        known = {key(name) for name in columns}
        columns |= {name: column for name, column in rules.items() if key(name) not in known}
        results.write_part(folder, bucket, [pa.table(columns)])
        sums += found.response.sum(axis=1), found.persistence.sum(axis=1)
    return sums


def _sources(estimator: Estimator, seen: History) -> Array:
    if estimator.name == "assumed":
        return np.full(seen.discounts.shape[1], "assumed")
    if estimator.fit and not estimator.fit.responds:
        return np.full(seen.discounts.shape[1], "undetected")
    return np.where(seen.treated(), "measured", "portfolio" if estimator.fit else "undetected")


def assumption(response: Any, persistence: Any) -> str:
    return (
        "The response to discounts is assumed, not measured: a standing 10% discount cuts "
        f"expected claims by {standing_cut(response, persistence):.0%} (response {response[0]:.3g} "
        f"for probability and {response[1]:.3g} for severity, persistence {persistence[0]:.3g} and "
        f"{persistence[1]:.3g})."
    )


def _describe(run: Run, estimator: Estimator, means: Array) -> None:
    response, persistence = means.round(12).tolist()
    described: dict[str, Any] = {
        "source": "assumed" if estimator.name == "assumed" else "measured",
        "estimator": estimator.name,
        "standing_cut": standing_cut(response, persistence),
        **{
            name: {"mean": response[k], "persistence": persistence[k]}
            for k, name in enumerate(CHANNELS)
        },
    }
    if estimator.name == "assumed":
        run.assume(assumption(response, persistence))
    elif fit := estimator.fit:
        described |= {"detected": fit.responds, "confidence": pooled.CONFIDENCE}
        for k, name in enumerate(CHANNELS):
            described[name] |= {
                "mean": fit.mean[k],
                "interval": [fit.mean[k] - fit.margins[k], fit.mean[k] + fit.margins[k]],
                "noise": fit.model.variance[k] ** 0.5,
            }
        if not fit.responds:
            run.notice(
                "The history cannot tell the drivers' response from zero, so the plan takes it as "
                "zero. To learn it, spend part of the budget on random discounts with --pilot "
                "SHARE."
            )
    else:
        run.notice(
            "The paper's fit mistakes noise for response. Use it to compare, not to spend on."
        )
    run.summary["response"] = described
