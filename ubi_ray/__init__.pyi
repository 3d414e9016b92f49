# `make stub` writes this file from the commands and from options/groups.py. Do not edit it.

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

from pandas import DataFrame

from ubi_ray.commands.results import Path, Table
from ubi_ray.commands.results import EvaluationResult
from ubi_ray.commands.results import Explanation
from ubi_ray.errors import InputError
from ubi_ray.commands.results import Inspection
from ubi_ray.commands.results import PlanResult
from ubi_ray.commands.results import PreparationResult
from ubi_ray.commands.results import QuoteResult
from ubi_ray.commands.results import Result
from ubi_ray.errors import RunError
from ubi_ray.commands.results import SettlementResult
from ubi_ray.commands.results import Verification

Numbers: TypeAlias = float | str | Sequence[float | str]
Names: TypeAlias = str | Sequence[str]

__version__: str
__all__ = ['EvaluationResult', 'Explanation', 'InputError', 'Inspection', 'PlanResult', 'PreparationResult', 'QuoteResult', 'Result', 'RunError', 'SettlementResult', 'Verification', 'demo', 'estimate', 'evaluate', 'explain', 'frontier', 'inspect', 'optimize', 'policy', 'prepare', 'quote', 'quoter', 'reprice', 'sample', 'score', 'settle', 'simulate', 'train', 'verify']

def demo(
    *,
    budget: Numbers | None = ['1%'],
    drivers: int | None = 20000,
    out: Path | None = 'demo-run',
    overwrite: bool | None = False,
    workers: int | None = None,
    segment_budget: Mapping[str, Numbers] | Names | None = {},
    horizon: int | None = 8,
    interest: float | str | None = 0.0,
    max_discount: float | str | None = 0.2,
    tiers: Numbers | None = (),
    max_change: float | str | None = None,
    standing: bool | None = False,
    by_segment: bool | None = False,
    rate_by: Names | None = (),
    rate_rows: int | None = 12,
    habituation: float | str | None = None,
    holdout: float | str | None = 0.0,
    pilot: float | str | None = 0.0,
    lapse: float | str | None = None,
    expense_ratio: float | str | None = None,
    csv: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
    gap: float | str | None = 0.0001,
    method: Literal["bundle", "subgradient", "exact"] | None = 'bundle',
    warm_start: Path | None = None,
    time_limit: float | None = None,
    grid_points: int | None = 21,
    step_size: float | None = 0.5,
    step_decay: float | None = 0.5,
    max_rounds: int | None = 100,
    spend_tolerance: float | str | None = 0.001,
    price_tolerance: float | None = 0.001,
) -> PlanResult:
    """Simulate a book with a pilot of earn-back offers, evaluate that, and make the next offers.

    The book's dated policies, claims and trips are written to book/ in `out`. From them come the
    pilot's verdict, offers.csv and rate_card.csv, beside all else that `evaluate` and `reprice`
    write. policies/ has the same book with a row for each driver and year. It has one year more,
    in which the drivers answer the new offers, so that those can be settled.

    It runs on two Ray workers unless `workers` or `address` says otherwise. With `by_segment` or
    another `method`, there is no rate card.

    Example:
        >>> result = ubi_ray.demo(drivers=3000, workers=0)
        >>> result.summary["drivers"], result.summary["first_period"]
        (3000, 2026)

    Essentials:
        budget (default: ['1%']): The most to spend on rewards in each period: an amount, a
            share of premium such as 2%, or a list with one for each period.
        drivers (default: 20000): The number of drivers in the built-in simulated portfolio.
        out (default: 'demo-run'): The folder for the results, on disk or on S3.
        overwrite (default: False): Replace a finished run in `out`.
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.

    Budget:
        segment_budget (default: {}): A budget for one segment's drivers, which holds as well as
            the total. It may also be a dict.
        horizon (default: 8): The number of periods to plan.
        interest (default: 0.0): The interest rate for each period, which brings costs to
            present value.

    Rules on discounts:
        max_discount (default: 0.2): The largest discount that anyone may get.
        tiers (default: any discount): The only discounts allowed, such as 0,5%,10%.
        max_change (default: no limit): How far a driver's first discount may be from their
            current one.
        standing (default: False): Give each driver one discount for the whole horizon.
        by_segment (default: False): Give everyone in a segment the same discounts, and write a
            rate table.
        rate_by (default: each driver has discounts of their own): A column on which to draw a
            rate card, whose rows then set the discounts. It may also be a list.
        rate_rows (default: 12): The most rows that the rate card may have.

    Response to discounts:
        habituation (default: measured or from the table, or else 0): The share of a driver's
            response that is lost with each period in which they are paid.

    Experiments:
        holdout (default: 0.0): The share of drivers to keep at their least discount, as a
            control group.
        pilot (default: 0.0): The share of the first period's budget to spend on random
            discounts.

    Lapses:
        lapse (default: from the table): The share of drivers who leave at each renewal.
        expense_ratio (default: None): The share of premium that goes on expenses, which prices
            keeping a driver.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.

    Solver:
        gap (default: 0.0001): Stop once the plan is proven to be within this share of the least
            cost.
        method (default: 'bundle'): How to solve: by cutting planes (bundle), by the paper's
            Algorithm 1 (subgradient), or by SCIP for a tiny problem (exact). The choices are
            bundle, subgradient, exact.
        warm_start (default: None): An earlier run whose shadow prices to begin from.
        time_limit (default: 60 for exact, and 2 for qcqp): The seconds that SCIP may take: in
            all for the exact method, and for each driver for the qcqp estimator.

    The subgradient method:
        grid_points (default: 21): The number of grid points for each state, and for the
            discount.
        step_size (default: 0.5): The first step in the shadow prices, if spend is twice the
            budget.
        step_decay (default: 0.5): Step k is divided by k to this power.
        max_rounds (default: 100): The most rounds to run.
        spend_tolerance (default: 0.001): To stop early, spend must be within this share of the
            budget.
        price_tolerance (default: 0.001): To stop early, the shadow prices must move by no more
            than this.
    """

