"""Tests of constraints and terms in a model with smooth terms.

They leave out the fit's penalty. λ was chosen from the same data and under the constraints that are
tested, and a penalized curve overshoots beside a sharp rise, which would pass for a fall.

With no penalty at all, sparse binary data let a spline nearly separate its ends, and type B rejects
over twice too often. So a model with no dispersion keeps a weak one that the response does not
choose, and the simulated null distribution allows for it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyome._numerics import Floats
from pyome.errors import ArgumentError
from pyome.fitting.estimate import Estimate
from pyome.fitting.refits import Refitter
from pyome.fitting.smoothing import unit_strengths
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.tests.bootstrap import bootstrap_tests
from pyome.inference.tests.cone import BootstrapTest, check_draws, squared_projections
from pyome.inference.tests.hypotheses import Hypotheses, keeping
from pyome.inference.tests.order import (
    LEFT_FREE,
    ConstraintTests,
    compare_maxima,
    deviance_drop,
    free_pearson,
)
from pyome.inference.tests.robust import information_whitening
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import GoodnessOfFit
from pyome.likelihoods.smoothing import refuse_smooths, smooths_of

#: The tests keep this fraction of λ₀, which only settles the coefficients that the data leave free.
SLIGHT_PENALTY = 1e-6
#: With no dispersion, they put a Normal prior on each bend, with this spread in log odds.
BEND_SD = 2.5
#: With less information than this for each B-spline, in log odds, the scores are too skewed for
#: Normal theory. For 12 B-splines that is about 14 events.
LEAST_INFORMATION = 0.5
#: The data determine a direction if they supply this share of its information.
DETERMINED = 0.999
WITHOUT_PENALTY = (
    "The curves are refitted with next to no penalty, so that the tests keep their level."
)


def without_penalty(refits: Refitter) -> Refitter:
    """The refits of the same model with next to no penalty."""
    estimate, plain = refits.estimate, refits.estimate.spec.likelihood
    strengths = SLIGHT_PENALTY * unit_strengths(plain)
    if not plain.has_dispersion:
        strengths += (BEND_SD * _log_odds_unit(plain)) ** -2
    rough = plain.altered(smoothing=strengths)
    return Refitter(replace(estimate, spec=replace(estimate.spec, likelihood=rough)), refits.choice)


def _log_odds_unit(likelihood: Any) -> float:
    """The change in a linear predictor that is about as large an effect as 1 in log odds."""
    return float(likelihood.slope_units()[smooths_of(likelihood)[0].positions[0]])


def _check_enough_events(likelihood: Likelihood, hypotheses: Hypotheses) -> None:
    information = likelihood.expected_information(likelihood.starts()[0]).diagonal()
    for label, positions, _ in smooths_of(likelihood):
        is_sparse = (
            information[positions].mean() * _log_odds_unit(likelihood) ** 2 < LEAST_INFORMATION
        )
        if is_sparse and hypotheses.contrasts.matrix[:, positions].any():
            raise ArgumentError(
                f"There are too few events for the usual test of {label}, which would reject too"
                " often. Give it a smaller k, or use the bootstrap:"
                " test_constraints(bootstrap=999), or --bootstrap 999."
            )


def smooth_model_tests(
    refits: Refitter,
    hypotheses: Hypotheses,
    choice: CovarianceChoice,
    draws: int,
    seed: int,
    bootstrap: int,
) -> ConstraintTests:
    """The likelihood-ratio tests of types A and B."""
    if choice.kind != "nonrobust":
        refuse_smooths(refits.estimate.spec.likelihood, "A test with a robust cov_type")
    refits = without_penalty(refits)
    estimate, likelihood = refits.estimate, refits.estimate.spec.likelihood
    if not (bootstrap or likelihood.has_dispersion):
        _check_enough_events(likelihood, hypotheses)
    if not bootstrap and _shares(estimate, hypotheses, estimate.point)[0].min() > DETERMINED:
        tests = compare_maxima(estimate, refits, hypotheses, choice, draws, seed)
        return replace(tests, notes=(*tests.notes, WITHOUT_PENALTY))
    notes = (WITHOUT_PENALTY, *[LEFT_FREE] * hypotheses.has_nuisance)
    hypotheses = hypotheses.without_nuisance()
    if bootstrap:
        tests = bootstrap_tests(estimate, refits, hypotheses, choice, bootstrap, seed)
        return replace(tests, notes=(*tests.notes, *notes))
    if hypotheses.null is None or hypotheses.tested.l1_constraints:
        raise ArgumentError(
            "These constraints need the bootstrap, since they cannot all hold as equalities. Use"
            " test_constraints(bootstrap=999), or --bootstrap 999."
        )
    check_draws(draws, seed)
    free, constrained, null = map(refits.maximum, hypotheses.nested())
    a, b = deviance_drop(estimate, constrained, null), deviance_drop(estimate, free, constrained)
    random, square = np.random.default_rng(seed), None
    draws_a, draws_b, rank = _null_draws(estimate, hypotheses, null.point, draws, random)
    if likelihood.has_dispersion:
        df = likelihood.nobs - rank + GoodnessOfFit.of(likelihood).spread_parameters
        pearson, residual = free_pearson(likelihood, free, df), random.chisquare(df, draws)
        square = a * df / pearson
        a, b = _studentized(a, b, pearson, likelihood.nobs)
        draws_a, draws_b = _studentized(draws_a, draws_b, residual, likelihood.nobs)
    method = "Normal-theory simulation"
    type_a, type_b = (
        BootstrapTest(float(a), draws_a, method, square),
        BootstrapTest(float(b), draws_b, method),
    )
    return ConstraintTests(type_a, type_b, draws, notes=notes)


def _shares(estimate: Estimate, hypotheses: Hypotheses, point: Floats) -> tuple[Floats, Floats]:
    """The data's share of the information in each direction, and a whitener of those directions."""
    likelihood = estimate.spec.likelihood
    whitener = likelihood.basis.to_user(information_whitening(estimate.equations, point))
    whitener = keeping(hypotheses.equalities, whitener)
    information = likelihood.basis.hessian_to_user(likelihood.expected_information(point))
    shares, directions = np.linalg.eigh(whitener.T @ information @ whitener)
    return shares.clip(0, 1), whitener @ directions


def _null_draws(
    estimate: Estimate,
    hypotheses: Hypotheses,
    null: Floats,
    count: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats, int]:
    """Both drops in deviance for Normal scores at the null fit, and the rank of the design.

    The chi-bar-square mixture would count the directions that only the penalty determines. Here
    the score has no variance in them.
    """
    shares, whitener = _shares(estimate, hypotheses, null)
    steps = random.standard_normal((count, len(shares))) * np.sqrt(shares)
    constrained, flat = (
        squared_projections(each.matrix @ whitener, each.equality, steps)
        for each in (hypotheses.tested, hypotheses.contrasts)
    )
    a, b = np.maximum([constrained - flat, (steps**2).sum(axis=1) - constrained], 0)
    return a, b, round(shares.sum())


def _studentized(a: Any, b: Any, residual: Any, count: int) -> tuple[Any, Any]:
    """The likelihood ratios of a Gaussian model, from drops in its residual sum of squares."""
    return count * np.log1p(a / (residual + b)), count * np.log1p(b / residual)
