"""Tests of linear constraints, with p-values from chi-bar-square and its small-sample forms.

See Silvapulle and Sen (2005), Constrained Statistical Inference, chapters 3 and 4.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyome._document import Report, Table, p_value
from pyome._numerics import HEIGHT_ROUNDING, Mask
from pyome._pickling import Picklable
from pyome._progress import counted
from pyome.constraints.linear import LinearConstraints
from pyome.errors import ArgumentError, DataError, SolverError
from pyome.fitting.estimate import Estimate, Maximum, Refits
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.intervals.profile import linear_constraints
from pyome.inference.tests.cone import (
    BootstrapTest,
    ChiBarTest,
    Mixture,
    check_draws,
    cone_weights,
    equality_conflict,
    without_implied,
)
from pyome.inference.tests.robust import Sandwich, information_whitening
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.capabilities import GoodnessOfFit, Simulator

# Tests of linear constraints, with p-values from chi-bar-square and its small-sample forms.

#: Two solves that find the same maximum may differ by this much in the log-likelihood.
NO_GAIN = 1e-12
#: A deviance below this fraction of Σ θ_j²·I_jj has residuals in the 13th digit only.
NO_RESIDUALS = 1e-26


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
    estimate: Estimate, refits: Refits, choice: CovarianceChoice, draws: int, seed: int
) -> ConstraintTests:
    """Compare the maxima with the constraints as equalities, as stated, and without them."""
    stated, equalities = _hypotheses(estimate)
    check_draws(draws, seed)
    null, constrained = refits.maximum(equalities), refits.maximum(stated)
    free = refits.maximum(LinearConstraints.none(len(estimate.theta)))
    drops = deviance_drop(estimate, constrained, null), deviance_drop(estimate, free, constrained)
    likelihood = estimate.spec.likelihood

    if choice.kind != "nonrobust":
        at_free = Sandwich(estimate, choice, stated, free)
        at_null = Sandwich(estimate, choice, stated, null, at_free)
        if at_free.supports_wald(at_null):
            weights = cone_weights(at_free.robust_gradients, stated.equality, draws, seed)
            return _wald_tests(at_free, Mixture(*weights), choice)
    whitener = likelihood.basis.to_user(information_whitening(likelihood, null.point))
    mixture = Mixture(*cone_weights(stated.matrix @ whitener, stated.equality, draws, seed))
    if choice.kind != "nonrobust":
        return _design_effect_tests(drops, at_null, mixture, choice)
    if likelihood.has_dispersion:
        return _dispersion_tests(drops, estimate, free, mixture)
    return ConstraintTests(*mixture.chi_bar(*drops), mixture.draws)


def tested_constraints(estimate: Estimate) -> LinearConstraints:
    stated = linear_constraints(estimate, "A test of constraints")
    if not len(stated):
        raise ArgumentError("This fit has no constraints on its parameters to test.")
    return without_implied(stated, estimate)


def _hypotheses(estimate: Estimate) -> tuple[LinearConstraints, LinearConstraints]:
    """The constraints that are tested, and the same as equalities."""
    stated = tested_constraints(estimate)
    if conflict := equality_conflict(stated):
        raise ArgumentError(
            "The tests need constraints that can all hold as equalities, and these cannot:"
            f" {'; '.join(conflict)}. Test a fit without one of them. With the default cov_type,"
            " any model but a Cox or quasi-likelihood one can also use the bootstrap:"
            " test_constraints(bootstrap=999), or --bootstrap 999."
        )
    return stated, replace(stated, equality=np.ones(len(stated), bool))


def deviance_drop(estimate: Estimate, higher: Maximum, lower: Maximum) -> float:
    """Twice the gain in ℓ, at φ = 1."""
    gain = higher.value - lower.value
    # The same maximum, found twice, must give the statistic 0 and the p-value 1.
    return (
        0.0
        if gain <= HEIGHT_ROUNDING * abs(lower.value) + NO_GAIN * estimate.dispersion
        else 2 * gain
    )


def _dispersion_tests(
    drops: tuple[float, float], estimate: Estimate, free: Maximum, mixture: Mixture
) -> ConstraintTests:
    likelihood = estimate.spec.likelihood
    df = likelihood.nobs - len(estimate.theta)
    note = f"The dispersion is estimated, on {df:,} degrees of freedom."
    tests = mixture.e_bar(*drops, free_pearson(likelihood, free, df), df, likelihood.nobs)
    kind = "Quasi-likelihood" if np.isnan(likelihood.llf(free.point)) else "Likelihood"
    return ConstraintTests(*tests, mixture.draws, f"{kind}-ratio tests", (note,))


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


def _wald_tests(sandwich: Sandwich, mixture: Mixture, choice: CovarianceChoice) -> ConstraintTests:
    bias, df = sandwich.moments
    note = (
        f"The covariance is robust ({choice.kind}). In this design it has {df:,.1f} degrees of"
        f" freedom and a bias factor of {bias:.2f}, and the p-values allow for both."
    )
    tests = mixture.hotelling(*sandwich.distances(), bias, df)
    return ConstraintTests(*tests, mixture.draws, "Wald tests", (note,))


def _design_effect_tests(
    drops: tuple[float, float], at_null: Sandwich, mixture: Mixture, choice: CovarianceChoice
) -> ConstraintTests:
    effect, df = at_null.largest_design_effect(), at_null.moments.df
    notes = (
        "Wald tests do not exist here: without the constraints a fitted mean is at the end of its"
        f" range, or the robust covariance ({choice.kind}) rests on too little data to invert.",
        f"The statistics are divided by its largest design effect, {effect:.3g}, on {df:,.1f}"
        " degrees of freedom. A level with no events gets the model's variance times the design"
        " effect of the others.",
    )
    tests = mixture.f_bar(drops[0] / effect, drops[1] / effect, df)
    return ConstraintTests(*tests, mixture.draws, "Scaled likelihood-ratio tests", notes)


# Tests of linear constraints whose p-values come from data drawn from the fitted model.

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
    maxima = [refits.maximum(hypothesis) for hypothesis in hypotheses]
    observed, null = _statistics(estimate, likelihood, maxima), maxima[-1].point
    dispersion = 1.0
    if likelihood.has_dispersion:
        dispersion = GoodnessOfFit.of(likelihood).pearson(null) / (likelihood.nobs - len(null))

    random, replicates = np.random.default_rng(seed), np.full((count, 2), np.inf)
    for i in counted("Bootstrapping", range(count)):
        drawn = Simulator.of(likelihood).drawn(null, dispersion, random)
        try:
            maxima = [refits.simulated_maximum(drawn, h, null) for h in hypotheses[: 2 + is_cone]]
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
    distance = stated.slack(to_user(refits.maximum(stated).point)) / errors
    tight = stated.equality.copy()
    for row in np.argsort(distance)[: np.count_nonzero(distance < FAR_FROM_BINDING)]:
        trial = tight | (np.arange(len(stated)) == row)
        if not equality_conflict(stated, trial):
            tight = trial
    return tight


def _statistics(
    estimate: Estimate, likelihood: Likelihood, maxima: list[Maximum]
) -> tuple[float, float]:
    """Those of the chi-bar-square tests, from the free, constrained and null maxima."""
    free, constrained, null = maxima[0], maxima[1], maxima[-1]
    a, b = deviance_drop(estimate, constrained, null), deviance_drop(estimate, free, constrained)
    if not likelihood.has_dispersion:
        return a, b
    count = likelihood.nobs
    pearson = free_pearson(likelihood, free, count - len(free.point))
    return count * float(np.log1p(a / (pearson + b))), count * float(np.log1p(b / pearson))