def estimate(
    policies: Table,
    *,
    assume_response: Numbers | None = None,
    after: Path | Sequence[Path] | None = (),
    model: Path | None = None,
    harsh: Names | None = (),
    out: Path | None = 'run',
    rate_by: Names | None = (),
    earn_back: float | str | None = None,
    least_distance: float | str | None = None,
    assume_persistence: Numbers | None = (0.3, 0.3),
    estimator: Literal["pooled", "absolute", "qcqp"] | None = 'pooled',
    timing: Literal["same", "next"] | None = None,
    habituation: float | str | None = None,
    pass_through_prior: Numbers | None = None,
    lapse: float | str | None = None,
    retention: bool | None = False,
    expense_ratio: float | str | None = None,
    column: Mapping[str, str] | Names | None = {},
    ignore: Names | None = (),
    audit: Names | None = (),
    claims: Table | None = None,
    trips: Table | None = None,
    premium: float | None = None,
    severity: float | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    features: Names | None = (),
    category: Names | None = (),
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    recipe: Literal["calibrated", "paper"] | None = 'calibrated',
    tune: int | None = 0,
    csv: bool | None = False,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
    time_limit: float | None = None,
) -> Result:
    """Estimate each driver's risk and response to discounts, as a drivers table for `optimize`.

    This is the first half of `reprice`. The table is written to drivers/ in `out`.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.estimate("demo-run/policies", model="demo-run", out="estimated")
        >>> "probability_response" in result.table("drivers")
        True

    Essentials:
        assume_response (default: None): The response to assume until the history can show one.
            At 1.25, a 10% discount cuts claim probability and severity by 12.5% each, in the
            period in which it acts. The paper takes 1 to 3. Two numbers set probability and
            severity apart.
        after (default: ()): An earlier run whose first discounts were paid. Its pilot and
            holdout count as trials. It may also be a list.
        model (default: None): A trained model to score with: a model folder, or a run that
            holds one.
        harsh (default: found by name): A feature that counts harsh events, so that more of it
            never lowers a score. It may also be a list.
        out (default: 'run'): The folder for the results, on disk or on S3.

    Rules on discounts:
        rate_by (default: each driver has discounts of their own): A column on which to draw a
            rate card, whose rows then set the discounts. It may also be a list.

    Earn-back offers:
        earn_back (default: as the drivers table was estimated, or else no condition): Make each
            discount a stake, which is earned in full by cutting harsh events by this share,
            such as 30%. The budget then holds expected rewards. It implies `timing` same.
        least_distance (default: 50%): The share of their usual distance that a driver must
            record to earn anything, where the table has a distance.

    Response to discounts:
        assume_persistence (default: (0.3, 0.3)): The share of a change in risk that lasts into
            the next period, to go with `assume_response`.
        estimator (default: 'pooled'): How responses are fitted: pooled over drivers by
            empirical Bayes, or for each driver alone as in the paper, by a compiled search
            (absolute) or by SCIP (qcqp). The choices are pooled, absolute, qcqp.
        timing (default: what a trial shows, or else next): The period in which a discount acts:
            its own, or the next. The choices are same, next.
        habituation (default: measured or from the table, or else 0): The share of a driver's
            response that is lost with each period in which they are paid.
        pass_through_prior (default: a printed prior, with a mean of 0.74): Your own prior on
            the share of a fall in scores that is a real fall in claims: anywhere from LOW to
            HIGH, such as 30%,80%. Claims then update it.

    Lapses:
        lapse (default: from the table): The share of drivers who leave at each renewal.
        retention (default: False): Price on each driver's chance of leaving, which is
            restricted in many places. It needs `expense_ratio`.
        expense_ratio (default: None): The share of premium that goes on expenses, which prices
            keeping a driver.

    Columns:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        ignore (default: ()): A column to leave out. It may also be a list.
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.
        claims (default: None): A separate table of claims, with a row for each.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        premium (default: None): One premium for every driver, where the table has none.
        severity (default: None): One claim cost for every claimant, where the table has no
            amounts.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    Features:
        features (default: all that suit): A column to use as a feature, and then no others are.
            It may also be a list.
        category (default: ()): A feature whose numbers are labels. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    Risk models:
        recipe (default: 'calibrated'): How to train. The paper's recipe oversamples claimants,
            and is there to compare with. The choices are calibrated, paper.
        tune (default: 0): The number of Optuna trials with which to tune each model.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.

    Solver:
        time_limit (default: 60 for exact, and 2 for qcqp): The seconds that SCIP may take: in
            all for the exact method, and for each driver for the qcqp estimator.
    """

