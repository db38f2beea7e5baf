"""Comparisons of fits: the likelihood-ratio test of nested fits, and GORIC for rival constraints.

GORIC is the counterpart of AIC for inequalities (Kuiper, Hoijtink and Silvapulle 2011).
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import softmax

from pyome._numerics import TINY, Floats
from pyome._progress import counted, working
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.data.design import Design
from pyome.errors import (
    ArgumentError,
    ConstraintError,
    ConstraintWarning,
    PyomeError,
    SeparationWarning,
    warn,
)
from pyome.fitting.estimate import Estimate
from pyome.inference.covariance import residual_df
from pyome.inference.feasible_set import (
    as_equalities,
    equality_conflict,
    linear_constraints,
    without_implied,
)
from pyome.inference.results import Results
from pyome.inference.tests.cone import check_draws, cone_weights
from pyome.inference.tests.hypotheses import keeping, moved_by, subset
from pyome.inference.tests.order import deviance_drop, free_pearson
from pyome.inference.tests.robust import information_whitening
from pyome.inference.tests.wald import JointTest
from pyome.likelihoods.capabilities import ErrorSupports, RandomEffects
from pyome.likelihoods.regression import Regression
from pyome.likelihoods.smoothing import refuse_smooths
from pyome.matrix.base import DenseMatrix

#: A column lies among the larger model's if less than this fraction of its length is left over.
IN_SPAN = 1e-6
#: Two log-likelihoods that differ by this fraction are the same but for rounding.
SAME_LIKELIHOOD = 1e-6
#: The hypothesis that GORIC adds, and the one that can take its place.
UNCONSTRAINED, COMPLEMENT = "unconstrained", "complement"


def likelihood_ratio_test(one: Results, other: Results) -> JointTest:
    """The smaller model is written as equalities in the larger one, which is solved under them.

    So Firth's penalty is the same on both sides (Heinze and Schemper 2002). With a dispersion
    the statistic is F, on the larger model's Pearson estimate, as in R's `anova(test="F")`.
    """
    if not isinstance(other, Results):
        raise ArgumentError(f"Give another fit to compare with, not {type(other).__name__}.")
    for fit in (one, other):
        ErrorSupports.of(fit._likelihood).check_inference("A likelihood-ratio test")
        refuse_smooths(fit._likelihood, "A likelihood-ratio test of two fits", "Compare their aic.")
        if isinstance(fit._likelihood, Regression):
            fit._likelihood.require_rows()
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
        free, null = (large._refits.maximum(each) for each in (_equalities(estimate), within))
    drop = deviance_drop(estimate, free, null)
    if small._estimate.mean_on_edge or estimate.mean_on_edge:
        warn(
            "A fit is on the edge of what its model allows, so this p-value is rough.",
            ConstraintWarning,
        )
    if not likelihood.has_dispersion:
        square, df_denom = large._covariance.ratio_test(drop, within.matrix)
        return JointTest.of("Likelihood-ratio test", square, df, df_denom)
    df_resid = residual_df(likelihood, _size(large))
    scale = free_pearson(likelihood, free, df_resid) / df_resid
    return JointTest.of("Likelihood-ratio test", drop / scale, df, df_resid)


def _of_full_rank(fit: Results) -> Results:
    """The same fit without any collinear columns."""
    if fit._likelihood.null_space is None:
        return fit
    linear_constraints(fit._estimate, "A likelihood-ratio test")
    estimate, refits = fit._refits.of_full_rank()
    return Results(estimate, fit.certificate, fit.solver, fit._covariance_choice, refits)


def _equalities(estimate: Estimate) -> LinearConstraints:
    stated = linear_constraints(estimate, "A likelihood-ratio test")
    return stated.take(np.flatnonzero(stated.equality))


def _directions(estimate: Estimate) -> Floats:
    """A basis, as columns, of the changes in θ that the equalities allow."""
    whitener = estimate.spec.likelihood.basis.to_user(estimate.whitened[0])
    return whitener @ independent_rows(_equalities(estimate).matrix @ whitener)[1]


def _size(fit: Results) -> int:
    """The number of parameters that the equalities leave free."""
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
    labelled = a.design.rows.labelled and b.design.rows.labelled
    if labelled and not a.design.index.equals(b.design.index):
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
    if likelihood.null_space is not None:
        # Of the coefficients that give these fitted values, the equalities pick one.
        flat = likelihood.basis.to_user(likelihood.null_space)
        back = flat @ np.linalg.pinv(stated.matrix @ flat)
        theta, moves = theta - back @ stated.slack(theta), moves - back @ stated.matrix @ moves
    here = likelihood.evaluate(likelihood.basis.to_working(theta)).value
    there = small.spec.likelihood.evaluate(small.point).value
    if not abs(here - there) <= SAME_LIKELIHOOD * (abs(there) + small.dispersion):
        raise ArgumentError(
            "The fits have different likelihoods at the same fitted values. Give both the same"
            " weights, trials and other settings."
        )
    # In coordinates one standard error long, ranks and lengths do not depend on the units.
    whitener = likelihood.basis.to_user(large.whitened[0])
    inverse = np.linalg.inv(whitener)
    moves = inverse @ moves
    errors = np.linalg.norm(stated.matrix @ whitener, axis=1)
    slopes = stated.matrix @ whitener @ (moves / np.linalg.norm(moves, axis=0))
    broken = abs(np.column_stack([stated.slack(theta), slopes])).max(axis=1) > IN_SPAN * errors
    if broken.any():
        raise ArgumentError(
            f"The fits are not nested: the smaller model lacks {stated.labels[broken.argmax()]}."
        )
    matrix = independent_rows(moves.T)[1].T @ inverse
    return LinearConstraints.of(
        [(np.append(a, -a @ theta), True, "nested") for a in matrix], len(theta)
    )


def _embedding(small: Estimate, large: Estimate) -> tuple[Floats, Floats]:
    """M and c for which the larger model at Mθ + c is the smaller one at θ."""
    a, b = small.spec.likelihood, large.spec.likelihood
    if not (isinstance(a, Regression) and isinstance(b, Regression)):
        if a.names != b.names:
            raise ArgumentError("The fits are not nested: their parameters differ.")
        return np.eye(len(a.names)), np.zeros(len(a.names))
    if (variances := RandomEffects.of(a).variance_names) != RandomEffects.of(b).variance_names:
        raise ArgumentError(
            "The fits have different random effects, so the statistic is not chi-square. Compare"
            " their aic, or set variance parameters to 0 by constraints and call"
            " test_constraints(bootstrap=999)."
        )
    rows, others = (np.sort(np.arange(len(each.design.y))[each.kept]) for each in (b, a))
    if a.nobs != b.nobs or not np.array_equal(rows, others):
        raise ArgumentError("The fits are of different rows: their weights differ.")
    offsets = [0.0 * rows if d.offset is None else d.offset[rows] for d in (a.design, b.design)]
    X, used = a.design.X.rows(rows), range(len(a.design.names))[a.layout.used]
    gram = b.columns.working.gram()
    sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal())).clip(min=TINY)
    inverse = np.linalg.pinv(gram / sizes, IN_SPAN**2, hermitian=True) / sizes
    found = np.column_stack(
        [
            *(_combination(b, inverse, X.column(j), a.design.names[j]) for j in used),
            _combination(b, inverse, offsets[0] - offsets[1], "the difference in the offsets"),
        ]
    )
    slopes, count, own = found[b.layout.used], len(b.layout.predictors), b.layout.own
    shared = len(b.response.ancillary_names) + len(variances)
    matrix = block_diag(*[slopes[:, :-1]] * count, np.eye(shared))
    shift = np.append(np.tile(slopes[:, -1], count), np.zeros(shared))
    if (constant := b.response.intercept_shift) is not None:
        matrix[own, : len(used)] += np.outer(constant, found[0, :-1])
        shift[own] += constant * found[0, -1]
    return matrix, shift


def _combination(large: Regression, inverse: Floats, column: Floats, name: str) -> Floats:
    """The coefficients of the larger design's columns that give this one, from (XᵀX)⁻¹."""
    working = large.columns.working
    found = inverse @ working.rmatvec(column)
    found += inverse @ working.rmatvec(column - working.matvec(found))
    spread = np.linalg.norm(column - column.mean()) + IN_SPAN * np.linalg.norm(column)
    if np.linalg.norm(column - working.matvec(found)) > IN_SPAN * spread:
        raise ArgumentError(
            f"The fits are not nested: the larger model cannot express {name}. Compare their aic."
        )
    return large.columns.basis.to_user(found)


