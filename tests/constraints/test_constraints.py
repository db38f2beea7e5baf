"""Constrained fits are the constrained maximum of the likelihood."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import endometrial, exponents, finney, load, regression, with_ones
from scipy import optimize, special

import pyome

TREES = "Volume ~ Girth + Height"


@given(st.integers(0, 10**6), st.sampled_from(["exact", "penalized"]))
def test_kkt_conditions_on_random_problems(seed, method):
    random = np.random.default_rng(seed)
    size, family = random.integers(2, 7), random.choice(["binomial", "poisson"])
    X = with_ones(*random.normal(size=(size - 1, 120)))
    y = np.minimum(random.poisson(np.exp(X[:, 1] / 2)), 1 if family == "binomial" else 99)
    # Many rows pass through one feasible point, which makes ties and redundant rows.
    G = random.integers(-1, 2, (random.integers(1, 14), size))
    G = G[G.any(axis=1)]
    equality = random.random(len(G)) < 0.15
    h = G @ random.integers(-2, 3, size) / 4 - random.integers(0, 2, len(G)) * ~equality / 4
    texts = [
        " + ".join(f"{c}*x{j}" for j, c in enumerate(row)) + f" {'==' if same else '>='} {bound}"
        for row, same, bound in zip(G, equality, h, strict=True)
    ]
    fit = pyome.GLM(y, X, family).fit(constraints=texts, method=method)
    theta, nu = fit.params.to_numpy(), fit.multipliers.constraints.to_numpy()
    slack = G @ theta - h
    score = sm.GLM(y, X, getattr(sm.families, family.capitalize())()).score(theta)
    assert_allclose(score + nu @ G, exponents(fit) * (method == "penalized"), atol=1e-6)
    assert (slack > -1e-9).all() and (abs(slack[equality]) < 1e-9).all()
    assert (nu[~equality] >= 0).all() and (abs(nu * slack) < 1e-8).all()
    assert_allclose(fit.constraints["slack"], slack, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "text", "bound"),
    [
        (finney(link="probit"), "log(Volume) <= {}", 2),
        (regression("trees", TREES, family="gaussian"), "Girth <= {}", 4),
        (regression("trees", TREES, family="gamma", link="log"), "Height <= {}", 0.005),
        (regression("trees", TREES, family="inverse_gaussian", link="log"), "Girth <= {}", 0.1),
        (pyome.Normal([1, 2, 4]), "mu - sigma <= {}", -3),
        (pyome.Gamma([1, 2, 4]), "shape <= {}", 1),
        (pyome.Poisson([0, 0, 0]), "-rate <= {}", -2),
        (pyome.Binomial([1, 0, 1]), "prob <= {}", 0.2),
    ],
)
def test_the_multiplier_is_the_gain_from_moving_the_bound(model, text, bound):
    step = 1e-4 * abs(bound)
    tight, fit, loose = (model.fit(constraints=text.format(bound + s)) for s in (-step, 0, step))
    gain = (loose.llf - tight.llf) / (2 * step)
    assert gain > 0
    assert fit.multipliers.constraints.iloc[0] == pytest.approx(gain, rel=1e-5)


def test_duplicates_share_one_multiplier_and_opposites_make_an_equality():
    order, reverse = "log(Rate) >= log(Volume)", "log(Volume) >= log(Rate)"
    fit = finney().fit(constraints=[order, order, "2*log(Rate) >= 2*log(Volume)", reverse])
    assert fit.multipliers.constraints @ [1, 1, 2, -1] == pytest.approx(0.4749827943987496)
    assert fit.constraints["binds"].all()


def test_an_exact_tie():
    data = pd.DataFrame({"g": list("aabb"), "y": [1, 3, 3, 1]})
    fit = pyome.GLM.from_formula("y ~ g", data, "poisson").fit(constraints="increasing(g)")
    assert_allclose([*fit.params, *fit.multipliers.constraints], [np.log(2), 0, 0], atol=1e-9)


def test_an_ordering_of_200_coefficients_is_isotonic_regression():
    group = np.repeat(np.arange(200), 10)
    y = np.random.default_rng(0).random(2000) < 0.3 + group / 500
    data = pd.DataFrame({"g": pd.Categorical(group), "y": y})
    fit = pyome.GLM.from_formula("y ~ 0 + g", data).fit(constraints="increasing(g)")
    pooled = optimize.isotonic_regression(y.reshape(200, 10).mean(axis=1)).x
    assert_allclose(special.expit(fit.params), pooled, atol=1e-10)


def test_automatic_supports_follow_a_constraint_and_given_ones_do_not():
    assert finney().fit(constraints="log(Rate) >= 60").params["log(Rate)"] == 60
    for method in ("exact", "penalized"):
        with pytest.raises(pyome.SupportError, match=r"log\(Rate\)"):
            finney().fit(constraints="log(Rate) >= 60", support=(-50, 50), method=method)


def test_a_bound_on_a_tiny_coefficient_is_not_lost_in_a_tolerance():
    data = load("finney").assign(Rate=lambda d: d.Rate * 1e12)
    fit = pyome.GLM.from_formula("Y ~ Volume + Rate", data).fit(constraints="Rate <= 1e-12")
    assert fit.params["Rate"] == 1e-12


def test_conflicts_are_named():
    texts = ["Intercept <= 0", "log(Rate) >= log(Volume) + 1", "log(Volume) >= log(Rate)"]
    with pytest.raises(pyome.InfeasibleError) as caught:
        finney().fit(constraints=texts)
    assert caught.value.conflict == tuple(texts[1:])
    with pytest.raises(pyome.InfeasibleError, match=r"rate > 0 \(its range\)"):
        pyome.Poisson([1, 2]).fit(constraints="rate <= 0")


def test_a_far_bound_under_separation():
    assert endometrial().fit(constraints="NV <= 50").params["NV"] == 50
    with pytest.raises(pyome.SolverError, match="flat to within rounding error"):
        endometrial(link="cloglog").fit(constraints="NV <= 50")


def test_standard_errors_under_an_equality_are_those_of_the_smaller_model():
    fit = regression("trees", TREES, family="gamma", link="log").fit(constraints="Girth == Height")
    small = regression("trees", "Volume ~ I(Girth + Height)", family="gamma", link="log").fit()
    assert_allclose(fit.bse, small.bse.iloc[[0, 1, 1]], rtol=1e-7)
    assert (fit.df_resid, fit.aic) == (small.df_resid, pytest.approx(small.aic))
    assert "not valid" not in fit.summary()


def test_the_summary_warns_of_a_binding_inequality():
    summary = finney().fit(constraints="log(Rate) >= log(Volume); Intercept <= 0").summary()
    assert "log(Rate) >= log(Volume)  yes         0     0.47498" in summary
    assert "Intercept <= 0            no     3.0309           0" in summary
    assert "An inequality binds" in summary
