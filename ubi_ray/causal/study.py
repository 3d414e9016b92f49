"""The rows that can be compared, with the residuals on which every causal estimator works.

The *treatment basis* is a list of functions of a row's assigned discount: its dose at each of
SATURATIONS, and then an indicator for each band of sizes. With D a term of that basis, Y an outcome
and X the covariates, the estimators use

    treatment residual   z = D - E[D | X]
    outcome residual     r = Y - E[Y | X]

This is the partialling out of double machine learning. E[Y | X] comes from the cross-fitted
nuisance model. In a *randomised* study E[D | X], the expected treatment, is known from the
propensities, so z is independent of everything about the driver. In an *observational* study the
nuisance model estimates it too. That assumes unconfoundedness: nothing but X steered the discounts.

Trials are analysed by intention to treat, so D comes from the discount that was assigned, whatever
was paid. Standard errors are clustered by driver.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ubi_ray.causal import variables
from ubi_ray.causal.nuisance import NuisanceModel, folds_of
from ubi_ray.compute.arrays import Bools, Floats, Ints
from ubi_ray.compute.sharded import Sharded, gather_sample
from ubi_ray.experiment.propensity import (
    STEPS,
    AssignmentMechanism,
    LabelledTrials,
    PanelRows,
    in_steps,
)
from ubi_ray.model.dynamics import dose, periods_paid
from ubi_ray.model.panel import Panel

# The dose-response curves to choose from. They run from a straight line to one on which a 5%
# discount does 95% of what a 20% discount does.
SATURATIONS = (0.0, 2.0, 4.0, 7.0, 10.0, 14.0, 19.0, 25.0, 33.0, 45.0, 60.0)
# In the treatment basis, an index into SATURATIONS is called a `curve`.
LINEAR = 0  # This curve's dose is the discount itself.
BANDS = slice(len(SATURATIONS), None)
_SAMPLE_ROWS = 80_000  # The nuisance model is fitted to about this many rows, at most.
_CHUNK_ROWS, _MOST_BANDS = 100_000, 4


class Cohort(NamedTuple):
    """One shard's rows of a study. Rows are the last axis of every array.

    Attributes:
        period: The index of the row's period in the panel.
        driver: The index of its driver in the panel.
        origin: The period whose draw decided its arm.
        has_control_group: Whether it is in a trial with a control arm.
        undiscounted: Whether the driver was paid no discount in this period or any before it.
        paid_before: The number of earlier periods in which the driver was paid a discount.
        assigned: The discount that it was assigned.
        treatment: (terms, rows). The treatment basis, D.
        expected_treatment: (terms, rows). E[D | X]. For a band, this is the propensity score.
        outcomes: (outcomes, rows). Y, as indexed in `variables`, or NaN if unknown.
        fitted: (outcomes, rows). The nuisance model's E[Y | X].
    """

    period: Ints
    driver: Ints
    origin: Ints
    has_control_group: Bools
    undiscounted: Bools
    paid_before: Ints
    assigned: Floats
    treatment: Floats
    expected_treatment: Floats
    outcomes: Floats
    fitted: Floats

    @property
    def freshly_drawn(self) -> Bools:
        """Whether each row's arm was drawn in its own period, and not kept from an earlier one."""
        return self.origin == self.period

    def sum_by_driver(self, terms: Floats) -> Floats:
        """Sum a (terms, rows) array over each driver's rows, to (terms, drivers). NaN adds 0."""
        size = self.driver.max(initial=-1) + 1
        known = (np.where(np.isnan(term), 0.0, term) for term in terms)
        return np.array([np.bincount(self.driver, term, size) for term in known])

    def outcome_residual(self, outcome: int) -> Floats:
        """Return r = Y - E[Y | X] for one outcome, which is NaN where the outcome is unknown."""
        return self.outcomes[outcome].astype(float) - self.fitted[outcome]

    def treatment_residual(self, terms: int | slice) -> Floats:
        """Return z = D - E[D | X] for one term of the treatment basis, or for a slice of them."""
        return self.treatment[terms].astype(float) - self.expected_treatment[terms]


class Band(NamedTuple):
    """Discounts of about one size: the least, the most, their mean, and how many rows had them."""

    least: float
    most: float
    mean: float
    rows: int


@dataclass(frozen=True)
class Study:
    """Every shard's cohort, with the bands and the number of rows. Drop `cohorts` when done."""

    cohorts: Sharded[Cohort]
    bands: list[Band]
    rows: int
    randomised: bool

    def clustered_sums(self, terms: Callable[..., Floats], *args: Any) -> tuple[Floats, Floats]:
        """Return the totals of some terms over all rows, and their cluster-robust product matrix.

        `terms(cohort, *args)` gives a (terms, rows) array. With g the vector of one driver's sums,
        the results are sum(g) and sum(g g'). For a combination w of the terms that has a mean of
        zero, such as an estimating equation, w' sum(g g') w estimates the variance of its total.
        """
        sums, products = zip(*self.cohorts.map(_clustered_sums, terms, *args), strict=True)
        return np.sum(sums, axis=0), np.sum(products, axis=0)


