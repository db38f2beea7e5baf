"""Data that a family or a design cannot take, and awkward data that it can."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import finney, load, with_ones
from scipy.special import expit

import pyome

X = with_ones([1.0, 2, 3, 4])


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        ([0, 1, 2, 1], {}, "y is 2 in row 2"),
        ([0, 0.5, 1, 1], {}, "y is 0.5 in row 1"),
        ([0, 4, 2, 1], {"trials": 3}, "y is 4 in row 1, but successes cannot exceed the trials"),
        ([0, 1.5, 2, 1], {"trials": 3}, "y is 1.5 in row 1"),
        ([0, 1, -2, 1], {"family": "poisson"}, "y is -2 in row 2"),
        ([0, 1, 2.5, 1], {"family": "poisson"}, "whole number"),
        ([1, 1, 2, 0], {"family": "gamma"}, "y is 0 in row 3"),
        ([1, -1, 2, 3], {"family": "inverse_gaussian"}, "y is -1 in row 1"),
        ([1, 1, 2, 3], {"family": "poisson", "trials": 4}, "Trials belong to the binomial"),
        ([0, 1, 0, 1], {"weights": [1, 1, -1, 1]}, "row 2"),
        ([0, 1, 0, 1], {"weights": [0, 0, 0, 1]}, "only 1 rows with any weight"),
    ],
)
def test_a_response_outside_the_family(y, arguments, message):
    with pytest.raises(pyome.DataError, match=message):
        pyome.GLM(y, X, **arguments)


@pytest.mark.parametrize("build", [pyome.Gamma, pyome.Normal])
def test_a_sample_of_equal_values(build):
    with pytest.raises(pyome.DataError, match=r"2\.5 in every row"):
        build([2.5, 2.5, 2.5])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("total", "total is a linear combination of Volume, Rate\\."),
        ("five", "five is 5 in every row, so it repeats Intercept\\."),
        ("zero", "zero is 0 in every row"),
    ],
)
def test_dependent_columns_are_named(extra, message):
    data = load("finney").assign(total=lambda d: 1e6 * d.Volume + d.Rate * 1e5, five=5, zero=0)
    with pytest.raises(pyome.DataError, match=message):
        pyome.GLM.from_formula(f"Y ~ Volume + Rate + log(Rate) + {extra}", data)


def test_unknown_family_and_link():
    with pytest.raises(pyome.ArgumentError, match="Did you mean 'poisson'"):
        finney(family="poison")
    with pytest.raises(pyome.ArgumentError, match="does not take the sqrt link"):
        finney(link="sqrt")


def test_rows_without_weight_do_not_count():
    trees = load("trees")
    weights = np.arange(31) >= 4
    fit = pyome.GLM.from_formula("Volume ~ Girth", trees, "gaussian", weights=weights * 1.0).fit()
    fewer = pyome.GLM.from_formula("Volume ~ Girth", trees[4:], "gaussian").fit()
    assert (fit.nobs, fit.llf) == (27, pytest.approx(fewer.llf))
    assert_allclose(fit.bse, fewer.bse)
    assert "no weight or no trials: 4" in fit.summary()


def test_shares_with_their_trials_as_weights():
    counts, trials = np.array([1, 2, 2, 6]), np.array([5, 6, 3, 7])
    shares = pyome.GLM(counts / trials, X, weights=trials).fit()
    assert shares.llf == pytest.approx(pyome.GLM(counts, X, trials=trials).fit().llf)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_one_huge_predictor_value(link):
    """A row that is predicted with certainty adds nothing."""
    random = np.random.default_rng(0)
    x = random.normal(size=100)
    y = random.random(100) < expit(x)
    rest = pyome.GLM(y, with_ones(x), link=link).fit()
    fit = pyome.GLM([*y, 1, 0], with_ones([*x, 5000, -5000]), link=link).fit()
    assert_allclose(
        [*fit.params, *fit.bse, fit.llf], [*rest.params, *rest.bse, rest.llf], rtol=1e-7
    )
    assert np.isfinite(pyome.GLM([*y, 0], with_ones([*x, 5000]), link=link).fit().llf)


@pytest.mark.parametrize(
    ("y", "family", "link", "reaches", "method"),
    [
        ([0, 0, 1, 0, 1, 1, 1, 1], "binomial", "log", "row 7 reaches 1", "firth"),
        ([0, 0, 0, 1, 4, 6, 9, 12], "poisson", "identity", "row 0 reaches 0", "firth"),
        ([-3, -2, 0, 0, 1, 6, 20, 40], "gaussian", "sqrt", "row 0 reaches 0", "auto"),
        ([-3, -2, 0, 0, 1, 6, 20, 40], "gaussian", "sqrt", "row 0 reaches 0", "penalized"),
    ],
)
def test_a_maximum_on_an_edge_that_cannot_be_fitted(y, family, link, reaches, method):
    with pytest.raises(pyome.DataError, match=f"edge.*{reaches}"):
        pyome.GLM(y, with_ones(range(8)), family, link).fit(method=method)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_a_log_binomial_fit_near_the_edge(seed):
    random = np.random.default_rng(seed)
    design = with_ones(random.uniform(0, 1, 2000))
    y = random.random(2000) < np.exp(design @ [-2, 1.9])
    fit = pyome.GLM(y, design, link="log").fit()
    peer = sm.GLM(y * 1.0, design, sm.families.Binomial(sm.families.links.Log()))
    assert fit.predict().max() < 1
    assert abs(peer.score(fit.params.to_numpy())).max() < 1e-6


def test_a_link_that_no_coefficients_can_satisfy():
    with pytest.raises(pyome.DataError, match="no coefficients give every row a mean"):
        pyome.GLM([1, 2, 3], [-1, 1, 2], "poisson", "identity").fit()


def test_missing_rows_are_counted_and_the_event_is_named():
    data = load("finney").assign(Y=lambda d: d.Y.map({0: "absent", 1: "present"}))
    data.loc[[3, 9], "Rate"] = pd.NA
    summary = pyome.GLM.from_formula("Y ~ Rate", data).fit().summary()
    assert "The event is Y = present." in summary
    assert "Rows dropped for missing values: 2." in summary
