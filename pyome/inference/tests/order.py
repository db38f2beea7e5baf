"""Tests of a fit's constraints (Silvapulle and Sen 2005, chapters 3 and 4).

Type A tests that all constraints hold as equalities, against the constraints. Type B tests the
constraints against no restriction. Both compare three maxima of ℓ, and take their p-values from
the mixtures in `cone.py`, or else from `bootstrap.py`.

Constraints that describe no cone, such as a shape with caps, have no such mixture. Their test of
type B has as many degrees of freedom as there are independent constraints that bind, which keeps
its level in any polyhedron (Cox and Shi 2023).
"""

from dataclasses import dataclass, replace

import numpy as np

from pyome._document import Report, Table, p_value
from pyome._numerics import HEIGHT_ROUNDING, Floats
from pyome._pickling import Picklable
from pyome.constraints.linear import LinearConstraints
from pyome.constraints.projection import independent_rows
from pyome.errors import DataError
from pyome.fitting.estimate import Estimate, Maximum
from pyome.fitting.newton.step import whitening
from pyome.fitting.refits import Refitter
from pyome.inference.covariance import CovarianceChoice, residual_df
from pyome.inference.feasible_set import nearest_feasible
from pyome.inference.satterthwaite import Satterthwaite
from pyome.inference.tests.cone import BootstrapTest, ChiBarTest, Mixture, check_draws
from pyome.inference.tests.hypotheses import Hypotheses, keeping
from pyome.inference.tests.robust import ContrastCovariance, information_whitening
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import GoodnessOfFit, RandomEffects, Reporting

#: Two solves that find the same maximum may differ by this much in the log-likelihood.
NO_GAIN = 1e-12
#: A deviance below this fraction of Σ θ_j²·I_jj has residuals in the 13th digit only.
NO_RESIDUALS = 1e-26
#: Squared distances that differ by this fraction are equal but for rounding.
SAME_DISTANCE = 1e-12
LEFT_FREE = "The assumed inequalities are left free, so the level holds whether or not they bind."


@dataclass(frozen=True, eq=False, repr=False)
class ConstraintTests(Picklable):
    """The result of `Fit.test_constraints`, which prints as a table.

    Attributes
    ----------
    type_a : ChiBarTest or BootstrapTest
        Tests that all constraints hold as equalities, against the constraints.
    type_b : ChiBarTest or BootstrapTest
        Tests that the constraints hold, against no restriction.
    draws : int
        How many draws gave the weights or the bootstrap, or 0 if the weights are exact.
    title : str
        The kind of statistic.
    notes : tuple of str
        What a reader must know about the statistics and their distribution.
    """

    type_a: ChiBarTest | BootstrapTest
    type_b: ChiBarTest | BootstrapTest
    draws: int
    title: str = "Likelihood-ratio tests"
    notes: tuple[str, ...] = ()

    def _report(self) -> Report:
        rows = [
            [name, null, other, f"{test.statistic:.4f}", p_value(test.pvalue)]
            for name, null, other, test in [
                ("A", "all hold as equalities", "the constraints hold", self.type_a),
                ("B", "the constraints hold", "no restriction", self.type_b),
            ]
            if not np.isnan(test.statistic)
        ]
        advice = "Evidence for the constraints is a small p-value for A with a large one for B."
        return Report(
            f"{self.title} of the constraints",
            [],
            [Table(["Type", "Null", "Alternative", "Statistic", "p-value"], rows, text_columns=3)],
            [self.type_b.origin(self.draws), *self.notes, *[advice] * (len(rows) == 2)],
        )

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def compare_maxima(
    estimate: Estimate,
    refits: Refitter,
    hypotheses: Hypotheses,
    choice: CovarianceChoice,
    draws: int,
    seed: int,
) -> ConstraintTests:
    """Both tests, from the maxima under the hypotheses. Without a null, ignore type A."""
    check_draws(draws, seed)
    hypotheses, notes = usable_hypotheses(hypotheses, choice)
    maxima = [refits.maximum(each) for each in hypotheses.nested()]
    free = refits.maximum(hypotheses.equalities) if hypotheses.has_nuisance else maxima[0]
    relaxed, constrained, null = maxima[0], maxima[1], maxima[-1]
    drops = (
        deviance_drop(estimate, constrained, null),
        deviance_drop(estimate, relaxed, constrained),
    )
    likelihood = estimate.spec.likelihood

    if choice.kind != "nonrobust":
        at_free = ContrastCovariance(estimate, choice, hypotheses, free)
        at_null = ContrastCovariance(estimate, choice, hypotheses, null, at_free)
        if at_free.supports_wald(at_null):
            return _with_notes(_wald_tests(at_free, hypotheses, draws, seed), notes)
    whitener = likelihood.basis.to_user(information_whitening(likelihood, null.point))
    whitener = keeping(hypotheses.equalities, whitener)
    if hypotheses.null is None:
        tested = hypotheses.tested
        binds = tested.equality | (constrained.slopes[: len(tested)] > 0)
        mixture = _given_binding(len(independent_rows(tested.matrix[binds], whitener)[0]))
    else:
        mixture = hypotheses.mixture(whitener, draws, seed)
    if choice.kind != "nonrobust":
        return _with_notes(_design_effect_tests(drops, at_null, mixture), notes)
    if RandomEffects.of(likelihood).variance_names:
        fitted = free if free.attained else null
        found = _mixed_model_tests(estimate, hypotheses.contrasts, fitted, drops, mixture)
    else:
        found = _model_based_tests(likelihood, drops, mixture, free, whitener.shape[1])
    return _with_notes(allow_for_nuisance(found, estimate, hypotheses, null, draws, seed), notes)