def _clustered_sums(
    cohort: Cohort, terms: Callable[..., Floats], *args: Any
) -> tuple[Floats, Floats]:
    """Return one shard's part of `Study.clustered_sums`: the terms' totals and product matrix."""
    summed = cohort.sum_by_driver(terms(cohort, *args))
    return summed.sum(axis=1), summed @ summed.T


@dataclass(frozen=True)
class _Protocol:
    """What every shard must agree on to build its cohort.

    Attributes:
        trials: The labelled trials, or None in an observational study.
        discounted: Whether anyone was assigned a discount, for each period but the last.
        claims_known: Whether the next period's claims are on record, likewise.
        lapses_known: Whether the next period shows who left, likewise.
        band_tops: The largest discount in each band, in steps.
    """

    trials: LabelledTrials | None
    discounted: Bools
    claims_known: Bools
    lapses_known: Bools
    band_tops: tuple[int, ...] = ()

    def treatment_basis(self, discounts: Floats, controls: Floats) -> Floats:
        """Return the dose on each curve, then an indicator of each band, as (terms, rows).

        A discount that is no more than its row's control discount is in no band.
        """
        size = in_steps(discounts)
        band = np.where(size > in_steps(controls), np.searchsorted(self.band_tops[:-1], size), -1)
        doses = [dose(discounts, saturation) for saturation in SATURATIONS]
        return np.array([*doses, *(band == k for k in range(len(self.band_tops)))])

    def select_rows(self, panel: Panel) -> tuple[PanelRows, AssignmentMechanism | None]:
        """Return the randomised rows and their assignment mechanism.

        In an observational study, return every row of the periods with discounts, and None.
        """
        if self.trials is not None:
            mechanism = AssignmentMechanism(panel, self.trials)
            return mechanism.randomised_rows(), mechanism
        period, driver = np.nonzero(panel.in_force[:-1] & self.discounted[:, None])
        return PanelRows(period, driver, period), None


def build_study(
    panels: Sharded[Panel], trials: LabelledTrials | None, lapse_periods: Sequence[int]
) -> Study | None:
    """Fit the nuisance model and return the study, or None if none of its rows is treated.

    With `trials` it is a randomised study, of those and of the panels' recorded draws. With None it
    is an observational study of all rows. `lapse_periods` are the periods after which a driver who
    is missing can be taken to have lapsed.
    """
    discounted, claims_known = np.any(panels.map(_periods_with_discounts_and_claims), axis=0)
    lapses_known = np.isin(np.arange(len(discounted)), lapse_periods)
    protocol = _Protocol(trials, discounted, claims_known, lapses_known)
    counts, sums = np.sum(panels.map(_discount_histogram, protocol), axis=0)
    if not counts[1:].any():
        return None
    band_tops, bands = _choose_bands(counts, sums)
    protocol = replace(protocol, band_tops=band_tops)
    samples = gather_sample(panels, _nuisance_sample, protocol, _SAMPLE_ROWS / counts.sum())
    random_keys, _, covariates, targets = join_samples([sample for sample, _ in samples])
    nuisance = NuisanceModel.fit(covariates, samples[0][1], targets, folds_of(random_keys))
    cohorts = panels.map_and_keep(_build_cohort, protocol, nuisance)
    return Study(cohorts, bands, int(counts.sum()), trials is not None)


def join_samples(samples: list[tuple[Any, ...]]) -> list[Any]:
    """Concatenate the shards' samples, in an order that does not depend on the sharding.

    Each sample is a tuple of arrays whose last axis is rows. The first two must be the drivers'
    random keys and the periods, by which the rows are sorted.
    """
    joined = [np.concatenate(arrays, axis=-1) for arrays in zip(*samples, strict=True)]
    order = np.lexsort((joined[1], joined[0]))
    return [array.take(order, axis=-1) for array in joined]


def _periods_with_discounts_and_claims(panel: Panel) -> Bools:
    """Return whether each period has any discount, and whether the next has any claim.

    The shape is (2, periods - 1). A period with no claim at all is taken as not yet reported.
    """
    return np.logical_or.reduce([panel.assigned[:-1] > 0, panel.claimed[1:] > 0], axis=2)


def _discount_histogram(panel: Panel, protocol: _Protocol) -> Floats:
    """Return the number of rows, and the sum of their discounts, at each size of discount.

    The shape is (2, 1001), for sizes from 0 to 100% in tenths of a percentage point. Controls count
    at size 0, whatever their discount.
    """
    rows, mechanism = protocol.select_rows(panel)
    assigned = panel.assigned[rows.origin, rows.driver]
    controls = in_steps(mechanism.control_discounts(rows)) if mechanism else 0
    size = in_steps(assigned) * (in_steps(assigned) > controls)
    return np.array([np.bincount(size, each, STEPS + 1) for each in (None, assigned)], float)


