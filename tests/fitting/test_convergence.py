"""Fits need no starting values and no supports."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import exponents, finney, regression, with_ones
from scipy import optimize, special

import pyome


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("shape", [0.05, 2, 1e5])
def test_gamma_samples(shape, unit):
    y = np.random.default_rng(0).gamma(shape, 1, 200)
    gap = np.log(y.mean()) - np.log(y).mean()
    root = optimize.brentq(lambda a: np.log(a) - special.digamma(a) - gap, 1e-3, 1e7, xtol=1e-14)
    assert_allclose(pyome.Gamma(y * unit).fit().params, [root, root / y.mean() / unit], rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "estimates"),
    [
        (pyome.Normal([1e9 + 1, 1e9 + 3]), [1e9 + 2, 1]),
        (pyome.Normal([1e-30, 3e-30]), [2e-30, 1e-30]),
        (pyome.Normal([3.0], sigma=2), [3]),
        (pyome.Poisson([5, 5, 5]), [5]),
        (pyome.Poisson([0] * 9999 + [1]), [1e-4]),
        (pyome.Binomial([3], trials=10**9), [3e-9]),
        (pyome.Binomial(["no", "yes", "yes", "yes"]), [0.75]),
    ],
)
def test_samples_with_closed_forms(model, estimates):
    assert_allclose(model.fit().params, estimates, rtol=1e-9)


@pytest.mark.parametrize(("form", "degree"), [("kernel", 3), ("algebraic", 2)])
@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_a_polynomial_in_the_raw_year(family, form, degree):
    random = np.random.default_rng(0)
    year, income = random.integers(1990, 2021, 200) * 1.0, random.lognormal(11, 1, 200)
    y = np.minimum(random.poisson(np.exp((year - 2005) / 30)), 1 if family == "binomial" else 99)
    powers = np.arange(1, degree + 1)[:, None]
    raw, centred = (with_ones(income, *t**powers) for t in (year, (year - 2005) / 10))
    fit = pyome.GLM(y, raw, family).fit(form=form)
    peer = sm.GLM(y, centred, getattr(sm.families, family.capitalize())()).fit(tol=1e-13)
    assert_allclose(fit.predict(), peer.fittedvalues, atol=1e-6)
    last = np.array([fit.params.iloc[-1], fit.bse.iloc[-1]]) * 10**degree
    assert_allclose(last, [peer.params[-1], peer.bse[-1]], rtol=1e-6)


@pytest.mark.parametrize("support", [(-5, 1000), (-1e6, 6), (-1e9, 1e9), (-2.8755, 5.1794)])
def test_supports_far_off_centre(support):
    fit = finney().fit(support=support)
    assert_allclose(fit.params, finney().fit().params, rtol=1e-8)
    assert_allclose(fit.support.iloc[:, [0, -1]], [support] * 3)


def test_a_poisson_regression_that_defeats_the_uniform_start():
    model = regression("warpbreaks", "breaks ~ wool * tension", family="poisson")
    assert_allclose(model.fit(support=(-5, 30)).params, model.fit().params, rtol=1e-7)


def test_a_root_outside_the_support_names_a_bound_that_works():
    with pytest.raises(pyome.SupportError, match=r"log\(Volume\).*upper bound of 10 would do"):
        finney().fit(support=(-3, 5))
    assert finney().fit(support=(-3, 10)).certificate.passed
    with pytest.raises(pyome.SupportError, match="not strictly inside"):
        pyome.Poisson([5, 5]).fit(support=(0, 5))


@given(st.integers(0, 10**6), st.sampled_from(["binomial", "poisson", "gaussian"]))
def test_estimates_and_multipliers_in_any_units(seed, family):
    """λ = −I⁻¹η and λ0 = log Σ w·exp(ηz) − 1, with I from statsmodels."""
    random = np.random.default_rng(seed)
    X = with_ones(*random.normal(size=(3, 150)))
    y = np.minimum(random.poisson(np.exp(X[:, 1] / 2)), 1 if family == "binomial" else 99)
    peer = sm.GLM(y, X, getattr(sm.families, family.capitalize())()).fit(tol=1e-13)
    units = 10.0 ** random.integers(-8, 9, 4)
    fit = pyome.GLM(y, X * units, family).fit(prior=random.uniform(1, 3, 7))
    assert_allclose(fit.params * units, peer.params, atol=1e-8)
    eta, phi = exponents(fit), peer.deviance / 150 if family == "gaussian" else 1
    covariance = peer.normalized_cov_params * phi
    assert_allclose(
        fit.multipliers.score * units, -covariance @ (eta / units), rtol=1e-5, atol=1e-9
    )
    normalizers = special.logsumexp(eta[:, None] * fit.support, b=fit.prior, axis=1)
    assert_allclose(fit.multipliers.normalization, normalizers - 1, atol=1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_enough_rows_to_start_from_a_subsample(family):
    random = np.random.default_rng(0)
    X = with_ones(*random.normal(size=(3, 20_000)))
    y = np.minimum(random.poisson(np.exp(X[:, 1] / 2)), 1 if family == "binomial" else 999)
    peer = sm.GLM(y, X, getattr(sm.families, family.capitalize())()).fit(tol=1e-13)
    fit = pyome.GLM(y, X, family).fit()
    assert_allclose([*fit.params, *fit.bse], [*peer.params, *peer.bse], atol=1e-9)


def test_a_perfect_fit():
    fit = pyome.GLM([1, 3, 5, 7], with_ones(range(4)), "gaussian").fit()
    assert_allclose([*fit.params, *fit.bse], [1, 2, 0, 0], atol=1e-12)


def test_the_solver_converges_the_problem_and_prints_nothing(capfd):
    assert finney().fit().solver.iterations >= 2
    assert capfd.readouterr() == ("", "")
    with pytest.raises(pyome.SolverError, match="iteration_limit"):
        finney().fit(options={"max_iter": 1})
    finney().fit(options={"print_level": 5})
    assert "Optimal Solution Found" in capfd.readouterr().out


def test_fits_from_several_threads():
    shared = finney()

    def fit(bound):
        return shared.fit(constraints=f"log(Rate) <= {bound}").params

    bounds = np.linspace(1, 6, 24)
    with ThreadPoolExecutor(6) as pool:
        together = pd.concat(pool.map(fit, bounds))
    assert together.equals(pd.concat(map(fit, bounds)))


@pytest.mark.parametrize("arguments", [{}, {"constraints": "x0 >= 1"}, {"method": "firth"}])
def test_a_dropped_fit_frees_its_data_at_once(arguments):
    """Otherwise a loop over large data sets would hold many of them."""
    X = np.random.default_rng(0).normal(size=(50, 2))
    held = weakref.ref(X)
    gc.disable()
    try:
        pyome.GLM(np.arange(50) % 2, X).fit(**arguments).summary()
        del X
        assert held() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("rows", [20, 200])
def test_a_uniform_start_where_the_likelihood_curves_upward(rows):
    y = np.random.default_rng(rows).normal(3, 2, rows)
    assert_allclose(pyome.Normal(y).fit(start="uniform").params, [y.mean(), y.std()], rtol=1e-7)