def usable_hypotheses(
    hypotheses: Hypotheses, choice: CovarianceChoice
) -> tuple[Hypotheses, tuple[str, ...]]:
    """The hypotheses that a test compares, and any note on how they differ from those given.

    A robust covariance of all the assumed inequalities would need far more data than that of the
    tested ones. Without a cone, there is no mixture whose tail could be corrected for them.
    """
    if not hypotheses.has_nuisance or (choice.kind == "nonrobust" and hypotheses.null is not None):
        return hypotheses, ()
    note = (
        LEFT_FREE if choice.kind != "nonrobust" else "In B, the assumed inequalities are left free."
    )
    return hypotheses.without_nuisance(), (note,)


def allow_for_nuisance(
    tests: ConstraintTests,
    estimate: Estimate,
    hypotheses: Hypotheses,
    null: Maximum,
    draws: int,
    seed: int,
) -> ConstraintTests:
    """The tests with the p-values that hold whether or not the assumed inequalities bind."""
    if not hypotheses.has_nuisance:
        return tests
    likelihood, to_user = estimate.spec.likelihood, estimate.spec.likelihood.basis.to_user
    whitener = to_user(information_whitening(likelihood, null.point)) * np.sqrt(estimate.dispersion)
    statistics = tests.type_a.statistic, tests.type_b.statistic
    a, b = hypotheses.tail_ratios(to_user(null.point), whitener, statistics, draws, seed)
    note = "Assumed inequalities may bind, and the p-values were raised to allow for that."
    type_a, type_b = replace(tests.type_a, _tail_ratio=a), replace(tests.type_b, _tail_ratio=b)
    return _with_notes(replace(tests, type_a=type_a, type_b=type_b), (note,) * (max(a, b) > 1))


def _with_notes(tests: ConstraintTests, notes: tuple[str, ...]) -> ConstraintTests:
    return replace(tests, notes=(*tests.notes, *notes))


def _given_binding(rank: int) -> Mixture:
    """The distribution of type B, given how many independent constraints bind."""
    return Mixture(np.ones(1), rank, 0)


def _model_based_tests(
    likelihood: Likelihood, drops: tuple[float, float], mixture: Mixture, free: Maximum, size: int
) -> ConstraintTests:
    """`free` is the maximum with no inequalities, which has `size` free parameters."""
    if (given := Reporting.of(likelihood).reference_df) is not None:
        note = f"The covariance has {given:g} degrees of freedom."
        return ConstraintTests(*mixture.f_bar(*drops, given), mixture.draws, "Wald tests", (note,))
    if not likelihood.has_dispersion:
        return ConstraintTests(*mixture.chi_bar(*drops), mixture.draws)
    df = residual_df(likelihood, size)
    note = f"The dispersion is estimated, on {df:,} degrees of freedom."
    tests = mixture.e_bar(*drops, free_pearson(likelihood, free, df), df, likelihood.nobs)
    kind = "Quasi-likelihood" if np.isnan(likelihood.llf(free.point)) else "Likelihood"
    return ConstraintTests(*tests, mixture.draws, f"{kind}-ratio tests", (note,))


def deviance_drop(estimate: Estimate, higher: Maximum, lower: Maximum) -> float:
    """Twice the gain in ℓ, at φ = 1."""
    gain = higher.value - lower.value
    # The same maximum, found twice, must give the statistic 0 and the p-value 1.
    rounding = HEIGHT_ROUNDING * abs(lower.value) + NO_GAIN * estimate.dispersion
    return 0.0 if gain <= rounding else 2 * gain


