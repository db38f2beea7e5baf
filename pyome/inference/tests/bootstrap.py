"""Tests of constraints whose p-values are simulated.

With the default covariance, the parametric bootstrap draws data sets from the model and fits each.
A robust covariance does not trust the model, so the wild score bootstrap takes its place (Kline and
Santos 2012). It gives the score of each cluster or observation a random sign, and refits nothing.

Both draw where the constraints hold as equalities, which is the least favourable case for type B.
The drawn data are fitted without any assumed inequalities, for which `hypotheses.py` then allows.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyome._numerics import Floats
from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, DataError, SolverError
from pyome.fitting.estimate import Estimate, Maximum
from pyome.fitting.refits import Refitter
from pyome.inference.covariance import CovarianceChoice, residual_df
from pyome.inference.feasible_set import (
    as_equalities,
    equality_conflict,
    nearest_feasible,
    with_cutting_planes,
)
from pyome.inference.tests.cone import BootstrapTest, check_draws, squared_projections
from pyome.inference.tests.hypotheses import MOST_DRAWS, Hypotheses
from pyome.inference.tests.order import (
    ConstraintTests,
    allow_for_nuisance,
    deviance_drop,
    distances,
    free_pearson,
    usable_hypotheses,
)
from pyome.inference.tests.robust import ContrastCovariance
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import GoodnessOfFit, Simulator

#: What `bootstrap=True` stands for.
USUAL_DRAWS = 999
#: A constraint with more slack than this many standard errors surely does not bind at the true θ.
FAR_FROM_BINDING = 4.0


def bootstrap_tests(
    estimate: Estimate,
    refits: Refitter,
    hypotheses: Hypotheses,
    choice: CovarianceChoice,
    count: int,
    seed: int,
) -> ConstraintTests:
    """The tests of types A and B. There is only B if the constraints do not describe a cone."""
    count = USUAL_DRAWS if count is True else count
    check_draws(count, seed, "bootstrap", least=19)
    random, (hypotheses, notes) = np.random.default_rng(seed), usable_hypotheses(hypotheses, choice)
    nested = hypotheses.nested()
    if hypotheses.null is None:
        nested.append(_least_favourable(estimate, nested[1], refits.maximum(nested[1])))
    maxima = [refits.maximum(each) for each in nested]
    if choice.kind == "nonrobust":
        title, method = "Likelihood-ratio tests", "parametric bootstrap"
        found = _parametric(estimate, refits, hypotheses, maxima, count, random)
    else:
        title, method = "Score tests", "wild bootstrap" + " by cluster" * (choice.kind == "cluster")
        found = _wild(estimate, choice, hypotheses, maxima, count, random)
    if hypotheses.null is None:
        found[0, 0] = np.nan
    if failed := int(np.isinf(found[1:, 1]).sum()):
        notes += (
            f"Data sets that could not be fitted: {failed:,}. They count as more extreme than"
            " yours, which errs towards large p-values.",
        )
    type_a, type_b = (BootstrapTest(float(each[0]), each[1:], method) for each in found.T)
    tests = ConstraintTests(type_a, type_b, count, title, notes)
    return allow_for_nuisance(tests, estimate, hypotheses, maxima[-1], MOST_DRAWS, seed)


def _least_favourable(
    estimate: Estimate, stated: LinearConstraints, fitted: Maximum
) -> LinearConstraints:
    """The constraints, with those nearest to binding made equalities while all can hold."""
    to_user = estimate.spec.likelihood.basis.to_user
    theta, whitener = to_user(fitted.point), to_user(estimate.whitened[0])
    with np.errstate(all="ignore"):
        distance = stated.slack(theta) / np.linalg.norm(stated.matrix @ whitener, axis=1)
    tight = stated.equality.copy()
    for i in np.argsort(distance)[: np.count_nonzero(distance < FAR_FROM_BINDING)]:
        trial = tight | (np.arange(len(stated)) == i)
        if not equality_conflict(stated, trial):
            tight = trial
    null = as_equalities(stated, tight)
    if stated.l1_constraints:
        # These equalities may contradict a facet that is not yet known.
        move = nearest_feasible(replace(null, l1_constraints=()), theta, whitener).point
        if len(more := with_cutting_planes(stated, theta + whitener @ move)) > len(stated):
            return _least_favourable(estimate, more, fitted)
    return null


def _parametric(
    estimate: Estimate,
    refits: Refitter,
    hypotheses: Hypotheses,
    maxima: list[Maximum],
    count: int,
    random: np.random.Generator,
) -> Floats:
    """Both statistics of the data, and then of each drawn data set. inf where a refit fails."""
    likelihood, null, dispersion = estimate.spec.likelihood, maxima[-1].point, 1.0
    found = np.full((count + 1, 2), np.inf)
    free = refits.maximum(hypotheses.equalities) if hypotheses.has_nuisance else maxima[0]
    found[0] = _likelihood_ratios(estimate, likelihood, maxima, free)
    nested = hypotheses.without_nuisance().nested()
    if likelihood.has_dispersion:
        dispersion = GoodnessOfFit.of(likelihood).pearson(null) / residual_df(likelihood, len(null))
    for i in counted("Bootstrapping", range(count)):
        drawn = Simulator.of(likelihood).drawn(null, dispersion, random)
        with suppress(DataError, SolverError):
            maxima = _maxima(refits, drawn, nested, null)
            found[i + 1] = _likelihood_ratios(estimate, drawn, maxima, maxima[0])
    return found


def _maxima(
    refits: Refitter, drawn: Likelihood, hypotheses: list[LinearConstraints], truth: Floats
) -> list[Maximum]:
    """The free maximum, the constrained one and any null one of a drawn data set.

    A maximum that also meets the next, narrower hypothesis is that one's too.
    """
    free = constrained = refits.maximum(hypotheses[0], likelihood=drawn, start=truth)
    stated, all_bind = hypotheses[1], False
    violated = stated.equality | (stated.slack(drawn.basis.to_user(free.point)) < 0)
    if violated.any() or stated.l1_constraints or not free.attained:
        start = free.point if free.attained else truth
        constrained = refits.maximum(stated, likelihood=drawn, start=start)
        all_bind = bool((stated.equality | (constrained.slopes > 0)).all())
    if all_bind or len(hypotheses) == 2:
        return [free, constrained]
    return [free, constrained, refits.maximum(hypotheses[2], likelihood=drawn, start=truth)]


def _likelihood_ratios(
    estimate: Estimate, likelihood: Likelihood, maxima: list[Maximum], free: Maximum
) -> tuple[float, float]:
    """Those of the chi-bar-square tests, from the nested maxima and that with no inequalities."""
    relaxed, constrained, null = maxima[0], maxima[1], maxima[-1]
    a, b = deviance_drop(estimate, constrained, null), deviance_drop(estimate, relaxed, constrained)
    if not likelihood.has_dispersion:
        return a, b
    count = likelihood.nobs
    pearson = free_pearson(likelihood, free, residual_df(likelihood, len(free.point)))
    return count * float(np.log1p(a / (pearson + b))), count * float(np.log1p(b / pearson))


def _wild(
    estimate: Estimate,
    choice: CovarianceChoice,
    hypotheses: Hypotheses,
    maxima: list[Maximum],
    count: int,
    random: np.random.Generator,
) -> Floats:
    """Both statistics of the data, and then of each draw of signs.

    Let the rows of T = QR be the units' scores at a test's null fit. With the signs w, one scoring
    step moves θ by Rᵀ·Qᵀw, with the robust covariance RᵀR. The data have w = 1. The statistics are
    the distances of the moved θ in that metric.
    """
    stated, is_cone = hypotheses.tested, hypotheses.null is not None
    at_free = ContrastCovariance(estimate, choice, hypotheses, maxima[0])
    at_nulls = [
        ContrastCovariance(estimate, choice, hypotheses, maxima[k], at_free) for k in (2, 1)
    ]
    if not at_free.supports_wald(at_nulls[0]):
        raise ArgumentError(
            "A wild bootstrap needs residuals that vary in each tested level. Here a level has no"
            " events, a mean is at the end of its range, or there are too few clusters. Leave out"
            " the bootstrap: the default test allows for that."
        )
    to_user, found = estimate.spec.likelihood.basis.to_user, np.zeros((count + 1, 2))
    for k in (0, 1) if is_cone else (1,):
        at_null = at_nulls[k]
        scores, repeats = at_null.unit_scores()
        Q, R = np.linalg.qr(scores / np.sqrt(repeats)[:, None])
        Q, whitener = Q / np.sqrt(repeats)[:, None], at_null.directions @ R.T
        found[0, k] = distances(
            hypotheses, to_user(at_null.point) + whitener @ (repeats @ Q), whitener
        )[k]
        # Each repeat of an observation has its own sign, and a binomial draw gives their sum.
        draws = counted("Bootstrapping", range(count))
        steps = np.array(
            [(2 * random.binomial(repeats.astype(int), 0.5) - repeats) @ Q for _ in draws]
        )
        if is_cone and not stated.l1_constraints:
            a = squared_projections(stated.matrix @ whitener, stated.equality, steps)
            found[1:, k] = np.maximum((steps**2).sum(axis=1) - a, 0) if k else a
        else:
            moved = to_user(maxima[2].point) + steps @ whitener.T
            found[1:, k] = [distances(hypotheses, theta, whitener)[k] for theta in moved]
    return found
