import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import sympy
from numpy.testing import assert_allclose
from samples import with_ones
from scipy import optimize, special, stats

import pyome

y, x, a, b, c = sympy.symbols("y x a b c")
POSITIVE = (0, None)
BETA = sympy.log(y ** (a - 1) * (1 - y) ** (b - 1) / sympy.beta(a, b))
SHARES = np.random.default_rng(0).beta(2, 5, 60)


@pytest.mark.parametrize("form", ["kernel", "algebraic"])
def test_beta_sample(form):
    fit = pyome.Custom(BETA, {a: POSITIVE, b: POSITIVE}, SHARES).fit(form=form)
    assert_allclose(fit.params, stats.beta.fit(SHARES, floc=0, fscale=1)[:2], rtol=1e-6)
    assert fit.llf == pytest.approx(stats.beta(*fit.params).logpdf(SHARES).sum())
    information = np.diag(special.polygamma(1, fit.params)) - special.polygamma(1, fit.params.sum())
    assert_allclose(fit.cov_params(), np.linalg.inv(60 * information), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_censored_weibull_in_any_unit(unit):
    random = np.random.default_rng(0)
    life, end = random.weibull(1.5, 80), random.uniform(0, 2, 80)
    time, seen = np.minimum(life, end), life < end
    density = x * (sympy.log(a / b) + (a - 1) * sympy.log(y / b)) - (y / b) ** a
    fit = pyome.Custom(density, {a: POSITIVE, b: POSITIVE}, {"y": time * unit, "x": seen}).fit()
    shape = optimize.brentq(
        lambda k: 1 / k + np.log(time[seen]).mean() - np.average(np.log(time), weights=time**k),
        0.1,
        9,
    )
    scale = ((time**shape).sum() / seen.sum()) ** (1 / shape)
    assert_allclose(fit.params, [shape, scale * unit], rtol=1e-8)


def test_negative_binomial_regression_with_large_counts():
    random = np.random.default_rng(0)
    dose = random.normal(size=150)
    counts = random.negative_binomial(2, 2 / (2 + np.exp(5 + dose / 2)))
    mean, ways = (
        sympy.exp(a + b * x),
        sympy.gamma(y + 1 / c) / sympy.gamma(1 / c) / sympy.factorial(y),
    )
    density = sympy.log(ways) + y * sympy.log(c * mean) - (y + 1 / c) * sympy.log(1 + c * mean)
    fit = pyome.Custom(density, {a: None, b: None, c: POSITIVE}, {"y": counts, "x": dose}).fit()
    peer = sm.NegativeBinomial(counts, with_ones(dose)).fit([5, 0.5, 0.5], "newton", disp=0)
    assert_allclose(
        [*fit.params, *fit.bse, fit.llf], [*peer.params, *peer.bse, peer.llf], rtol=1e-6
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_maximum_of_rounding_error_does_not_beat_the_real_one(seed):
    """As the size c grows, the terms of this density cancel, and what is left is noise."""
    random = np.random.default_rng(seed)
    dose = random.normal(size=100)
    counts = random.negative_binomial(1, 1 / (1 + np.exp(dose / 2)))
    mean = sympy.exp(a + b * x)
    ways = sympy.loggamma(y + c) - sympy.loggamma(c) - sympy.loggamma(y + 1)
    density = ways + y * sympy.log(mean / (mean + c)) + c * sympy.log(c / (mean + c))
    fit = pyome.Custom(density, {a: None, b: None, c: POSITIVE}, {"y": counts, "x": dose}).fit()
    peer = sm.NegativeBinomial(counts, with_ones(dose))
    intercept, slope, alpha = peer.fit(peer.fit(disp=0).params, "newton", disp=0).params
    assert_allclose(fit.params, [intercept, slope, 1 / alpha], rtol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [{"constraints": "mu <= 1"}, {"method": "penalized", "prior": [1, 2, 3, 4, 3, 2, 1]}],
)
def test_it_behaves_as_the_built_in_model(arguments):
    mu, sigma = sympy.symbols("mu sigma")
    density = sympy.log(
        sympy.exp(-((y - mu) ** 2) / 2 / sigma**2) / sigma / sympy.sqrt(2 * sympy.pi)
    )
    values, support = [1, 2, 4, 2.5], {"mu": (-5, 9), "sigma": (0, 6)}
    fit = pyome.Custom(density, {mu: None, sigma: POSITIVE}, values).fit(support, **arguments)
    built_in = pyome.Normal(values).fit(support, **arguments)
    assert_allclose(
        [*fit.params, fit.llf, fit.entropy], [*built_in.params, built_in.llf, built_in.entropy]
    )
    assert_allclose(pickle.loads(pickle.dumps(fit)).bse, fit.bse)


@pytest.mark.parametrize("seed", range(8))
def test_only_the_highest_root_is_ever_returned(seed):
    values = np.random.default_rng(seed).uniform(-20, 20, 6)
    grid = np.linspace(-20, 20, 40_001)
    highest = grid[np.log1p((values[:, None] - grid) ** 2).sum(axis=0).argmin()]
    model = pyome.Custom(-sympy.log(1 + (y - a) ** 2), {a: (-30, 30)}, values)
    assert model.fit().params["a"] == pytest.approx(highest, abs=1e-3)
    try:
        from_the_centre = model.fit(start="uniform").params["a"]
    except pyome.SolverError:
        return
    assert from_the_centre == pytest.approx(highest, abs=1e-3)


def test_a_root_that_is_a_minimum_is_refused():
    model = pyome.Custom(-sympy.log(1 + (y - a) ** 2), {a: (-10, 10)}, [-5, 5])
    with pytest.raises(pyome.SolverError, match="not the maximum"):
        model.fit(start="uniform")


@pytest.mark.parametrize(
    ("density", "ranges", "values", "error", "message"),
    [
        ("-(y - a)**2", {a: None}, [1], pyome.ArgumentError, "Text is not accepted"),
        (-abs(y - a), {a: None}, [1], pyome.ArgumentError, "kink"),
        (-((y - a) ** 2), {a: (2, 1)}, [1], pyome.ArgumentError, "range of a"),
        (-((y - a) ** 2), {a: None, b: None}, [1], pyome.ArgumentError, "b does not occur"),
        (-((y - a) ** 2), {a: None}, {"Y": [1]}, pyome.DataError, "Did you mean 'Y'"),
        (sympy.log(y * a), {a: (0, 1)}, [1, -2], pyome.DataError, "not finite in row 1"),
        (-((y - a) ** 2), {a: (0, 1)}, [3, 4], pyome.SupportError, "end of the range of a"),
        (y * a - sympy.log(1 + sympy.exp(a)), {a: None}, [1, 1], pyome.SolverError, "maximum"),
        (-((y - a - b) ** 2), {a: None, b: None}, [1, 2], pyome.SolverError, "maximum"),
    ],
)
def test_refusals(density, ranges, values, error, message):
    with pytest.raises(error, match=message):
        pyome.Custom(density, ranges, values).fit()


def test_a_symbols_name_is_never_run():
    name = "__import__('sys').exit(3)"
    density = -((sympy.Symbol(name) - sympy.Symbol("lambda")) ** 2)
    assert pyome.Custom(density, {"lambda": None}, {name: [1, 2]}).fit().params[
        "lambda"
    ] == pytest.approx(1.5)