def null_model(regression: Regression) -> Regression | None:
    """The same regression on a constant alone. None if that has no parameter, as in Cox's."""
    response = regression.response
    if response.intercept_shift is not None and not response.ancillary_names:
        return None
    return regression.rebuilt(constant_design, response)


def constant_design(design: Design) -> Design:
    """The same observations, with an intercept as the only column."""
    constant = DenseMatrix(np.ones((len(design.y), 1)))
    return replace(design, X=constant, names=("Intercept",), factors={})


def goric_table(
    fit_under: Callable[[Any], Results],
    hypotheses: Mapping[str, Any],
    draws: int,
    seed: int,
    complement: bool = False,
) -> pd.DataFrame:
    """goric = 2·(penalty − llf), and weights in proportion to exp(−goric/2)."""
    _check_hypotheses(hypotheses)
    if complement and (len(hypotheses) > 1 or COMPLEMENT in hypotheses):
        raise ArgumentError(
            f"The complement is that of one hypothesis. Give just one, and not as {COMPLEMENT!r}."
        )
    check_draws(draws, seed)
    with warnings.catch_warnings():
        # No estimate is reported, and the supremum of ℓ exists even for separated data.
        warnings.simplefilter("ignore", SeparationWarning)
        free = fit_under(None)
        _check_has_likelihood(free)
        fits = {}
        for name, given in counted("Fitting the hypotheses", hypotheses.items()):
            fits[name] = _fitted(fit_under, name, given)
    likelihood, rows = free._likelihood, {}
    if likelihood.null_space is None:
        whitener = likelihood.basis.to_user(information_whitening(likelihood, free._estimate.point))
    else:
        # Only the information with the identifying equalities in it can be inverted.
        whitener = likelihood.basis.to_user(free._estimate.whitened[0])
    for name, fit in counted("Weighing the hypotheses", (fits | {UNCONSTRAINED: free}).items()):
        # Unlike a test, GORIC accepts an adjusted score that is the gradient of no objective.
        stated = linear_constraints(fit._estimate, "GORIC", needs_objective=False)
        stated = without_implied(stated, fit._estimate)
        if conflict := equality_conflict(stated):
            raise ConstraintError(
                "GORIC is defined for constraints that can all hold as equalities, and in"
                f" {name!r} these cannot: {'; '.join(conflict)}."
            )
        penalty = _dimension(stated, whitener, draws, seed) + likelihood.has_dispersion
        rows[name] = _highest_llf(fit, stated), penalty
    if complement:
        (llf, penalty), [fit] = rows.pop(UNCONSTRAINED), fits.values()
        on_boundary, saved = _complement(fit, free, whitener, draws, seed)
        rows[COMPLEMENT] = min(llf, on_boundary), penalty - saved
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="hypothesis"), ["llf", "penalty"])
    table["goric"] = 2 * (table["penalty"] - table["llf"])
    table["weight"] = softmax(-table["goric"].to_numpy() / 2)
    return table


