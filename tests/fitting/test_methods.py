"""The penalized problem, priors, Firth's score, and the choice between them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import endometrial, exponents, finney, load, regression, with_ones
from scipy.special import expit

import pyome

DATA = load("endometrial")
PEER = sm.Logit(DATA.HG, with_ones(DATA.NV, DATA.PI, DATA.EH))


@pytest.mark.parametrize("form", ["kernel", "algebraic"])
@pytest.mark.parametrize("prior", [None, [1, 6, 15, 20, 15, 6, 1]])
@pytest.mark.parametrize("penalty", [0.01, 1, 30])
def test_the_penalized_score_equation(penalty, prior, form):
    fit = endometrial().fit(method="penalized", penalty=penalty, prior=prior, form=form)
    theta = fit.params.to_numpy()
    assert_allclose(PEER.score(theta), penalty * exponents(fit), atol=1e-7)
    assert_allclose(fit.multipliers.expectation, exponents(fit), atol=1e-7)
    variance = (fit.probabilities * (fit.support - theta[:, None]) ** 2).sum(axis=1)
    curvature = np.diag(penalty / variance) - PEER.hessian(theta)
    assert_allclose(fit.cov_params(), np.linalg.inv(curvature), rtol=1e-6)
    assert "penalized curvature" in fit.summary()


@pytest.mark.parametrize("model", [finney(), pyome.Gamma([1, 2, 4, 3]), pyome.Normal([1, 2, 4])])
def test_a_penalized_fit_tends_to_the_exact_one(model):
    exact = model.fit().params
    gaps = [
        abs(model.fit(method="penalized", penalty=t).params - exact).max() for t in (1e-3, 1e-6)
    ]
    assert gaps[0] / gaps[1] == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize("support", [(50, 60), (-1e-3, 1e-3), (-2, 2)])
def test_a_penalized_fit_on_supports_that_miss_the_maximum(support):
    fit = finney().fit(method="penalized", support=support, penalty=1e-3)
    weights = np.exp(
        (logits := fit.support.mul(fit.multipliers.expectation, axis=0)).sub(
            logits.max(axis=1), axis=0
        )
    )
    assert_allclose(fit.probabilities, weights.div(weights.sum(axis=1), axis=0), atol=1e-7)
    data = load("finney")
    peer = sm.Logit(data.Y, with_ones(np.log(data.Volume), np.log(data.Rate)))
    assert_allclose(
        peer.score(fit.params.to_numpy()), 1e-3 * fit.multipliers.expectation, atol=1e-6
    )


@pytest.mark.parametrize(
    ("family", "link"),
    [("gaussian", "identity"), ("gamma", "inverse"), ("gamma", "log"), ("inverse_gaussian", "log")],
)
@pytest.mark.parametrize("formula", ["Volume ~ Girth + Height", "Volume ~ 0 + tall + Girth"])
def test_a_penalized_fit_ignores_units(family, link, formula):
    def fitted(data):
        model = pyome.GLM.from_formula(formula, data, family, link)
        return model.fit(method="penalized", penalty=50).predict()

    trees = load("trees").assign(tall=lambda d: np.where(d.Height > 75, "a", "b"))
    rescaled = trees.assign(Volume=trees.Volume * 1e4, Girth=trees.Girth / 1e3)
    assert_allclose(fitted(rescaled), fitted(trees) * 1e4, rtol=1e-7)


def test_a_penalized_gamma_sample_ignores_its_unit():
    first, second = (pyome.Gamma(np.array([1, 2, 4]) * u).fit(method="penalized") for u in (1, 1e6))
    assert_allclose(second.params, first.params / [1, 1e6], rtol=1e-7)


def test_a_prior_moves_p_and_not_an_exact_estimate():
    plain, fit = finney().fit(), finney().fit(prior={"Intercept": [9, 1, 1, 1, 1, 1, 9]})
    assert_allclose(fit.params, plain.params)
    assert fit.probabilities.loc["Intercept", 0] > 2 * plain.probabilities.loc["Intercept", 0]
    divergence = (fit.probabilities * np.log(fit.probabilities / fit.prior)).to_numpy().sum()
    assert fit.entropy == pytest.approx(-divergence)


def test_auto_warns_once_and_exact_refuses():
    with pytest.warns(pyome.SeparationWarning, match='for NV.*method="firth"') as caught:
        fit = endometrial().fit()
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.method == "penalized" and "penalized" in fit.summary()
    assert_allclose(fit.params, endometrial().fit(method="penalized").params)
    for support in (None, (-10, 10), (-1e8, 1e8)):
        with pytest.raises(pyome.SeparationError, match="NV"):
            endometrial().fit(method="exact", support=support)


def test_a_likelihood_with_no_maximum_gives_no_number():
    model = pyome.GLM([1, 2, -3, -1], with_ones([0, 0, 1, 1]), "gaussian", "log")
    with pytest.raises(pyome.SolverError):
        model.fit()


def firths_score(y, X, theta):
    mean = expit(X @ theta)
    Q = np.linalg.qr(X * np.sqrt(mean * (1 - mean))[:, None])[0]
    return X.T @ (y - mean + (Q**2).sum(axis=1) * (0.5 - mean))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("rows", "predictors"), [(15, 10), (76, 22), (1500, 4)])
def test_firth_under_complete_separation(rows, predictors, seed):
    random = np.random.default_rng(seed)
    X = with_ones(*random.normal(size=(predictors, rows)))
    y = X @ random.normal(size=predictors + 1) > 0
    theta = pyome.GLM(y, X).fit(method="firth").params.to_numpy()
    assert abs(firths_score(y, X, theta)).max() < 1e-7


def test_firth_adds_half_an_event_to_each_group():
    data = pd.DataFrame({"g": list("abc"), "y": [0, 3, 7], "n": [10, 8, 7]})
    binomial = pyome.GLM.from_formula("y ~ g", data, trials="n").fit(method="firth")
    assert_allclose(binomial.predict(), (data.y + 0.5) / (data.n + 1))
    poisson = pyome.GLM.from_formula("y ~ g", data, "poisson").fit(method="firth")
    assert_allclose(poisson.predict(), data.y + 0.5)


def test_firth_with_a_constraint():
    fit = endometrial().fit(method="firth", constraints="NV <= 2", prior=[1, 2, 3, 4, 3, 2, 1])
    score = firths_score(PEER.endog, PEER.exog, fit.params.to_numpy())
    assert fit.params["NV"] == 2
    assert_allclose(score, [0, fit.multipliers.constraints.iloc[0], 0, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "exat"}, pyome.ArgumentError, "Did you mean 'exact'"),
        ({"method": "firth"}, pyome.ArgumentError, "binomial and Poisson GLMs"),
        ({"penalty": 0}, pyome.ArgumentError, "positive number"),
        ({"start": "zero"}, pyome.ArgumentError, "auto, uniform"),
        ({"points": 1}, pyome.SupportError, "from 2 to 1001"),
        ({"points": 10**9}, pyome.SupportError, "from 2 to 1001"),
        ({"support": (3, -3)}, pyome.SupportError, "rise from low to high"),
        ({"support": (0, np.inf)}, pyome.SupportError, "finite numbers"),
        ({"support": {"girth": (0, 9)}}, pyome.SupportError, "Did you mean 'Girth'"),
        ({"prior": [1, 2, 3]}, pyome.SupportError, "3 weights, but its support has 7"),
        ({"prior": [1, 1, 1, 0, 1, 1, 1]}, pyome.SupportError, "All must be > 0"),
        ({"cov_type": "cluster"}, pyome.ArgumentError, "groups"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        regression("trees", "Volume ~ Girth", family="gaussian").fit(**arguments)