def evaluate(
    policies: Table,
    *,
    after: Path | Sequence[Path] | None = (),
    harsh: Names | None = (),
    out: Path | None = 'run',
    earn_back: float | str | None = None,
    timing: Literal["same", "next"] | None = None,
    column: Mapping[str, str] | Names | None = {},
    ignore: Names | None = (),
    audit: Names | None = (),
    claims: Table | None = None,
    trips: Table | None = None,
    premium: float | None = None,
    severity: float | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    features: Names | None = (),
    category: Names | None = (),
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    model: Path | None = None,
    csv: bool | None = False,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
) -> EvaluationResult:
    """Measure what random discounts did to claims, scores, harsh events and lapses.

    The trials are the pilots and holdouts of the runs in `after`, and any that the table labels in
    a `trial` column. Each effect is by intention to treat, as a total over the treated drivers.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.evaluate("demo-run/policies", model="demo-run", out="verdict")
        >>> effects = result.table("effects").query("period == 'all'").set_index("outcome")
        >>> bool(effects.loc["scores", "high"] < 0)
        True

    Essentials:
        after (default: ()): An earlier run whose first discounts were paid. Its pilot and
            holdout count as trials. It may also be a list.
        harsh (default: found by name): A feature that counts harsh events, so that more of it
            never lowers a score. It may also be a list.
        out (default: 'run'): The folder for the results, on disk or on S3.

    Earn-back offers:
        earn_back (default: as the drivers table was estimated, or else no condition): Make each
            discount a stake, which is earned in full by cutting harsh events by this share,
            such as 30%. The budget then holds expected rewards. It implies `timing` same.

    Response to discounts:
        timing (default: what a trial shows, or else next): The period in which a discount acts:
            its own, or the next. The choices are same, next.

    Columns:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        ignore (default: ()): A column to leave out. It may also be a list.
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.
        claims (default: None): A separate table of claims, with a row for each.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        premium (default: None): One premium for every driver, where the table has none.
        severity (default: None): One claim cost for every claimant, where the table has no
            amounts.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    Features:
        features (default: all that suit): A column to use as a feature, and then no others are.
            It may also be a list.
        category (default: ()): A feature whose numbers are labels. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    Risk models:
        model (default: None): A trained model to score with: a model folder, or a run that
            holds one.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def explain(
    run: Path,
    driver_id: str,
    *,
    s3_endpoint: str | None = None,
) -> Explanation:
    """Say why one driver got their plan: their risk, their response, and what each discount earns.

    Args:
        run: The folder of a finished run that has a plan.
        driver_id: The driver's id, exactly as it was in the table.

    Example, after `ubi_ray.demo()`:
        >>> explanation = ubi_ray.explain("demo-run", "D00000050")
        >>> explanation.text.startswith("Driver D00000050: the plan")
        True

    Ray and S3:
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def frontier(
    drivers: Table,
    *,
    budgets: Numbers | None = None,
    horizon: int | None = 8,
    max_discount: float | str | None = 0.2,
    out: Path | None = 'run',
    segment_budget: Mapping[str, Numbers] | Names | None = {},
    interest: float | str | None = 0.0,
    tiers: Numbers | None = (),
    max_change: float | str | None = None,
    standing: bool | None = False,
    earn_back: float | str | None = None,
    habituation: float | str | None = None,
    lapse: float | str | None = None,
    expense_ratio: float | str | None = None,
    column: Mapping[str, str] | Names | None = {},
    ignore: Names | None = (),
    audit: Names | None = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    csv: bool | None = False,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
    gap: float | str | None = 0.0001,
) -> Result:
    """Find the best saving at each of several `budgets`, each with its proof.

    Args:
        drivers: A table of each driver's premium, risk and response, such as the drivers/ of
            an earlier run. It may be a path, a pandas DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.frontier("demo-run/drivers", budgets=["0.1%", "1%"], out="frontier")
        >>> result.table("frontier")["saving"].is_monotonic_increasing
        True

    Essentials:
        budgets (required): The budgets to compare. Each is an amount or a share of premium, for
            every period.
        horizon (default: 8): The number of periods to plan.
        max_discount (default: 0.2): The largest discount that anyone may get.
        out (default: 'run'): The folder for the results, on disk or on S3.

    Budget:
        segment_budget (default: {}): A budget for one segment's drivers, which holds as well as
            the total. It may also be a dict.
        interest (default: 0.0): The interest rate for each period, which brings costs to
            present value.

    Rules on discounts:
        tiers (default: any discount): The only discounts allowed, such as 0,5%,10%.
        max_change (default: no limit): How far a driver's first discount may be from their
            current one.
        standing (default: False): Give each driver one discount for the whole horizon.

    Earn-back offers:
        earn_back (default: as the drivers table was estimated, or else no condition): Make each
            discount a stake, which is earned in full by cutting harsh events by this share,
            such as 30%. The budget then holds expected rewards. It implies `timing` same.

    Response to discounts:
        habituation (default: measured or from the table, or else 0): The share of a driver's
            response that is lost with each period in which they are paid.

    Lapses:
        lapse (default: from the table): The share of drivers who leave at each renewal.
        expense_ratio (default: None): The share of premium that goes on expenses, which prices
            keeping a driver.

    Columns:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        ignore (default: ()): A column to leave out. It may also be a list.
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.

    Solver:
        gap (default: 0.0001): Stop once the plan is proven to be within this share of the least
            cost.
    """

