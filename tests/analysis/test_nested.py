"""compare_lr_test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import endometrial, load, regression
from scipy import stats

import pyome

FULL = "breaks ~ wool + tension"


def warp(formula, family="poisson", data=None, weights=None, **settings):
    data = load("warpbreaks") if data is None else data
    return pyome.GLM.from_formula(formula, data, family=family, weights=weights).fit(**settings)


@pytest.mark.parametrize(
    ("formula", "constraints", "df"),
    [
        ("breaks ~ 0 + wool", None, 2),
        ("breaks ~ wool + I(tension == 'L')", None, 1),
        (FULL, "tension[T.L] == 0.3", 1),
        ("breaks ~ wool", "wool[T.B] <= 5", 2),
    ],
)
def test_twice_the_gain_is_chi_square(formula, constraints, df):
    large, small = warp(FULL), warp(formula, constraints=constraints)
    gain = 2 * (large.llf - small.llf)
    for test in (large.compare_lr_test(small), small.compare_lr_test(large)):
        assert_allclose(tuple(test), [gain, stats.chi2.sf(gain, df), df], rtol=1e-6)


def test_with_a_dispersion_it_is_f():
    large, small = (smf.ols(each, load("warpbreaks")).fit() for each in (FULL, "breaks ~ wool"))
    test = warp(FULL, "gaussian").compare_lr_test(warp("breaks ~ wool", "gaussian"))
    assert_allclose(tuple(test), large.compare_f_test(small))
    assert (test.distribution, test.df_denom) == ("F", 50)


def test_an_offset_is_a_coefficient_held_at_one():
    large = regression("insurance", "Claims ~ logHolders", family="poisson").fit()
    small = regression("insurance", "Claims ~ 1", family="poisson", offset="logHolders").fit()
    assert_allclose(large.compare_lr_test(small).statistic, 2 * (large.llf - small.llf))


def test_firth_keeps_the_penalty_of_the_larger_model():
    large = endometrial().fit(method="firth")
    small = regression("endometrial", "HG ~ PI + EH").fit(method="firth")
    # Heinze and Schemper (2002) give 0.009 for NV.
    assert_allclose(large.compare_lr_test(small).pvalue, 0.009, atol=5e-4)


@pytest.mark.parametrize("kind", ["Ordinal", "Multinomial", "Cox"])
def test_other_regressions(kind):
    data = load("warpbreaks").assign(x=np.arange(54) % 7, ended=1)
    data["y"] = data.breaks if kind == "Cox" else np.digitize(data.breaks, [20, 30])
    extra = {"event": "ended"} if kind == "Cox" else {}
    large, small = (
        getattr(pyome, kind).from_formula(formula, data, **extra).fit()
        for formula in ("y ~ tension + x", "y ~ I(tension != 'L') + I(2 * x + 5)")
    )
    test = large.compare_lr_test(small)
    assert_allclose(test.statistic, 2 * (large.llf - small.llf), rtol=1e-6)
    assert test.df_num == (2 if kind == "Multinomial" else 1)


@pytest.mark.parametrize(
    ("small", "message"),
    [
        (lambda: warp("breaks ~ I((wool == 'A') & (tension == 'L'))"), "cannot express"),
        (lambda: warp("breaks ~ wool", data=load("warpbreaks")[1:]), "different rows: 53 and 54"),
        (lambda: warp("breaks ~ wool", data=load("warpbreaks")[::-1]), "another order"),
        (lambda: warp("I(breaks + 1) ~ wool"), "different responses"),
        (lambda: warp("breaks ~ wool", weights=np.full(54, 2)), "same weights"),
        (lambda: warp("breaks ~ wool", "gamma"), "different kinds"),
        (lambda: warp("breaks ~ wool", method="firth"), "different methods"),
        (lambda: warp("breaks ~ wool", cov_type="HC0"), "wald_test"),
        (lambda: warp("breaks ~ wool", constraints="wool[T.B] >= 0"), "not chi-square"),
        (lambda: warp(FULL), "same model"),
        (lambda: 3, "another fit"),
    ],
)
def test_refusals(small, message):
    with pytest.raises(pyome.ArgumentError, match=message):
        warp(FULL).compare_lr_test(small())


def test_the_smaller_model_must_keep_the_equalities_of_the_larger():
    with pytest.raises(pyome.ArgumentError, match=r"lacks wool\[T.B\] == 0"):
        warp(FULL, constraints="wool[T.B] == 0").compare_lr_test(warp("breaks ~ wool"))


def test_a_design_that_its_constraints_identify():
    data = load("warpbreaks")
    X = pd.get_dummies(data.tension, dtype=float).assign(one=1.0)
    model = pyome.GLM(data.breaks, X, "poisson", check_rank=False)
    large, small = (model.fit(constraints=text) for text in ("H + L + M == 0", "H == M == 0"))
    test = large.compare_lr_test(small)
    assert_allclose([test.statistic, test.df_num], [2 * (large.llf - small.llf), 1])
