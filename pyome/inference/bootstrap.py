"""Tests of linear constraints whose p-values come from data drawn from the fitted model."""

from dataclasses import replace

import numpy as np

from pyome._arrays import Mask
from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, DataError, SolverError
from pyome.fitting.estimate import Estimate, Peak, Refits
from pyome.inference.chi_bar import (
    ConstraintTests,
    deviance_drop,
    free_pearson,
    tested_constraints,
)
from pyome.inference.cone_weights import check_draws, equality_conflict
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.mixtures import BootstrapTest
from pyome.likelihoods.base import Likelihood

#: What `bootstrap=True` stands for.
USUAL_DRAWS = 999
#: A constraint with more slack than this many standard errors surely does not bind at the true θ.
FAR_FROM_BINDING = 4.0


def bootstrap_tests(
    estimate: Estimate, refits: Refits, choice: CovarianceChoice, count: int, seed: int
) -> ConstraintTests:
    """Draws where the constraints hold as equalities, which is the worst case for type B too."""
    count = USUAL_DRAWS if count is True else count
    check_draws(count, seed, "bootstrap", least=19)
    if choice.kind != "nonrobust":
        raise ArgumentError(
            "A parametric bootstrap trusts the likelihood, so it cannot follow"
            f" cov_type={choice.kind!r}. Leave out one or the other."
        )
    stated, likelihood = tested_constraints(estimate), estimate.spec.likelihood
    is_cone = not equality_conflict(stated)
    tight = np.ones(len(stated), bool) if is_cone else _near_limits(estimate, refits, stated)
    at_limits = replace(stated, equality=tight)
    hypotheses = [LinearConstraints.none(len(estimate.theta)), stated, at_limits]
    maxima = [refits.peak(hypothesis) for hypothesis in hypotheses]
    observed, null = _statistics(estimate, likelihood, maxima), maxima[-1].point
    dispersion = 1.0
    if likelihood.has_dispersion:
        dispersion = likelihood.pearson(null) / (likelihood.nobs - len(null))

    random, replicates = np.random.default_rng(seed), np.full((count, 2), np.inf)
    for i in counted("Bootstrapping", range(count)):
        drawn = likelihood.drawn(null, dispersion, random)
        try:
            maxima = [refits.drawn_peak(drawn, h, null) for h in hypotheses[: 2 + is_cone]]
            replicates[i] = _statistics(estimate, drawn, maxima)
        except (DataError, SolverError):
            continue

    notes = []
    if not is_cone:
        observed = np.nan, observed[1]
        notes.append("There is no test of type A: the constraints cannot all hold as equalities.")
    if failed := int(np.isinf(replicates[:, 1]).sum()):
        notes.append(
            f"Data sets that could not be fitted: {failed:,}. They count as more extreme than"
            " yours, which errs towards large p-values."
        )
    type_a, type_b = map(BootstrapTest, observed, replicates.T)
    return ConstraintTests(type_a, type_b, count, notes=tuple(notes))


def _near_limits(estimate: Estimate, refits: Refits, stated: LinearConstraints) -> Mask:
    """Which constraints to make equalities: the nearest to binding first, while all can hold."""
    to_user = estimate.spec.likelihood.basis.to_user
    errors = np.linalg.norm(stated.matrix @ to_user(estimate.whitened[0]), axis=1)
    distance = stated.slack(to_user(refits.peak(stated).point)) / errors
    tight = stated.equality.copy()
    for row in np.argsort(distance)[: np.count_nonzero(distance < FAR_FROM_BINDING)]:
        trial = tight | (np.arange(len(stated)) == row)
        if not equality_conflict(stated, trial):
            tight = trial
    return tight


def _statistics(
    estimate: Estimate, likelihood: Likelihood, maxima: list[Peak]
) -> tuple[float, float]:
    """Those of the chi-bar-square tests, from the free, constrained and null maxima."""
    free, constrained, null = maxima[0], maxima[1], maxima[-1]
    a, b = deviance_drop(estimate, constrained, null), deviance_drop(estimate, free, constrained)
    if not likelihood.has_dispersion:
        return a, b
    count = likelihood.nobs
    pearson = free_pearson(likelihood, free, count - len(free.point))
    return count * float(np.log1p(a / (pearson + b))), count * float(np.log1p(b / pearson))
