"""The likelihood-ratio test of one fit within another."""

import numpy as np
from scipy.linalg import block_diag

from pyome._arrays import Floats
from pyome._progress import working
from pyome._rounding import TINY
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.errors import ArgumentError, ConstraintWarning, warn
from pyome.fitting.estimate import Estimate
from pyome.inference.chi_bar import deviance_drop, free_pearson
from pyome.inference.profile import linear_constraints
from pyome.inference.results import Results
from pyome.inference.wald import JointTest
from pyome.likelihoods.regression import Regression

#: What is left of a column, as a share of its length, if it lies among the larger model's columns.
INSIDE = 1e-6
#: Two log-likelihoods that differ by this share are the same but for rounding.
SAME = 1e-6


def likelihood_ratio_test(one: Results, other: Results) -> JointTest:
    """The smaller model is written as equalities in the larger one, which is solved under them.

    So Firth's penalty is the same on both sides (Heinze and Schemper 2002). With a dispersion
    the statistic is F, on the larger model's Pearson estimate, as in R's `anova(test="F")`.
    """
    if not isinstance(other, Results):
        raise ArgumentError(f"Give another fit to compare with, not {type(other).__name__}.")
    small, large = sorted(map(_of_full_rank, [other, one]), key=_size)
    _check_comparable(small, large)
    estimate, likelihood = large._estimate, large._likelihood
    within, df = _as_equalities(small._estimate, estimate), _size(large) - _size(small)
    if not df:
        raise ArgumentError(
            "The two fits are of the same model, apart from any inequalities. test_constraints()"
            " tests those."
        )
    with working("Testing"):
        top, null = (large._refits.peak(rows) for rows in (_equalities(estimate), within))
    drop = deviance_drop(estimate, top, null)
    if small._estimate.mean_on_edge or estimate.mean_on_edge:
        warn(
            "A fit is on the edge of what its model allows, so this p-value is rough.",
            ConstraintWarning,
        )
    if not likelihood.has_dispersion:
        return JointTest.of("Likelihood-ratio test", drop, df, None)
    df_resid = likelihood.nobs - _size(large)
    scale = free_pearson(likelihood, top, df_resid) / df_resid
    return JointTest.of("Likelihood-ratio test", drop / scale, df, df_resid)


def _of_full_rank(fit: Results) -> Results:
    if fit._likelihood.free_directions is None:
        return fit
    linear_constraints(fit._estimate, "A likelihood-ratio test")
    estimate, refits = fit._refits.of_full_rank()
    return Results(estimate, fit.certificate, fit.solver, fit._covariance_choice, refits)


def _equalities(estimate: Estimate) -> LinearConstraints:
    stated = linear_constraints(estimate, "A likelihood-ratio test")
    return stated.take(np.flatnonzero(stated.equality))


def _directions(estimate: Estimate) -> Floats:
    """A basis, as columns, of the changes in θ that the equalities allow."""
    axes = estimate.spec.likelihood.basis.to_user(estimate.whitened[0])
    return axes @ independent_rows(_equalities(estimate).matrix @ axes)[1]


def _size(fit: Results) -> int:
    return _directions(fit._estimate).shape[1]


def _check_comparable(small: Results, large: Results) -> None:
    fits, (a, b) = (small, large), (small._likelihood, large._likelihood)
    if any(fit.cov_type != "nonrobust" for fit in fits):
        raise ArgumentError(
            "A likelihood-ratio test trusts the likelihood, so it cannot follow a robust cov_type."
            " wald_test() does."
        )
    if a.title != b.title:
        raise ArgumentError(f"The fits are of different kinds of model: {a.title}; {b.title}.")
    if small._estimate.method.unpenalized != large._estimate.method.unpenalized:
        raise ArgumentError(f"The fits have different methods: {small.method}, {large.method}.")
    if len(a.design.y) != len(b.design.y):
        raise ArgumentError(
            f"The fits are of different rows: {len(a.design.y):,} and {len(b.design.y):,}. If a"
            " column of one has missing values, drop those rows for both."
        )
    if (
        a.design.rows.labelled
        and b.design.rows.labelled
        and not a.design.index.equals(b.design.index)
    ):
        raise ArgumentError("The fits are of different rows, or of rows in another order.")
    if not np.array_equal(a.design.y, b.design.y):
        raise ArgumentError("The fits have different responses.")
    if any(fit._estimate.inequality_binds for fit in fits):
        raise ArgumentError(
            "An inequality binds in one of the fits, so the statistic is not chi-square. Use"
            " test_constraints(), or model.compare_constraints(), or fits without the inequalities."
        )


