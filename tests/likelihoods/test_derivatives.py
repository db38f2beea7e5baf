"""Each likelihood's derivatives against finite differences, and its formulas against SciPy."""

import numpy as np
import pyomo.core as pyo
import pytest
from numpy.testing import assert_allclose
from samples import with_ones
from scipy import special, stats

import pyome
from pyome.families import FAMILIES
from pyome.formulation.expressions import PyomoMaths
from pyome.likelihoods.bias_reduction.firth import FirthScore

# The conformance suite covers the families that build on these.
PLAIN = ("gaussian", "binomial", "poisson", "gamma", "inverse_gaussian")
PAIRS = [(name, link) for name in PLAIN for link in FAMILIES[name].links]


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + s) - function(point - s)) / (2 * step) for s in steps]).T


def glm_and_point(family, link, rows=40):
    random = np.random.default_rng(1)
    X, trials = with_ones(*random.uniform(-1, 1, (2, rows))), None
    y = random.gamma(4, 0.2, rows)
    if family == "binomial":
        trials = random.integers(1, 4, rows)
        y = random.binomial(trials, 0.4)
    elif family == "poisson":
        y = random.poisson(1, rows)
    extras = {"weights": random.uniform(1, 2, rows), "offset": random.uniform(0, 0.02, rows)}
    glm = pyome.GLM(y, X, family, link, trials=trials, **extras)._likelihood
    return glm, np.array([glm.response.link.eta(0.45), 0.1, -0.07])


def check_derivatives(likelihood, point):
    found, direction = likelihood.evaluate(point), np.linspace(1, 2, len(point))
    slope = differences(lambda x: likelihood.evaluate(x).value, point)
    assert_allclose(found.score, slope, rtol=1e-6)
    jacobian = differences(lambda x: likelihood.evaluate(x).score, point)
    assert_allclose(found.information, -jacobian, rtol=1e-6, atol=1e-7)
    bend = differences(lambda x: -likelihood.evaluate(x).information @ direction, point)
    assert_allclose(likelihood.curvature(point, direction), bend, rtol=1e-5, atol=1e-6)
    assert_allclose(likelihood.row_scores(point).sum(axis=0), found.score, rtol=1e-9)


COUNTS, VALUES = np.array([0, 3, 1, 4, 2]), np.array([0.3, 1.9, 0.8, 4.1])


@pytest.mark.parametrize(
    ("model", "point", "log_density"),
    [
        (pyome.Normal(VALUES), [1.0, 2.0], stats.norm(1, 2).logpdf(VALUES)),
        (pyome.Normal(VALUES, sigma=3), [1.0], stats.norm(1, 3).logpdf(VALUES)),
        (pyome.Gamma(VALUES), [2.0, 0.5], stats.gamma(2, scale=2).logpdf(VALUES)),
        (pyome.Gamma(VALUES), [30.0, 9.0], stats.gamma(30, scale=1 / 9).logpdf(VALUES)),
        (pyome.Poisson(COUNTS), [1.5], stats.poisson(1.5).logpmf(COUNTS)),
        (pyome.Binomial(COUNTS, 4), [0.3], stats.binom(4, 0.3).logpmf(COUNTS)),
    ],
)
def test_samples(model, point, log_density):
    check_derivatives(model._likelihood, np.array(point))
    assert model._likelihood.llf(np.array(point)) == pytest.approx(log_density.sum(), rel=1e-12)


@pytest.mark.parametrize("rows", [30, 500, 5000])
@pytest.mark.parametrize(("family", "link"), [p for p in PAIRS if p[0] in ("binomial", "poisson")])
def test_firths_jacobian(family, link, rows):
    glm, point = glm_and_point(family, link, rows)
    firth = FirthScore(glm)
    jacobian = differences(lambda x: FirthScore(glm).evaluate(x).score, point)
    assert_allclose(firth.evaluate(point).information, -jacobian, rtol=1e-7, atol=1e-6)
    if firth.has_objective:
        slope = differences(lambda x: firth.evaluate(x).value, point)
        assert_allclose(firth.evaluate(point).score, slope, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "truth", "values"),
    [
        ("log_ndtr", special.log_ndtr, [-30, -9, -4.2, -1, 0, 0.3, 2, 7]),
        ("log_gamma", special.gammaln, [1e-3, 0.05, 1.5, 7, 1e5]),
        ("digamma_gap", lambda x: np.log(x) - special.digamma(x), [1e-3, 0.05, 1, 7, 100]),
        ("expit", special.expit, [-3, 0, 2, 900]),
    ],
)
def test_special_functions_as_pyomo_expressions(name, truth, values):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    expression = getattr(PyomoMaths(m), name)(m.x)
    for value in values:
        m.x.value = value
        assert pyo.value(expression) == pytest.approx(truth(value), rel=1e-11, abs=1e-14)
