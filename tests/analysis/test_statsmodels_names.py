"""The members that carry statsmodels' names, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import load, regression

import pyome

FORMULA = "breaks ~ wool + tension"
LOG = sm.families.links.Log()
FAMILIES = {
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "gaussian": sm.families.Gaussian(LOG),
    "inverse_gaussian": sm.families.InverseGaussian(LOG),
}
MEMBERS = ["fittedvalues", "pearson_chi2", "df_model", "null_deviance"]
MEMBERS += [f"resid_{kind}" for kind in ("response", "pearson", "deviance", "working", "anscombe")]


def both(family, **settings):
    data = load("warpbreaks")
    offset = np.linspace(0, 0.5, len(data))
    ours = pyome.GLM.from_formula(FORMULA, data, family=family, link="log", offset=offset)
    theirs = smf.glm(FORMULA, data, family=FAMILIES[family], offset=offset)
    return ours.fit(**settings), theirs.fit(tol=1e-14, use_t=family != "poisson", **settings)


@pytest.mark.parametrize("family", FAMILIES)
def test_members(family):
    ours, theirs = both(family)
    for name in MEMBERS:
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-5, 1e-5, err_msg=name)


def test_binary_data():
    formula, data = "Y ~ Volume + Rate", load("finney")
    ours = pyome.GLM.from_formula(formula, data).fit()
    theirs = smf.glm(formula, data, family=sm.families.Binomial()).fit(tol=1e-14)
    for name in [*MEMBERS, "llnull"]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, err_msg=name)


def test_the_null_model_has_an_intercept_and_no_constraints():
    null = regression("warpbreaks", "breaks ~ 1", family="gamma").fit()
    model = regression("warpbreaks", "breaks ~ 0 + tension", family="gamma")
    fit = model.fit(constraints="tension[L] == tension[M]", method="penalized")
    assert_allclose([fit.llnull, fit.null_deviance, fit.df_model], [null.llf, null.deviance, 1])


def test_a_negative_binomial_null_deviance_keeps_the_fitted_alpha():
    """MASS's glm.nb gives these, the last from a fit of breaks ~ 1."""
    fit = regression("warpbreaks", FORMULA, family="negative_binomial").fit()
    found = [fit.null_deviance, fit.deviance, fit.llnull]
    assert_allclose(found, [75.4639791, 53.7225707, -208.5380708], rtol=1e-6)


def test_gme_has_no_dispersion_to_scale_residuals_by():
    fit = pyome.GME.from_formula(FORMULA, load("warpbreaks")).fit()
    with pytest.raises(pyome.ArgumentError, match="GME has neither"):
        _ = fit.resid_anscombe


def test_the_null_models_of_levels_and_of_survival():
    y, x = np.array([0, 0, 1, 2, 1, 2, 2, 0, 2]), np.arange(9.0)[:, None]
    shares = np.bincount(y) @ np.log(np.bincount(y) / 9)
    ordinal, choice = pyome.Ordinal(y, x).fit(), pyome.Multinomial(y, np.c_[x**0, x]).fit()
    assert_allclose([ordinal.llnull, choice.llnull], shares)
    cox = pyome.Cox([3, 1, 2, 5, 4], x[:5], np.ones(5)).fit()
    assert_allclose(cox.llnull, -np.log(120))
    assert (ordinal.df_model, choice.df_model, cox.df_model) == (1, 2, 1)


@pytest.mark.parametrize(
    ("family", "settings"), [("poisson", {}), ("gamma", {}), ("poisson", {"cov_type": "HC0"})]
)
@pytest.mark.parametrize(
    "hypothesis",
    [
        "tension[T.L] = 2 * tension[T.M], wool[T.B] = -0.5",
        "tension[T.L] - tension[T.M]",
        np.eye(4)[2:],
        (np.eye(4)[1:3], [0.1, 0.2]),
    ],
    ids=["text", "bare", "matrix", "pair"],
)
def test_wald_tests(family, settings, hypothesis):
    ours, theirs = both(family, **settings)
    found, known = ours.t_test(hypothesis), theirs.t_test(hypothesis)
    for name in ("sd", "tvalue", "pvalue"):
        assert_allclose(getattr(found, name), np.ravel(getattr(known, name)), 1e-4)
    found, known = ours.wald_test(hypothesis), theirs.wald_test(hypothesis, scalar=True)
    assert_allclose([found.statistic, found.pvalue], [known.statistic, known.pvalue], 1e-4)


def test_a_repeated_hypothesis_counts_once_and_levels_go_by_name():
    fit = both("poisson")[0]
    test = fit.wald_test("tension[H] == tension[L] == tension[M]; tension[T.M] == 0  # a, b = c")
    assert test.df_num == 2
    assert_allclose(test.statistic, fit.wald_test(np.eye(4)[2:]).statistic)


@pytest.mark.parametrize("test", ["t_test", "wald_test"])
def test_a_binding_inequality_is_warned_of(test):
    fit = regression("warpbreaks", FORMULA, family="poisson").fit(constraints="wool[T.B] >= 0")
    with pytest.warns(pyome.ConstraintWarning, match="not valid"):
        getattr(fit, test)("tension[T.L] == 0")


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("tension[T.L] >= 0", "test_constraints"),
        ("wool[T.B] == 1", "no standard error"),
        ("tension[T.L] == 0, tension[T.L] == 1", "contradict"),
        (np.eye(3), "each of 4 parameters"),
        ("", "Give a hypothesis"),
    ],
)
def test_refusals(hypothesis, message):
    fit = regression("warpbreaks", FORMULA, family="poisson").fit(constraints="wool[T.B] == 0")
    with pytest.raises(pyome.PyomeError, match=message):
        fit.wald_test(hypothesis)