def _as_equalities(small: Estimate, large: Estimate) -> LinearConstraints:
    """The smaller model, as constraints on the larger one's parameters."""
    matrix, shift = _embedding(small, large)
    theta, moves = matrix @ small.theta + shift, matrix @ _directions(small)
    likelihood, stated = large.spec.likelihood, _equalities(large)
    if likelihood.free_directions is not None:
        # Of the coefficients that give these fitted values, the equalities pick one.
        idle = likelihood.basis.to_user(likelihood.free_directions)
        back = idle @ np.linalg.pinv(stated.matrix @ idle)
        theta, moves = theta - back @ stated.slack(theta), moves - back @ stated.matrix @ moves
    here = likelihood.evaluate(likelihood.basis.to_working(theta)).value
    there = small.spec.likelihood.evaluate(small.point).value
    if not abs(here - there) <= SAME * (abs(there) + small.dispersion):
        raise ArgumentError(
            "The fits have different likelihoods at the same fitted values. Give both the same"
            " weights, trials and other settings."
        )
    # In coordinates one standard error long, ranks and lengths do not depend on the units.
    axes = likelihood.basis.to_user(large.whitened[0])
    inverse = np.linalg.inv(axes)
    moves = inverse @ moves
    errors = np.linalg.norm(stated.matrix @ axes, axis=1)
    turns = stated.matrix @ axes @ (moves / np.linalg.norm(moves, axis=0))
    broken = abs(np.column_stack([stated.slack(theta), turns])).max(axis=1) > INSIDE * errors
    if broken.any():
        raise ArgumentError(
            f"The fits are not nested: the smaller model lacks {stated.labels[broken.argmax()]}."
        )
    rows = independent_rows(moves.T)[1].T @ inverse
    return LinearConstraints(rows, -rows @ theta, np.ones(len(rows), bool), ("nested",) * len(rows))


def _embedding(small: Estimate, large: Estimate) -> tuple[Floats, Floats]:
    """M and c for which the larger model at Mθ + c is the smaller one at θ."""
    a, b = small.spec.likelihood, large.spec.likelihood
    if not (isinstance(a, Regression) and isinstance(b, Regression)):
        if a.names != b.names:
            raise ArgumentError("The fits are not nested: their parameters differ.")
        return np.eye(len(a.names)), np.zeros(len(a.names))
    rows, others = (np.sort(np.arange(len(each.design.y))[each.kept]) for each in (b, a))
    if a.nobs != b.nobs or not np.array_equal(rows, others):
        raise ArgumentError("The fits are of different rows: their weights differ.")
    offsets = [0.0 * rows if d.offset is None else d.offset[rows] for d in (a.design, b.design)]
    X, used = a.design.X.rows(rows), range(len(a.design.names))[a.layout.used]
    gram = b.columns.working.gram()
    sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal())).clip(min=TINY)
    inverse = np.linalg.pinv(gram / sizes, INSIDE**2, hermitian=True) / sizes
    found = np.column_stack(
        [
            *(_combination(b, inverse, X.column(j), a.design.names[j]) for j in used),
            _combination(b, inverse, offsets[0] - offsets[1], "the difference in the offsets"),
        ]
    )
    slopes, count, own = found[b.layout.used], len(b.layout.predictors), b.layout.own
    matrix = block_diag(*[slopes[:, :-1]] * count, np.eye(len(b.response.own_names)))
    shift = np.append(np.tile(slopes[:, -1], count), np.zeros(len(b.response.own_names)))
    if (constant := b.response.intercept_shift) is not None:
        matrix[own, : len(used)] += np.outer(constant, found[0, :-1])
        shift[own] += constant * found[0, -1]
    return matrix, shift


def _combination(large: Regression, inverse: Floats, column: Floats, name: str) -> Floats:
    """The coefficients of the larger design's columns that give this one, from (XᵀX)⁻¹."""
    working = large.columns.working
    found = inverse @ working.transposed_times(column)
    found += inverse @ working.transposed_times(column - working.times(found))
    spread = np.linalg.norm(column - column.mean()) + INSIDE * np.linalg.norm(column)
    if np.linalg.norm(column - working.times(found)) > INSIDE * spread:
        raise ArgumentError(
            f"The fits are not nested: the larger model cannot express {name}. Compare their aic."
        )
    return large.columns.basis.to_user(found)