def inspect(
    policies: Table,
    *,
    column: Mapping[str, str] | Names | None = {},
    ignore: Names | None = (),
    claims: Table | None = None,
    audit: Names | None = (),
    trips: Table | None = None,
    premium: float | None = None,
    severity: float | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    features: Names | None = (),
    category: Names | None = (),
    harsh: Names | None = (),
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    config: Path | None = None,
    s3_endpoint: str | None = None,
) -> Inspection:
    """Say how `reprice` would read a policy table. Nothing is trained or kept.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> ubi_ray.inspect("demo-run/policies").roles["claim_count"]
        'NB_Claim'

    Essentials:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        ignore (default: ()): A column to leave out. It may also be a list.
        claims (default: None): A separate table of claims, with a row for each.

    Columns:
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        premium (default: None): One premium for every driver, where the table has none.
        severity (default: None): One claim cost for every claimant, where the table has no
            amounts.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    Features:
        features (default: all that suit): A column to use as a feature, and then no others are.
            It may also be a list.
        category (default: ()): A feature whose numbers are labels. It may also be a list.
        harsh (default: found by name): A feature that counts harsh events, so that more of it
            never lowers a score. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    The run:
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def optimize(
    drivers: Table,
    *,
    budget: Numbers | None = None,
    horizon: int | None = 8,
    max_discount: float | str | None = 0.2,
    out: Path | None = 'run',
    csv: bool | None = False,
    segment_budget: Mapping[str, Numbers] | Names | None = {},
    interest: float | str | None = 0.0,
    tiers: Numbers | None = (),
    max_change: float | str | None = None,
    standing: bool | None = False,
    by_segment: bool | None = False,
    rate_by: Names | None = (),
    rate_rows: int | None = 12,
    earn_back: float | str | None = None,
    least_distance: float | str | None = None,
    timing: Literal["same", "next"] | None = None,
    habituation: float | str | None = None,
    holdout: float | str | None = 0.0,
    pilot: float | str | None = 0.0,
    lapse: float | str | None = None,
    expense_ratio: float | str | None = None,
    column: Mapping[str, str] | Names | None = {},
    ignore: Names | None = (),
    audit: Names | None = (),
    category: Names | None = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
    gap: float | str | None = 0.0001,
    method: Literal["bundle", "subgradient", "exact"] | None = 'bundle',
    warm_start: Path | None = None,
    time_limit: float | None = None,
    grid_points: int | None = 21,
    step_size: float | None = 0.5,
    step_decay: float | None = 0.5,
    max_rounds: int | None = 100,
    spend_tolerance: float | str | None = 0.001,
    price_tolerance: float | None = 0.001,
) -> PlanResult:
    """Plan each driver's discounts within `budget`, and prove how near optimal the plan is.

    This is the second half of `reprice`. The plan and report.html are written to `out`.

    Args:
        drivers: A table of each driver's premium, risk and response, such as the drivers/ of
            an earlier run. It may be a path, a pandas DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.optimize("demo-run/drivers", budget="1%", tiers=[0, 0.1], out="tiered")
        >>> sorted(set(result.table("plan")["discount_1"]))
        [0.0, 0.1]

    Essentials:
        budget (required): The most to spend on rewards in each period: an amount, a share of
            premium such as 2%, or a list with one for each period.
        horizon (default: 8): The number of periods to plan.
        max_discount (default: 0.2): The largest discount that anyone may get.
        out (default: 'run'): The folder for the results, on disk or on S3.
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.

    Budget:
        segment_budget (default: {}): A budget for one segment's drivers, which holds as well as
            the total. It may also be a dict.
        interest (default: 0.0): The interest rate for each period, which brings costs to
            present value.

    Rules on discounts:
        tiers (default: any discount): The only discounts allowed, such as 0,5%,10%.
        max_change (default: no limit): How far a driver's first discount may be from their
            current one.
        standing (default: False): Give each driver one discount for the whole horizon.
        by_segment (default: False): Give everyone in a segment the same discounts, and write a
            rate table.
        rate_by (default: each driver has discounts of their own): A column on which to draw a
            rate card, whose rows then set the discounts. It may also be a list.
        rate_rows (default: 12): The most rows that the rate card may have.

    Earn-back offers:
        earn_back (default: as the drivers table was estimated, or else no condition): Make each
            discount a stake, which is earned in full by cutting harsh events by this share,
            such as 30%. The budget then holds expected rewards. It implies `timing` same.
        least_distance (default: 50%): The share of their usual distance that a driver must
            record to earn anything, where the table has a distance.

    Response to discounts:
        timing (default: what a trial shows, or else next): The period in which a discount acts:
            its own, or the next. The choices are same, next.
        habituation (default: measured or from the table, or else 0): The share of a driver's
            response that is lost with each period in which they are paid.

    Experiments:
        holdout (default: 0.0): The share of drivers to keep at their least discount, as a
            control group.
        pilot (default: 0.0): The share of the first period's budget to spend on random
            discounts.

    Lapses:
        lapse (default: from the table): The share of drivers who leave at each renewal.
        expense_ratio (default: None): The share of premium that goes on expenses, which prices
            keeping a driver.

    Columns:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        ignore (default: ()): A column to leave out. It may also be a list.
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.

    Features:
        category (default: ()): A feature whose numbers are labels. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.

    The run:
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.

    Solver:
        gap (default: 0.0001): Stop once the plan is proven to be within this share of the least
            cost.
        method (default: 'bundle'): How to solve: by cutting planes (bundle), by the paper's
            Algorithm 1 (subgradient), or by SCIP for a tiny problem (exact). The choices are
            bundle, subgradient, exact.
        warm_start (default: None): An earlier run whose shadow prices to begin from.
        time_limit (default: 60 for exact, and 2 for qcqp): The seconds that SCIP may take: in
            all for the exact method, and for each driver for the qcqp estimator.

    The subgradient method:
        grid_points (default: 21): The number of grid points for each state, and for the
            discount.
        step_size (default: 0.5): The first step in the shadow prices, if spend is twice the
            budget.
        step_decay (default: 0.5): Step k is divided by k to this power.
        max_rounds (default: 100): The most rounds to run.
        spend_tolerance (default: 0.001): To stop early, spend must be within this share of the
            budget.
        price_tolerance (default: 0.001): To stop early, the shadow prices must move by no more
            than this.
    """

def policy(
    run: Path,
    driver_id: str,
    *,
    s3_endpoint: str | None = None,
) -> Callable[..., float]:
    """Return a driver's discount as a function of (period from 1, probability, severity).

    It is their best answer to the run's shadow prices. For a run of the subgradient method, that
    is Algorithm 1's own stored policy. The plan can differ from it for the few drivers who were
    adjusted to meet the budget, and for everyone in a run by segment or on a card.

    For a driver who habituates, it also depends on how many earlier periods were paid. The keyword
    `paid` gives that number, which is otherwise as in their plan.

    Args:
        run: The folder of a finished run that has a plan.
        driver_id: The driver's id, exactly as it was in the table.

    Example, after `ubi_ray.demo()`:
        >>> discount = ubi_ray.policy("demo-run", "D00000050")
        >>> discount(1, 0.0, 7500) < discount(1, 0.9, 7500)  # In period 1, risk is paid more.
        True

    Ray and S3:
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def prepare(
    policies: Table,
    *,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    claims: Table | None = None,
    trips: Table | None = None,
    column: Mapping[str, str] | Names | None = {},
    out: Path | None = 'prepared',
    ignore: Names | None = (),
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    category: Names | None = (),
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    csv: bool | None = False,
    overwrite: bool | None = False,
    resume: bool | None = False,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
) -> PreparationResult:
    """Turn dated policies, `claims` and `trips` into a table with a row for each driver and period.

    Cover is cut into calendar periods, claims are placed by their date of loss, and trips are
    summed. The table is written to policies/ in `out`. Every command that reads policies takes the
    same options, so this one is needed only to look at the table, or to make it once for many runs.

    Args:
        policies: A table with a row for each term, or part of one, with its start and end dates. It
            may be a path, a pandas DataFrame or any Arrow-compatible table.

    Example:
        >>> import pandas as pd
        >>> term = {"driver_id": "A", "start_date": "2025-02-15", "end_date": "2026-02-14"}
        >>> terms = pd.DataFrame([term | {"premium": 365.0}])
        >>> result = ubi_ray.prepare(terms, period="quarter", as_of="2025-06-30")
        >>> result.table("policies")[["period", "exposure", "premium"]].values.tolist()
        [['2025Q1', 0.5, 90.0], ['2025Q2', 1.0, 91.0]]

    Essentials:
        period (required): Cut policies that have start and end dates into these calendar
            periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        claims (default: None): A separate table of claims, with a row for each.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        out (default: 'prepared'): The folder for the results, on disk or on S3.

    Columns:
        ignore (default: ()): A column to leave out. It may also be a list.

    Dates and periods:
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    Features:
        category (default: ()): A feature whose numbers are labels. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def quote(
    run: Path,
    policies: Table,
    *,
    out: Path | None = 'quoted',
    column: Mapping[str, str] | Names | None = {},
    model: Path | None = None,
    ignore: Names | None = (),
    claims: Table | None = None,
    trips: Table | None = None,
    premium: float | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    csv: bool | None = False,
    overwrite: bool | None = False,
    resume: bool | None = False,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
) -> QuoteResult:
    """Make first offers to drivers who were not in a run, and say what they add to its spend.

    The offers follow the run's rate card or rate table, or else its models and shadow prices, and
    keep its rules and its holdout. Nothing is trained or solved. offers.csv is written to `out`,
    which `settle` takes as it does a run. For one driver at a time, `quoter` is far quicker.

    Args:
        run: The folder of a finished run that has a plan.
        policies: The new drivers, with any history, and with the columns that the run's offers go
            by. It needs no claims. It may be a path, a pandas DataFrame or any Arrow-compatible
            table. It may also be a drivers table, or dated policies with their `trips`.

    Example, after `ubi_ray.demo()`:
        >>> import pandas as pd
        >>> new = pd.read_parquet("demo-run/policies").query("period == 2026").head(50)
        >>> new["driver_id"] += "-new"
        >>> offers = ubi_ray.quote("demo-run", new).table("offers")
        >>> list(offers)[:6]
        ['driver_id', 'period', 'premium', 'discount', 'reward', 'reason']

    Essentials:
        out (default: 'quoted'): The folder for the results, on disk or on S3.
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        model (default: None): A trained model to score with: a model folder, or a run that
            holds one.

    Columns:
        ignore (default: ()): A column to leave out. It may also be a list.
        claims (default: None): A separate table of claims, with a row for each.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        premium (default: None): One premium for every driver, where the table has none.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def quoter(
    run: Path,
    *,
    column: Mapping[str, str] | Names | None = {},
    premium: float | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    model: Path | None = None,
    s3_endpoint: str | None = None,
) -> Callable[[Any], DataFrame]:
    """Load a run once, and return a function that gives new drivers their offers.

    The function takes one row as a dict, a list of such rows, a pandas DataFrame or any
    Arrow-compatible table. It returns a DataFrame with the rows that `quote` would write to
    offers.csv. It reads and writes no file, so it suits a quote engine.

    Args:
        run: The folder of a finished run that has a plan.

    Example, after `ubi_ray.demo()`:
        >>> import pandas as pd
        >>> offer = ubi_ray.quoter("demo-run")
        >>> row = pd.read_parquet("demo-run/policies").iloc[-1].to_dict()
        >>> offer(row | {"driver_id": "NEW-1"})["driver_id"].tolist()
        ['NEW-1']

    Columns:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        premium (default: None): One premium for every driver, where the table has none.

    Dates and periods:
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.

    File formats:
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    Risk models:
        model (default: None): A trained model to score with: a model folder, or a run that
            holds one.

    Ray and S3:
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def reprice(
    policies: Table,
    *,
    budget: Numbers | None = None,
    horizon: int | None = 8,
    max_discount: float | str | None = 0.2,
    earn_back: float | str | None = None,
    assume_response: Numbers | None = None,
    holdout: float | str | None = 0.0,
    after: Path | Sequence[Path] | None = (),
    out: Path | None = 'run',
    csv: bool | None = False,
    segment_budget: Mapping[str, Numbers] | Names | None = {},
    interest: float | str | None = 0.0,
    tiers: Numbers | None = (),
    max_change: float | str | None = None,
    standing: bool | None = False,
    by_segment: bool | None = False,
    rate_by: Names | None = (),
    rate_rows: int | None = 12,
    least_distance: float | str | None = None,
    assume_persistence: Numbers | None = (0.3, 0.3),
    estimator: Literal["pooled", "absolute", "qcqp"] | None = 'pooled',
    timing: Literal["same", "next"] | None = None,
    habituation: float | str | None = None,
    pass_through_prior: Numbers | None = None,
    pilot: float | str | None = 0.0,
    lapse: float | str | None = None,
    retention: bool | None = False,
    expense_ratio: float | str | None = None,
    column: Mapping[str, str] | Names | None = {},
    ignore: Names | None = (),
    audit: Names | None = (),
    claims: Table | None = None,
    trips: Table | None = None,
    premium: float | None = None,
    severity: float | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    features: Names | None = (),
    category: Names | None = (),
    harsh: Names | None = (),
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    model: Path | None = None,
    recipe: Literal["calibrated", "paper"] | None = 'calibrated',
    tune: int | None = 0,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
    gap: float | str | None = 0.0001,
    method: Literal["bundle", "subgradient", "exact"] | None = 'bundle',
    warm_start: Path | None = None,
    time_limit: float | None = None,
    grid_points: int | None = 21,
    step_size: float | None = 0.5,
    step_decay: float | None = 0.5,
    max_rounds: int | None = 100,
    spend_tolerance: float | str | None = 0.001,
    price_tolerance: float | None = 0.001,
) -> PlanResult:
    """Plan each driver's discounts from a policy table, and prove how near optimal the plan is.

    It trains risk models unless the table has its own scores or a `model` is given. It then
    measures the response to any past discounts, and minimises rewards plus expected claims within
    the `budget`. The plan and report.html are written to `out`.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.reprice("demo-run/policies", budget="2%", holdout="20%", out="next")
        >>> offers = result.table("plan")[["driver_id", "discount_1"]]
        >>> result.spend[0] <= result.budget[0]
        True

    Essentials:
        budget (required): The most to spend on rewards in each period: an amount, a share of
            premium such as 2%, or a list with one for each period.
        horizon (default: 8): The number of periods to plan.
        max_discount (default: 0.2): The largest discount that anyone may get.
        earn_back (default: as the drivers table was estimated, or else no condition): Make each
            discount a stake, which is earned in full by cutting harsh events by this share,
            such as 30%. The budget then holds expected rewards. It implies `timing` same.
        assume_response (default: None): The response to assume until the history can show one.
            At 1.25, a 10% discount cuts claim probability and severity by 12.5% each, in the
            period in which it acts. The paper takes 1 to 3. Two numbers set probability and
            severity apart.
        holdout (default: 0.0): The share of drivers to keep at their least discount, as a
            control group.
        after (default: ()): An earlier run whose first discounts were paid. Its pilot and
            holdout count as trials. It may also be a list.
        out (default: 'run'): The folder for the results, on disk or on S3.
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.

    Budget:
        segment_budget (default: {}): A budget for one segment's drivers, which holds as well as
            the total. It may also be a dict.
        interest (default: 0.0): The interest rate for each period, which brings costs to
            present value.

    Rules on discounts:
        tiers (default: any discount): The only discounts allowed, such as 0,5%,10%.
        max_change (default: no limit): How far a driver's first discount may be from their
            current one.
        standing (default: False): Give each driver one discount for the whole horizon.
        by_segment (default: False): Give everyone in a segment the same discounts, and write a
            rate table.
        rate_by (default: each driver has discounts of their own): A column on which to draw a
            rate card, whose rows then set the discounts. It may also be a list.
        rate_rows (default: 12): The most rows that the rate card may have.

    Earn-back offers:
        least_distance (default: 50%): The share of their usual distance that a driver must
            record to earn anything, where the table has a distance.

    Response to discounts:
        assume_persistence (default: (0.3, 0.3)): The share of a change in risk that lasts into
            the next period, to go with `assume_response`.
        estimator (default: 'pooled'): How responses are fitted: pooled over drivers by
            empirical Bayes, or for each driver alone as in the paper, by a compiled search
            (absolute) or by SCIP (qcqp). The choices are pooled, absolute, qcqp.
        timing (default: what a trial shows, or else next): The period in which a discount acts:
            its own, or the next. The choices are same, next.
        habituation (default: measured or from the table, or else 0): The share of a driver's
            response that is lost with each period in which they are paid.
        pass_through_prior (default: a printed prior, with a mean of 0.74): Your own prior on
            the share of a fall in scores that is a real fall in claims: anywhere from LOW to
            HIGH, such as 30%,80%. Claims then update it.

    Experiments:
        pilot (default: 0.0): The share of the first period's budget to spend on random
            discounts.

    Lapses:
        lapse (default: from the table): The share of drivers who leave at each renewal.
        retention (default: False): Price on each driver's chance of leaving, which is
            restricted in many places. It needs `expense_ratio`.
        expense_ratio (default: None): The share of premium that goes on expenses, which prices
            keeping a driver.

    Columns:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        ignore (default: ()): A column to leave out. It may also be a list.
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.
        claims (default: None): A separate table of claims, with a row for each.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        premium (default: None): One premium for every driver, where the table has none.
        severity (default: None): One claim cost for every claimant, where the table has no
            amounts.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    Features:
        features (default: all that suit): A column to use as a feature, and then no others are.
            It may also be a list.
        category (default: ()): A feature whose numbers are labels. It may also be a list.
        harsh (default: found by name): A feature that counts harsh events, so that more of it
            never lowers a score. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    Risk models:
        model (default: None): A trained model to score with: a model folder, or a run that
            holds one.
        recipe (default: 'calibrated'): How to train. The paper's recipe oversamples claimants,
            and is there to compare with. The choices are calibrated, paper.
        tune (default: 0): The number of Optuna trials with which to tune each model.

    The run:
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.

    Solver:
        gap (default: 0.0001): Stop once the plan is proven to be within this share of the least
            cost.
        method (default: 'bundle'): How to solve: by cutting planes (bundle), by the paper's
            Algorithm 1 (subgradient), or by SCIP for a tiny problem (exact). The choices are
            bundle, subgradient, exact.
        warm_start (default: None): An earlier run whose shadow prices to begin from.
        time_limit (default: 60 for exact, and 2 for qcqp): The seconds that SCIP may take: in
            all for the exact method, and for each driver for the qcqp estimator.

    The subgradient method:
        grid_points (default: 21): The number of grid points for each state, and for the
            discount.
        step_size (default: 0.5): The first step in the shadow prices, if spend is twice the
            budget.
        step_decay (default: 0.5): Step k is divided by k to this power.
        max_rounds (default: 100): The most rounds to run.
        spend_tolerance (default: 0.001): To stop early, spend must be within this share of the
            budget.
        price_tolerance (default: 0.001): To stop early, the shadow prices must move by no more
            than this.
    """

def sample(
    *,
    drivers: int | None = 20000,
    after: Path | Sequence[Path] | None = (),
    out: Path | None = 'book',
    overwrite: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    s3_endpoint: str | None = None,
) -> Result:
    """Write a simulated insurer's policies.csv, claims.csv and trips/, to try the commands on.

    The files cover 2024 and 2025, in which nobody had a discount. Each run in `after` adds the
    period of its first offers, in which the drivers choose how hard to try for their stakes. Name
    every run so far, with the same `drivers` and `seed` as before, and the past stays as it was.

    Example:
        >>> book = ubi_ray.sample(drivers=500, out="book")
        >>> book.summary["files"]
        ['claims.csv', 'policies.csv', 'trips']
        >>> book.table("policies")["driver_id"].nunique()
        500

    Essentials:
        drivers (default: 20000): The number of drivers in the built-in simulated portfolio.
        after (default: ()): An earlier run whose first discounts were paid. Its pilot and
            holdout count as trials. It may also be a list.
        out (default: 'book'): The folder for the results, on disk or on S3.

    The run:
        overwrite (default: False): Replace a finished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def score(
    policies: Table,
    *,
    model: Path | None = None,
    out: Path | None = 'run',
    csv: bool | None = False,
    column: Mapping[str, str] | Names | None = {},
    ignore: Names | None = (),
    audit: Names | None = (),
    claims: Table | None = None,
    trips: Table | None = None,
    premium: float | None = None,
    severity: float | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
) -> Result:
    """Give every row a claim probability and a severity, from a trained `model`.

    Drivers who trained the model are scored out of fold.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.score("demo-run/policies", model="demo-run", out="scored")
        >>> list(result.table("scores"))
        ['driver_id', 'period', 'probability', 'severity']

    Essentials:
        model (required): A trained model to score with: a model folder, or a run that holds
            one.
        out (default: 'run'): The folder for the results, on disk or on S3.
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.

    Columns:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        ignore (default: ()): A column to leave out. It may also be a list.
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.
        claims (default: None): A separate table of claims, with a row for each.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        premium (default: None): One premium for every driver, where the table has none.
        severity (default: None): One claim cost for every claimant, where the table has no
            amounts.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    The run:
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def settle(
    run: Path,
    policies: Table,
    *,
    out: Path | None = 'settled',
    column: Mapping[str, str] | Names | None = {},
    harsh: Names | None = (),
    for_period: int | str | None = None,
    ignore: Names | None = (),
    trips: Table | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    csv: bool | None = False,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
) -> SettlementResult:
    """Work out what each driver is owed for a run's first offers, and compare it with the forecast.

    A reward is the offer's premium times its discount, times the share of it that the period's
    driving earned, times the share of the period on cover. A driver with no data earns nothing.
    payouts.csv is written to `out`, and nothing in the run is changed.

    Args:
        run: The folder of the finished run that made the offers, or that `quote` wrote.
        policies: A table that has the offers' period, with its harsh events and any distance. It
            may be a path, a pandas DataFrame or any Arrow-compatible table. Its columns are read
            as the run read its own, unless the options say otherwise. It may also be dated
            policies, with the period's `trips`.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.settle("demo-run", "demo-run/policies")
        >>> payouts = result.table("payouts")
        >>> len(payouts) == result.offers, sorted(set(payouts["reason"]))
        (True, ['earned_in_full', 'earned_in_part', 'no_fall'])

    Essentials:
        out (default: 'settled'): The folder for the results, on disk or on S3.
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        harsh (default: found by name): A feature that counts harsh events, so that more of it
            never lowers a score. It may also be a list.
        for_period (default: the run's first period, or the table's only one): The period of the
            table that the offers were for, where the run does not record it.

    Columns:
        ignore (default: ()): A column to leave out. It may also be a list.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def simulate(
    table: Table | None = None, /,
    *,
    budget: Numbers | None = ['2%'],
    horizon: int | None = 8,
    world: Literal["telematics", "direct"] | None = 'telematics',
    scenario: Names | None = None,
    earn_back: float | str | None = None,
    policies: Names | None = None,
    out: Path | None = 'run',
    max_discount: float | str | None = 0.2,
    assume_response: Numbers | None = [1.0, 1.0],
    assume_persistence: Numbers | None = (0.3, 0.3),
    habituation: float | str | None = None,
    pass_through_prior: Numbers | None = None,
    holdout: float | str | None = 0.0,
    pilot: float | str | None = 0.02,
    lapse: float | str | None = None,
    retention: bool | None = False,
    expense_ratio: float | str | None = None,
    drivers: int | None = 20000,
    portfolio: Literal["typical", "paper"] | None = 'typical',
    repeats: int | None = 1,
    noise: float | None = 0.1,
    response_range: Numbers | None = None,
    persistence_range: Numbers | None = None,
    premium_range: Numbers | None = None,
    unresponsive: float | str | None = 0.0,
    unresponsive_segment: float | str | None = 0.0,
    gaming: float | str | None = 0.0,
    saturation: float | None = None,
    lapse_response: float | None = None,
    column: Mapping[str, str] | Names | None = {},
    ignore: Names | None = (),
    audit: Names | None = (),
    claims: Table | None = None,
    trips: Table | None = None,
    premium: float | None = None,
    severity: float | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    features: Names | None = (),
    category: Names | None = (),
    harsh: Names | None = (),
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    recipe: Literal["calibrated", "paper"] | None = 'calibrated',
    tune: int | None = 0,
    csv: bool | None = False,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
    gap: float | str | None = 0.0001,
) -> Result:
    """Run a programme in closed loop under several policies, on the same drivers and draws.

    Args:
        table: A policy table, or a drivers table in the direct world. With none, a built-in
            simulated portfolio is used.

    Example:
        >>> result = ubi_ray.simulate(world="direct", drivers=500, horizon=2, out="simulated")
        >>> outcomes = result.summary["simulation"]["scenarios"]["a"]["policies"]
        >>> outcomes["oracle"]["saving"] > outcomes["uniform"]["saving"]
        True

    Essentials:
        budget (default: ['2%']): The most to spend on rewards in each period: an amount, a
            share of premium such as 2%, or a list with one for each period.
        horizon (default: 8): The number of periods to plan.
        world (default: 'telematics'): What discounts move: harsh events, which a model then
            scores, or risk directly. The choices are telematics, direct.
        scenario (default: a, or a drivers table's own values): Which of the paper's scenarios
            to run. In the placebo, nobody responds. The choices are a, b, c, d, all, placebo.
        earn_back (default: as the drivers table was estimated, or else no condition): Make each
            discount a stake, which is earned in full by cutting harsh events by this share,
            such as 30%. The budget then holds expected rewards. It implies `timing` same.
        policies (default: all but paper): The policies to compare, from: none, uniform, safest,
            riskiest, paper, adaptive, oracle.
        out (default: 'run'): The folder for the results, on disk or on S3.

    Rules on discounts:
        max_discount (default: 0.2): The largest discount that anyone may get.

    Response to discounts:
        assume_response (default: [1.0, 1.0]): The response to assume until the history can show
            one. At 1.25, a 10% discount cuts claim probability and severity by 12.5% each, in
            the period in which it acts. The paper takes 1 to 3. Two numbers set probability and
            severity apart.
        assume_persistence (default: (0.3, 0.3)): The share of a change in risk that lasts into
            the next period, to go with `assume_response`.
        habituation (default: measured or from the table, or else 0): The share of a driver's
            response that is lost with each period in which they are paid.
        pass_through_prior (default: a printed prior, with a mean of 0.74): Your own prior on
            the share of a fall in scores that is a real fall in claims: anywhere from LOW to
            HIGH, such as 30%,80%. Claims then update it.

    Experiments:
        holdout (default: 0.0): The share of drivers to keep at their least discount, as a
            control group.
        pilot (default: 0.02): The share of the first period's budget to spend on random
            discounts.

    Lapses:
        lapse (default: from the table): The share of drivers who leave at each renewal.
        retention (default: False): Price on each driver's chance of leaving, which is
            restricted in many places. It needs `expense_ratio`.
        expense_ratio (default: None): The share of premium that goes on expenses, which prices
            keeping a driver.

    Simulation:
        drivers (default: 20000): The number of drivers in the built-in simulated portfolio.
        portfolio (default: 'typical'): Which built-in simulated portfolio to use. In the
            paper's, a few drivers have nearly all the risk. It needs the direct world. The
            choices are typical, paper.
        repeats (default: 1): The number of seeds to run. Two or more give intervals.
        noise (default: 0.1): The standard deviation of the noise in the log of what is
            observed.

    Simulated drivers:
        response_range (default: the scenario's): The range from which each driver's response is
            drawn.
        persistence_range (default: the scenario's): The range from which each driver's
            persistence is drawn.
        premium_range (default: the scenario's): The range from which each driver's premium is
            drawn.
        unresponsive (default: 0.0): The share of drivers who never respond.
        unresponsive_segment (default: 0.0): The share who never respond, and are marked by a
            feature that the insurer sees.
        gaming (default: 0.0): The share of the response that moves scores but not claims.
        saturation (default: the table's, or 0): How quickly larger discounts stop doing more.
            At 0 the response is a straight line.
        lapse_response (default: the table's, or 0): How much discounts keep drivers. At 2, a
            10% discount prevents a fifth of lapses.

    Columns:
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        ignore (default: ()): A column to leave out. It may also be a list.
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.
        claims (default: None): A separate table of claims, with a row for each.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        premium (default: None): One premium for every driver, where the table has none.
        severity (default: None): One claim cost for every claimant, where the table has no
            amounts.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    Features:
        features (default: all that suit): A column to use as a feature, and then no others are.
            It may also be a list.
        category (default: ()): A feature whose numbers are labels. It may also be a list.
        harsh (default: found by name): A feature that counts harsh events, so that more of it
            never lowers a score. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    Risk models:
        recipe (default: 'calibrated'): How to train. The paper's recipe oversamples claimants,
            and is there to compare with. The choices are calibrated, paper.
        tune (default: 0): The number of Optuna trials with which to tune each model.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.

    Solver:
        gap (default: 0.0001): Stop once the plan is proven to be within this share of the least
            cost.
    """

