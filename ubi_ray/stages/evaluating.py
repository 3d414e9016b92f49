"""Evaluating a history's random discounts: the table of their effects, and a verdict."""

from dataclasses import asdict, replace

import pyarrow as pa

from ubi_ray.causal import evaluation
from ubi_ray.errors import InputError
from ubi_ray.lapse.rate import measure_lapse_rate
from ubi_ray.runs.log import RunLog
from ubi_ray.runs.sections import EffectRow, Evaluated, OverTime, SizeRows, plain
from ubi_ray.stages import messages
from ubi_ray.stages.records import Histories, PolicyTable
from ubi_ray.tables import outputs
from ubi_ray.tables.storage import Location

_COLUMNS = pa.schema(
    [
        *((name, pa.string()) for name in ("period", "outcome")),
        *((name, pa.int64()) for name in ("treated", "controls")),
        *((name, pa.float64()) for name in ("estimate", "low", "high", "predicted")),
    ]
)


def no_trial(name: str, why: str) -> InputError:
    """Return the error that table `name` has no trial, with the ways to start one."""
    return InputError(
        f"{name}: has no trial to evaluate, since {why}. To start one, plan with --holdout 10% or "
        "--pilot 25%, pay those discounts, add the rows that they act on, and name that run with "
        "--after RUN. If you drew discounts at random yourself, give those rows one label in a "
        "'trial' column, with the drivers who drew none."
    )


def evaluate(
    log: RunLog, table: PolicyTable, histories: Histories, file: Location
) -> tuple[Evaluated, OverTime]:
    """Write the trials' effects to a CSV file, and return them with the verdict and the timing."""
    with log.step("evaluate", "Comparing the drivers who drew a discount with those who did not"):
        found = evaluation.evaluate_trials(
            histories.panels, histories.timing, measure_lapse_rate(histories.panels).periods
        )
    for place, _ in found.single_arm_trials:
        log.notice(messages.single_arm_trial(histories.labels[place]))
    if not found.effects:
        raise _nothing_to_compare(table, histories)
    if found.imbalances:
        traits = ", ".join(each.covariate for each in found.imbalances)
        log.notice(
            f"The arms differ beforehand by more than chance allows, in {traits}. The discounts "
            "may not have been drawn at random, and then these effects are not to be trusted."
            + messages.own_period_hint(histories.timing)
        )
    if found.carried_rows:
        log.notice(
            "The control group keeps the same drivers, so its later periods show the effect of all "
            "the discounts since it began."
        )
    if found.uncontrolled_rows:
        log.counts["rows of trials with no control group, left out"] = found.uncontrolled_rows

    def row(effect: evaluation.Effect) -> EffectRow:
        """Return an effect as the summary stores it, with its period's label."""
        label = "all" if effect.period is None else histories.labels[effect.period]
        return replace(EffectRow(**asdict(effect)), period=label)

    effects, verdict = list(map(row, found.effects)), found.verdict
    by_size = [SizeRows(s.least, s.most, s.mean, list(map(row, s.effects))) for s in found.by_size]
    rows = [plain(each) | {"period": str(each.period)} for each in effects]
    outputs.write_csv([pa.Table.from_pylist(rows, _COLUMNS)], file)
    evaluated = Evaluated(
        verdict.finding,
        verdict.more_rows,
        verdict.target_fall,
        effects,
        by_size,
        verdict.interval,
        verdict.less_than_predicted,
        found.not_random,
    )
    return evaluated, histories.over_time(found.time_course)


def _nothing_to_compare(table: PolicyTable, histories: Histories) -> InputError:
    """Return the error that no random discount can be compared, with what would mend that."""
    last = histories.last_run
    if last and histories.timing == "next" and last.place == table.policies.periods - 1:
        return InputError(
            f"--after {last.stored.folder}: its first discounts are for period "
            f"{histories.labels[-1]}, and {table.name} has no such period with another after it. "
            "Discounts are taken to act in the next period, so add that one's rows first."
            + messages.own_period_hint(histories.timing)
        )
    return no_trial(table.name, "no random discount has both a control group and an outcome")
