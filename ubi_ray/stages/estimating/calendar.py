"""The programme's calendar: the period in which a plan's first discounts are offered."""

from ubi_ray.stages.records import Histories, PolicyTable


def starts_after_latest(table: PolicyTable, histories: Histories) -> bool:
    """Return whether a plan starts in the period after the table's latest, and not in that one.

    It does, unless the latest period's discounts are still to be decided. That needs discounts to
    act in the next period, and no run of `--after` to have paid them. The table then says so with a
    `discount` column that is blank in that period. Without the column, it is so only if the last
    run was itself planned that way.
    """
    last = histories.last_run
    if histories.timing == "same" or (last and last.place == table.policies.periods - 1):
        return True
    if "discount" in table.layout:
        return table.tally.latest_with_discounts > 0
    return not (last and last.stored.summary.starts_in_latest)