def train(
    policies: Table,
    *,
    out: Path | None = 'run',
    column: Mapping[str, str] | Names | None = {},
    claims: Table | None = None,
    harsh: Names | None = (),
    ignore: Names | None = (),
    audit: Names | None = (),
    trips: Table | None = None,
    premium: float | None = None,
    severity: float | None = None,
    period: Literal["year", "half", "quarter", "month"] | None = None,
    as_of: str | datetime.date | None = None,
    premium_basis: Literal["row", "period", "year"] | None = None,
    time_zone: str | None = None,
    features: Names | None = (),
    category: Names | None = (),
    sheet: str | None = None,
    claims_sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    recipe: Literal["calibrated", "paper"] | None = 'calibrated',
    tune: int | None = 0,
    csv: bool | None = False,
    overwrite: bool | None = False,
    resume: bool | None = False,
    seed: int | None = 0,
    config: Path | None = None,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
) -> Result:
    """Train models of claim probability and severity. `out` becomes a model folder.

    Args:
        policies: A table with a row for each driver and period. It may be a path, a pandas
            DataFrame or any Arrow-compatible table.

    Example, after `ubi_ray.demo()`:
        >>> result = ubi_ray.train("demo-run/policies", out="model")
        >>> fit = result.summary["model"]["probability"]
        >>> fit["log_loss"] < fit["constant_log_loss"]
        True

    Essentials:
        out (default: 'run'): The folder for the results, on disk or on S3.
        column (default: found by name and by values): The column that fills a role, such as
            premium=Prime. A+B makes an id of several columns, and an empty name leaves the role
            unfilled. It may also be a dict.
        claims (default: None): A separate table of claims, with a row for each.
        harsh (default: found by name): A feature that counts harsh events, so that more of it
            never lowers a score. It may also be a list.

    Columns:
        ignore (default: ()): A column to leave out. It may also be a list.
        audit (default: any of sex, race, religion and the like): A column by which the report
            compares discounts. It may also be a list.
        trips (default: None): A table of trips, with a row for each trip or day, to be summed
            by `period`.
        premium (default: None): One premium for every driver, where the table has none.
        severity (default: None): One claim cost for every claimant, where the table has no
            amounts.

    Dates and periods:
        period (default: the table's own periods): Cut policies that have start and end dates
            into these calendar periods. The choices are year, half, quarter, month.
        as_of (default: the day that the data show, or else asked for): The last day that the
            extract covers, such as 2025-12-31. Policies in force on it are priced.
        premium_basis (default: found by its values): What the premium column pays for: the
            row's own time on cover, one period, or a year. The choices are row, period, year.
        time_zone (default: as they are stored): The time zone in which days begin, such as
            Europe/Paris, for times that are stored with a zone or in UTC.

    Features:
        features (default: all that suit): A column to use as a feature, and then no others are.
            It may also be a list.
        category (default: ()): A feature whose numbers are labels. It may also be a list.

    File formats:
        sheet (default: detected): The sheet to read from a workbook.
        claims_sheet (default: detected): The sheet to read from the claims' workbook.
        encoding (default: detected): The encoding of text files that are not Unicode, such as
            cp1250.
        decimal (default: detected): The decimal mark in the files. The choices are point,
            comma.
        date_order (default: detected): The order of day and month in dates like 01/04/2024. The
            choices are dmy, mdy.

    Risk models:
        recipe (default: 'calibrated'): How to train. The paper's recipe oversamples claimants,
            and is there to compare with. The choices are calibrated, paper.
        tune (default: 0): The number of Optuna trials with which to tune each model.

    The run:
        csv (default: False): Also write each result table as CSV, and a plan's offers as
            offers.csv.
        overwrite (default: False): Replace a finished run in `out`.
        resume (default: False): Go on with the unfinished run in `out`.
        seed (default: 0): The seed for everything random.
        config (default: None): A TOML file of options. Those that are given directly take
            precedence.

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """

def verify(
    run: Path,
    *,
    workers: int | None = None,
    address: str | None = None,
    wait: float | None = 60.0,
    s3_endpoint: str | None = None,
) -> Verification:
    """Replay a finished run's plan against its rules, and recompute its lower bound.

    Every cell of offers.csv, plan.csv and any rate table or card is checked against the plan, too.
    A fault is returned and not raised. Nothing in the run is changed.

    Args:
        run: The folder of a finished run that has a plan.

    Example, after `ubi_ray.demo()`:
        >>> ubi_ray.verify("demo-run").ok
        True

    Ray and S3:
        workers (default: chosen by the input's size and the CPUs): The number of Ray workers,
            or 0 to run in this process.
        address (default: None): The head of an existing Ray cluster to run on.
        wait (default: 60.0): The seconds to wait for the cluster to give workers.
        s3_endpoint (default: None): An S3-compatible store to use in place of AWS.
    """