def free_pearson(likelihood: Likelihood, free: Maximum, df: int) -> float:
    """Pearson's X² of the largest model, which has `df` residual degrees of freedom."""
    here = likelihood.evaluate(free.point)
    # The deviance of a perfect fit is rounding error beside the fitted values.
    if df <= 0 or -here.value <= NO_RESIDUALS * free.point**2 @ abs(here.information.diagonal()):
        raise DataError(
            "The tests need a dispersion, and the fit without constraints leaves no residual"
            " variation to estimate it from. Add rows, or drop a term."
        )
    return GoodnessOfFit.of(likelihood).pearson(free.point)


def distances(hypotheses: Hypotheses, theta: Floats, whitener: Floats) -> tuple[float, float]:
    """Wald's statistics of types A and B, from the squared distance of θ to each hypothesis."""
    sets = hypotheses.tested if hypotheses.null is None else hypotheses.null, hypotheses.tested
    moves = (nearest_feasible(each, theta, whitener).point for each in sets)
    to_null, to_cone = (float(move @ move) for move in moves)
    # The same point, found twice, must give the statistic 0 and the p-value 1.
    rounding = SAME_DISTANCE * (1 + to_cone)
    a, b = (value if value > rounding else 0.0 for value in (to_null - to_cone, to_cone))
    return a, b


def _mixed_model_tests(
    estimate: Estimate,
    stated: LinearConstraints,
    fitted: Maximum,
    drops: tuple[float, float],
    mixture: Mixture,
) -> ConstraintTests:
    """The likelihood ratios, referred to those of a linear model with Satterthwaite's df."""
    equations, likelihood = estimate.spec.equations, estimate.spec.likelihood
    error = RandomEffects.of(equations).covariance_error(fitted.point)
    assert error is not None
    information = equations.expected_information(fitted.point)
    found = Satterthwaite(error, likelihood, whitening(information)[0], information)
    reference = found.joint(stated.matrix)
    df = float(reference.df)
    a, b = (float(reference.wald(drop)) / df for drop in drops)
    tests = zip(mixture.e_bar(a * (1 + b), b, 1.0, df, likelihood.nobs), drops, strict=True)
    type_a, type_b = (replace(test, statistic=drop) for test, drop in tests)
    if not RandomEffects.of(likelihood).residual_variance(fitted.point):
        type_a = replace(type_a, _square=None)  # F is the custom only with a dispersion.
    note = f"The variances are estimated, on {df:,.1f} degrees of freedom (Satterthwaite)."
    return ConstraintTests(type_a, type_b, mixture.draws, notes=(note,))


def _wald_tests(
    at_free: ContrastCovariance, hypotheses: Hypotheses, draws: int, seed: int
) -> ConstraintTests:
    (bias, df), theta = at_free.moments, at_free.likelihood.basis.to_user(at_free.point)
    whitener = at_free.robust_whitener
    if hypotheses.null is None:
        mixture = _given_binding(len(nearest_feasible(hypotheses.tested, theta, whitener).binding))
    else:
        mixture = hypotheses.mixture(whitener, draws, seed)
    note = (
        f"The covariance is robust ({at_free.choice.kind}). In this design it has {df:,.1f} degrees"
        f" of freedom and a bias factor of {bias:.2f}, and the p-values allow for both."
    )
    tests = mixture.hotelling(*distances(hypotheses, theta, whitener), bias, df)
    return ConstraintTests(*tests, mixture.draws, "Wald tests", (note,))


def _design_effect_tests(
    drops: tuple[float, float], at_null: ContrastCovariance, mixture: Mixture
) -> ConstraintTests:
    """Likelihood ratios over the largest design effect (Rao and Scott 1981)."""
    effect, df, choice = at_null.largest_design_effect(), at_null.moments.df, at_null.choice
    notes = (
        "Wald tests do not exist here: without the constraints a fitted mean is at the end of its"
        f" range, or the robust covariance ({choice.kind}) rests on too little data to invert.",
        f"The statistics are divided by its largest design effect, {effect:.3g}, on {df:,.1f}"
        " degrees of freedom. A level with no events gets the model's variance times the design"
        " effect of the others.",
    )
    tests = mixture.f_bar(drops[0] / effect, drops[1] / effect, df)
    return ConstraintTests(*tests, mixture.draws, "Scaled likelihood-ratio tests", notes)
