"""Tests of a fit's constraints (Silvapulle and Sen 2005, chapters 3 and 4).

Type A tests that all constraints hold as equalities, against the constraints. Type B tests the
constraints against no restriction. Both compare three maxima of ℓ, and take their p-values from
the mixtures in `cone.py`, or else from `bootstrap.py`.
"""

from dataclasses import dataclass

import numpy as np

from pyome._document import Report, Table, p_value
from pyome._numerics import HEIGHT_ROUNDING, Floats
from pyome._pickling import Picklable
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, DataError
from pyome.fitting.estimate import Estimate, Maximum
from pyome.fitting.refits import Refitter
from pyome.inference.covariance import CovarianceChoice, residual_df
from pyome.inference.feasible_set import as_equalities, equality_conflict, nearest_feasible
from pyome.inference.tests.cone import BootstrapTest, ChiBarTest, Mixture, check_draws, cone_weights
from pyome.inference.tests.robust import ContrastCovariance, information_whitening
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import GoodnessOfFit, Reporting

#: Two solves that find the same maximum may differ by this much in the log-likelihood.
NO_GAIN = 1e-12
#: A deviance below this fraction of Σ θ_j²·I_jj has residuals in the 13th digit only.
NO_RESIDUALS = 1e-26
#: Squared distances that differ by this fraction are equal but for rounding.
SAME_DISTANCE = 1e-12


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


def constraint_tests(
    estimate: Estimate,
    refits: Refitter,
    stated: LinearConstraints,
    choice: CovarianceChoice,
    draws: int,
    seed: int,
) -> ConstraintTests:
    """Compare the maxima with the `stated` constraints as equalities, as stated, and without."""
    if conflict := equality_conflict(stated):
        raise ArgumentError(
            "The tests need constraints that can all hold as equalities, and these cannot:"
            f" {'; '.join(conflict)}. Test a fit without one of them, or use the bootstrap:"
            " test_constraints(bootstrap=999), or --bootstrap 999. A quasi-likelihood or Custom"
            " model needs a robust cov_type for that."
        )
    check_draws(draws, seed)
    null, constrained = refits.maximum(as_equalities(stated)), refits.maximum(stated)
    free = refits.maximum(LinearConstraints.none(len(estimate.theta)))
    drops = deviance_drop(estimate, constrained, null), deviance_drop(estimate, free, constrained)
    likelihood = estimate.spec.likelihood

    if choice.kind != "nonrobust":
        at_free = ContrastCovariance(estimate, choice, stated, free)
        at_null = ContrastCovariance(estimate, choice, stated, null, at_free)
        if at_free.supports_wald(at_null):
            return _wald_tests(at_free, cone_weights(stated, at_free.robust_whitener, draws, seed))
    whitener = likelihood.basis.to_user(information_whitening(likelihood, null.point))
    mixture = cone_weights(stated, whitener, draws, seed)
    if choice.kind != "nonrobust":
        return _design_effect_tests(drops, at_null, mixture)
    if (given := Reporting.of(likelihood).reference_df) is not None:
        note = f"The covariance has {given:g} degrees of freedom."
        return ConstraintTests(*mixture.f_bar(*drops, given), mixture.draws, "Wald tests", (note,))
    if not likelihood.has_dispersion:
        return ConstraintTests(*mixture.chi_bar(*drops), mixture.draws)
    df = residual_df(likelihood, len(estimate.theta))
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


def distances(stated: LinearConstraints, theta: Floats, whitener: Floats) -> tuple[float, float]:
    """Wald's statistics of types A and B, from the squared distance of θ to each hypothesis."""
    moves = (nearest_feasible(h, theta, whitener).point for h in (as_equalities(stated), stated))
    to_null, to_cone = (float(move @ move) for move in moves)
    # The same point, found twice, must give the statistic 0 and the p-value 1.
    rounding = SAME_DISTANCE * (1 + to_cone)
    a, b = (value if value > rounding else 0.0 for value in (to_null - to_cone, to_cone))
    return a, b


def _wald_tests(at_free: ContrastCovariance, mixture: Mixture) -> ConstraintTests:
    (bias, df), theta = at_free.moments, at_free.likelihood.basis.to_user(at_free.point)
    note = (
        f"The covariance is robust ({at_free.choice.kind}). In this design it has {df:,.1f} degrees"
        f" of freedom and a bias factor of {bias:.2f}, and the p-values allow for both."
    )
    tests = mixture.hotelling(*distances(at_free.tested, theta, at_free.robust_whitener), bias, df)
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