def _choose_bands(counts: Floats, sums: Floats) -> tuple[tuple[int, ...], list[Band]]:
    """Group a histogram of discounts into bands of sizes, and return their tops and the bands.

    A top is the band's largest discount, in tenths of a percentage point. With up to four sizes
    each is a band. With more, the bands have about equal numbers of rows.
    """
    used = 1 + np.flatnonzero(counts[1:])
    middles = (counts[used].cumsum() - counts[used] / 2) / counts[used].sum()
    places = np.arange(len(used)) if len(used) <= _MOST_BANDS else middles * _MOST_BANDS // 1
    groups = [used[places == place] for place in np.unique(places)]
    return tuple(int(group[-1]) for group in groups), [
        Band(
            float(group[0] / STEPS),
            float(group[-1] / STEPS),
            round(float(sums[group].sum() / counts[group].sum()), 9),
            int(counts[group].sum()),
        )
        for group in groups
    ]


def _unfitted_cohort(panel: Panel, protocol: _Protocol) -> tuple[Cohort, Floats, Ints]:
    """Return a shard's rows without the nuisance model's predictions, and that model's inputs.

    The inputs are the covariates as (covariates, rows), and how many spline knots each may have.
    """
    rows, mechanism = protocol.select_rows(panel)
    covariates, knots = variables.covariates(panel, rows)
    assigned = panel.assigned[rows.origin, rows.driver]
    controls = mechanism.control_discounts(rows) if mechanism else 0 * assigned
    treatment = protocol.treatment_basis(assigned, controls)
    expected, controlled = treatment[:0], np.zeros(len(assigned), bool)
    if mechanism:
        expected = mechanism.expected_treatment(rows, protocol.treatment_basis)
        controlled = mechanism.has_control_group(rows)
        # Trials may differ in their drivers. The expected discount and the propensity score stand
        # in for which trial a row is in.
        propensity = expected[BANDS].sum(axis=0)
        covariates = np.vstack([covariates, expected[LINEAR], propensity], dtype=np.float32)
        knots = np.append(knots, [2, 2])
    outcomes = variables.outcomes(panel, rows, protocol.claims_known, protocol.lapses_known)
    undiscounted = panel.discounts.cumsum(axis=0)[rows.period, rows.driver] == 0
    paid_before = periods_paid(panel.discounts)[rows.period, rows.driver]
    found = *rows, controlled, undiscounted, paid_before, assigned, treatment, expected, outcomes
    return Cohort(*found, fitted=outcomes[:0]), covariates, knots


def _nuisance_sample(
    panel: Panel, protocol: _Protocol, share: float
) -> tuple[tuple[Any, ...], Ints]:
    """Return training rows for the nuisance model, and how many knots each covariate may have.

    The rows are those of a `share` of the drivers, as (random keys, periods, covariates, targets).
    The targets are the outcomes, and in an observational study the treatment basis too.
    """
    panel = panel.take(panel.random_keys < share)
    cohort, covariates, knots = _unfitted_cohort(panel, protocol)
    treatment = cohort.treatment[: 0 if protocol.trials else None]
    targets = np.vstack([cohort.outcomes, treatment], dtype=np.float32)  # as the cohort holds them
    return (panel.random_keys[cohort.driver], cohort.period, covariates, targets), knots


def _cohort_chunks(panel: Panel, protocol: _Protocol, nuisance: NuisanceModel) -> Iterator[Cohort]:
    """Yield a shard's cohort some drivers at a time, so that few covariates are held at once."""
    size = _CHUNK_ROWS // len(panel.present) + 1
    for start in range(0, max(panel.drivers, 1), size):
        part = panel.take(slice(start, start + size))
        cohort, covariates, _ = _unfitted_cohort(part, protocol)
        folds = folds_of(part.random_keys[cohort.driver])
        fitted, count = nuisance.predict(covariates, folds).astype(np.float32), len(cohort.outcomes)
        expected = cohort.expected_treatment if protocol.trials else fitted[count:]
        yield cohort._replace(
            driver=cohort.driver + start,
            treatment=cohort.treatment.astype(np.float32),
            expected_treatment=expected.astype(np.float32),
            outcomes=cohort.outcomes.astype(np.float32),
            fitted=fitted[:count],
        )


def _build_cohort(panel: Panel, protocol: _Protocol, nuisance: NuisanceModel) -> Cohort:
    """Return a shard's whole cohort, with the nuisance model's predictions."""
    fields = zip(*_cohort_chunks(panel, protocol, nuisance), strict=True)
    return Cohort(*(np.concatenate(field, axis=-1) for field in fields))
