"""The negative binomial's α: at 0, near 0, with several maxima, and in inference."""

import warnings
from decimal import Decimal, localcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from samples import load, with_ones
from scipy import optimize, stats

import pyome
from pyome.families import NegativeBinomial
from pyome.families.negative_binomial import EstimatedAlpha
from pyome.formulation.expressions import PyomoMaths


def exact_value(y, mean, alpha):
    """ℓ from its definition, less the saturated Poisson's, in decimals."""
    rising = sum((1 + alpha * j).ln() for j in range(y))
    counted = y * (mean / y).ln() if y else 0
    return rising + counted + y - (y + 1 / alpha) * (1 + alpha * mean).ln()


@pytest.mark.parametrize("alpha", [0, -1e-5, 1e-12, 1e-7, 1e-3, 0.021, 1, 300])
@pytest.mark.parametrize(
    ("y", "mean"), [(0, 0.9), (1, 40), (10, 9), (11, 0.01), (90, 3000), (600, 500)]
)
def test_both_forms_are_accurate_at_any_alpha(y, mean, alpha):
    with localcontext(prec=90):
        at, h = Decimal(alpha or 1e-30), Decimal("1e-20")
        low, value, high = (exact_value(y, Decimal(mean), at + k * h) for k in (-1, 0, 1))
        expected = [
            float(value),
            float((high - low) / 2 / h),
            float((2 * value - low - high) / h**2),
        ]
    family, eta = EstimatedAlpha(), float(np.log(mean))
    terms = family.row_terms(np.array([float(y)]), [np.array([eta]), alpha])
    assert_allclose(
        np.ravel([terms.value, terms.score[1], terms.curvature[1][1]]), expected, rtol=1e-9
    )

    m = pyo.ConcreteModel()
    m.alpha = pyo.Var(initialize=alpha)
    arguments = (float(y), [eta, m.alpha], PyomoMaths(m))
    formulas = family.row_value(*arguments), family.row_score(*arguments)[1]
    assert_allclose([pyo.value(formula) for formula in formulas], expected[:2], rtol=1e-9)


def claims(family):
    formula = "Claims ~ District + Group + Age"
    return pyome.GLM.from_formula(formula, load("insurance"), family, exposure="Holders")


@pytest.mark.parametrize("arguments", [{}, {"form": "algebraic"}, {"start": "uniform"}], ids=str)
def test_no_overdispersion_is_the_poisson_fit(arguments):
    poisson, y = claims("poisson").fit(), load("insurance").Claims
    with warnings.catch_warnings(action="error"):
        fit = claims("negative_binomial").fit(**arguments)
    assert fit.params["alpha"] == 0
    assert_allclose(fit.params[:-1], poisson.params, rtol=1e-7)
    assert_allclose(fit.bse, [*poisson.bse, 0], rtol=1e-7)
    assert_allclose([fit.llf, fit.deviance], [poisson.llf, poisson.deviance])
    assert fit.df_resid == poisson.df_resid
    # Minus Dean and Lawless's score for overdispersion.
    slope = ((y - poisson.predict()) ** 2 - y).sum() / 2
    assert fit.edges.multiplier["alpha >= 0"] == pytest.approx(-slope)
    assert "Poisson fit" in " ".join(str(fit.summary()).split())


def test_the_profile_of_alpha_leaves_its_bound():
    fit = claims("negative_binomial").fit()
    low, high = fit.conf_int(method="profile").loc["alpha"]
    drop = 2 * (fit.llf - claims(NegativeBinomial(high)).fit().llf)
    assert (low, drop) == (0, pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4))


def test_the_profile_of_a_small_alpha_stops_at_zero():
    fit = pyome.GLM([86, 100, 114, 91, 113], np.ones(5), "negative_binomial").fit()
    assert fit.params["alpha"] > 0
    assert fit.conf_int(method="profile").loc["alpha", "lower"] == 0


def yarn(family):
    return pyome.GLM.from_formula("breaks ~ wool + tension", load("warpbreaks"), family)


def test_the_test_for_overdispersion():
    fit = yarn("negative_binomial").fit(constraints="alpha >= 0")
    ratio, found = 2 * (fit.llf - yarn("poisson").fit().llf), fit.test_constraints().type_a
    assert_allclose([found.statistic, found.pvalue], [ratio, stats.chi2.sf(ratio, 1) / 2])
    assert "alpha" not in fit.ratios().index


def test_a_uniform_start_reaches_a_small_alpha():
    model = pyome.GLM.from_formula("Claims ~ Group", load("insurance"), "nb", exposure="Holders")
    assert_allclose(model.fit(start="uniform").params, model.fit().params, rtol=1e-7)


def test_a_negative_alpha_is_infeasible():
    with pytest.raises(pyome.InfeasibleError, match="its range"):
        yarn("negative_binomial").fit(constraints="alpha <= -0.001")


@pytest.mark.parametrize("kind", ["HC3", "cluster"])
def test_robust_tests_of_coefficients_are_those_at_a_known_alpha(kind):
    groups = {"groups": np.arange(54) % 6} if kind == "cluster" else None
    arguments = {"constraints": "wool[T.B] <= 0", "cov_type": kind, "cov_kwds": groups}
    free = yarn("negative_binomial").fit(**arguments)
    held = yarn(NegativeBinomial(free.params["alpha"])).fit(**arguments)
    assert_allclose(*(fit.test_constraints().type_a.pvalue for fit in (free, held)), rtol=1e-6)


@pytest.mark.parametrize("steady", [4, 12, 40])
def test_the_higher_of_two_maxima_is_found(steady):
    """Large counts that hardly vary give a maximum at α = 0, and small varied ones another."""
    y = np.r_[np.full(steady, 1000), np.tile([0, 0, 0, 1, 14], 3)]
    group = np.arange(len(y)) >= steady
    mean = np.where(group, 3.0, 1000.0)
    inner = optimize.minimize_scalar(
        lambda a: -stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mean)).sum(), bounds=(0.05, 20)
    )
    fit = pyome.GLM(y, with_ones(group), "negative_binomial").fit()
    assert fit.llf == pytest.approx(max(-inner.fun, stats.poisson.logpmf(y, mean).sum()))


@pytest.mark.parametrize(("size", "alpha"), [(1e9, 1e-7), (1e9, 2.0), (0.05, 30.0)])
def test_extreme_counts(size, alpha):
    random, x = np.random.default_rng(0), np.linspace(-1, 1, 3000)
    y = random.poisson(size * np.exp(x) * random.gamma(1 / alpha, alpha, len(x)))
    fit = pyome.GLM(y, with_ones(x), "negative_binomial").fit()
    assert (abs(fit.params - [np.log(size), 1, alpha]) < 3 * fit.bse).all()
    assert fit.bse["alpha"] < alpha / 3