def _complement(
    fit: Results, free: Results, whitener: Floats, draws: int, seed: int
) -> tuple[float, float]:
    """A bound on the highest llf outside a hypothesis, and how far its penalty is below the free.

    If the free estimate is inside, the best fit outside is on one of the facets. The penalty is
    less by q·w_q, where w_q is the probability that none of the q independent inequalities binds
    (Vanbrabant, Van Loey and Kuiper 2020).
    """
    stated, assumed = (linear_constraints(f._estimate, "GORIC", False) for f in (fit, free))
    if stated.l1_constraints or not assumed.equality.all():
        raise ArgumentError(
            "A complement needs a hypothesis whose inequalities can be written out, and can assume"
            " only equalities. Make the assumed inequalities a part of the hypothesis."
        )
    stated, allowed = without_implied(stated, fit._estimate), keeping(assumed, whitener)
    own = subset(stated, moved_by(stated, allowed, whitener))
    if not len(own):
        raise ArgumentError("This hypothesis restricts nothing, so it has no complement.")
    weights = cone_weights(own, allowed, draws, seed).weights_a
    saved = float((len(weights) - 1) * weights[-1])
    likelihood, refits = fit._likelihood, fit._refits
    theta = likelihood.basis.to_user(refits.maximum(assumed).point)
    if own.equality.any() or (own.slack(theta) <= 0).any():
        return np.inf, saved
    facets = (as_equalities(own, tight) + assumed for tight in np.eye(len(own), dtype=bool))
    return max(likelihood.llf(refits.maximum(facet).point) for facet in facets), saved


def _check_hypotheses(hypotheses: object) -> None:
    if not isinstance(hypotheses, Mapping) or not hypotheses:
        raise ArgumentError(
            'Give a name and constraints for each hypothesis, as in {"rising": "increasing(dose)"}.'
        )
    if UNCONSTRAINED in hypotheses:
        raise ArgumentError(
            f"The hypothesis {UNCONSTRAINED!r} is always added. Give yours another name."
        )


def _check_has_likelihood(free: Results) -> None:
    refuse_smooths(free._likelihood, "GORIC", "test_constraints() tests a shape.")
    if free.cov_type != "nonrobust":
        raise ArgumentError("GORIC trusts the likelihood, so it cannot follow a robust cov_type.")
    if np.isnan(free.llf):
        raise ArgumentError(
            f"GORIC needs a log-likelihood, and this model has none: {free._likelihood.title}."
            " test_constraints() works without one."
        )
    if free._likelihood.has_dispersion and not free.scale > 0:
        raise ArgumentError("GORIC needs a dispersion, and no residual variation is left.")


def _fitted(fit_under: Callable[[Any], Results], name: str, given: Any) -> Results:
    try:
        return fit_under(given)
    except PyomeError as error:
        error.args = (f"In the hypothesis {name!r}: {error}",)
        raise


def _highest_llf(fit: Results, stated: LinearConstraints) -> float:
    """A penalized fit, as for separated data, is short of the likelihood's supremum."""
    if not fit._estimate.penalty:
        return fit.llf
    return fit._likelihood.llf(fit._refits.maximum(stated).point)


def _dimension(stated: LinearConstraints, whitener: Floats, draws: int, seed: int) -> float:
    """How many parameters are left free, on average, when all constraints hold as equalities."""
    if not len(stated):
        return float(len(whitener))
    mixture = cone_weights(stated, whitener, draws, seed)
    return len(whitener) - mixture.rank + float(mixture.weights_a[1:] @ mixture.k_a)
