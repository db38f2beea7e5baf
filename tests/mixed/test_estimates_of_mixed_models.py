"""Estimates of mixed models, against R, closed forms and plain numerical integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import pyome

SLOPES = "Reaction ~ Days + (1 + Days | Subject)"
EPIL = "y ~ lbase + trt + C(period) + (1 | subject)"


def gaussian(formula, data, **arguments):
    return pyome.GLM.from_formula(formula, data, "gaussian", **arguments)


def grouped(seed=0, groups=8, size=6, deviation=1.0, slopes=0.0):
    random, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x = random.normal(size=len(g))
    eta = x / 2 + deviation * random.normal(size=groups)[g]
    eta += slopes * np.cos(2.0 * g) * x
    binary = 1 * (random.random(len(g)) < expit(eta))
    return pd.DataFrame({"g": g, "x": x, "eta": eta, "b": binary}).assign(
        y=eta + random.normal(size=len(g))
    )


# The values of R's lme4 (lmer, and glmer with adaptive quadrature) and ordinal (clmm).


@pytest.mark.parametrize(
    ("method", "bse", "llf", "covariance"),
    [
        ("reml", [6.824556, 1.545789], -871.814136, [612.08975, 9.604335, 35.071662]),
        ("exact", [6.632276, 1.502237], -875.969672, [565.51527, 11.055414, 32.682198]),
    ],
)
def test_sleepstudy_as_lmer(method, bse, llf, covariance):
    fit = gaussian(SLOPES, pyome.example_data("sleepstudy")).fit(method=method)
    assert_allclose(fit.params[["Intercept", "Days"]], [251.405105, 10.467286], rtol=1e-7)
    assert_allclose(fit.bse[["Intercept", "Days"]], bse, rtol=1e-5)
    assert_allclose([fit.llf, fit.scale], [llf, 654.94104], rtol=1e-6)
    assert_allclose(fit.group_covariance.to_numpy()[np.triu_indices(2)], covariance, rtol=1e-4)
    assert list(fit.group_covariance) == list(fit.group_effects) == ["Intercept", "Days"]


def test_cbpp_as_glmer():
    formula, herds = "incidence ~ C(period) + (1 | herd)", pyome.example_data("cbpp")
    fit = pyome.GLM.from_formula(formula, herds, trials="size").fit()
    assert_allclose(fit.params[:4], [-1.399230, -0.991404, -1.127819, -1.579471], rtol=1e-4)
    assert_allclose(fit.group_covariance, [[0.419280]], rtol=1e-4)


def test_epil_under_an_ordering_as_glmer_with_two_periods_merged():
    model = pyome.GLM.from_formula(EPIL, pyome.example_data("epil"), "poisson")
    fit = model.fit(constraints="decreasing(period)")
    expected = [1.884043, 1.010494, -0.334508, -0.065549, -0.065549, -0.202988]
    assert_allclose(fit.params[:6], expected, rtol=1e-4)
    assert_allclose(fit.group_covariance, [[0.275058]], rtol=1e-4)


def test_soup_as_clmm():
    soup = pyome.example_data("soup")
    fit = pyome.Ordinal.from_formula("sureness ~ product + (1 | person)", soup).fit()
    expected = [1.206196, -1.478745, -0.455669, -0.118110, 0.146936, 0.852340]
    assert_allclose(fit.params[:6], expected, atol=1e-4)
    assert_allclose(fit.llf, -2673.135060, rtol=1e-8)
    assert_allclose(fit.group_covariance, [[0.323995]], rtol=1e-3)


# Definitions


def test_the_gaussian_likelihood_and_modes_with_weights_and_an_offset():
    data = grouped().iloc[3:].assign(w=lambda d: 1 + d.index % 3, o=lambda d: d.index / 20)
    fit = gaussian("y ~ x + (1 + x | g)", data, weights="w", offset="o").fit()
    total, covariance = 0.0, fit.group_covariance.to_numpy()
    for g, rows in data.groupby("g"):
        Z = np.column_stack([np.ones(len(rows)), rows.x])
        V = Z @ covariance @ Z.T + np.diag(fit.scale / rows.w)
        residuals = (rows.y - rows.o - Z @ fit.params[:2]).to_numpy()
        total += stats.multivariate_normal(cov=V).logpdf(residuals)
        modes = covariance @ Z.T @ np.linalg.solve(V, residuals)
        assert_allclose(fit.group_effects.loc[g], modes, atol=1e-8)
        assert_allclose(fit.resid_response[rows.index], residuals - Z @ modes, atol=1e-8)
    assert fit.llf == pytest.approx(total, rel=1e-10)


def integrated(data, theta, axis):
    """The log-likelihood of the binary response, by the rectangle rule on a fine grid."""
    L = np.array([[theta[2], 0], theta[3:]]) if len(theta) > 3 else theta[None, 2:]
    u = np.stack(np.meshgrid(*[axis] * len(L)), axis=-1).reshape(-1, len(L))
    log_weights = (stats.norm.logpdf(u) + np.log(axis[1] - axis[0])).sum(axis=1)
    X = np.column_stack([np.ones(len(data)), data.x])
    eta = (X @ theta[:2])[:, None] + X[:, : len(L)] @ L @ u.T
    terms = -np.logaddexp(0, np.where(data.b.to_numpy()[:, None] == 1, -eta, eta))
    return logsumexp(pd.DataFrame(terms).groupby(data.g).sum() + log_weights, axis=1).sum()


@pytest.mark.parametrize(
    ("effects", "data", "points"),
    [("1", grouped(1, 30, 4, deviation=5.0), 1601), ("1 + x", grouped(2, 12, 10, slopes=1.5), 101)],
    ids=["a variance that needs many nodes", "random slopes"],
)
def test_quadrature_finds_the_maximum_of_the_exact_integral(effects, data, points):
    fit = pyome.GLM.from_formula(f"b ~ x + ({effects} | g)", data).fit()
    theta, axis = fit.params.to_numpy(), np.linspace(-8, 8, points)
    here = integrated(data, theta, axis)
    assert fit.llf == pytest.approx(here, abs=1e-6)
    assert (fit.bse > 0).all()
    for step in 1e-3 * np.linalg.cholesky(fit.cov_params()).T:
        ahead, behind = (integrated(data, theta + sign * step, axis) for sign in (1, -1))
        assert abs(ahead - behind) / 2e-3 < 1e-5
        assert (2 * here - ahead - behind) / 1e-6 == pytest.approx(1, abs=1e-3)


def test_the_unit_and_origin_of_a_slope_do_not_matter():
    sleep = pyome.example_data("sleepstudy")
    plain = gaussian(SLOPES, sleep).fit()
    moved = gaussian(SLOPES, sleep.assign(Days=1e3 * (sleep.Days + 2000))).fit()
    assert moved.llf == pytest.approx(plain.llf, abs=1e-7)
    assert_allclose(moved.fittedvalues, plain.fittedvalues, rtol=1e-7)
    assert moved.pvalues["Days"] == pytest.approx(plain.pvalues["Days"], rel=1e-5)


def test_a_subsample_of_groups_only_gives_the_start():
    data = grouped(groups=1000, size=10)
    one, other = (
        pyome.GLM.from_formula("b ~ x + (1 | g)", rows) for rows in (data, data.assign(g=-data.g))
    )
    assert one._likelihood.surrogate().nobs == 2000
    assert_allclose(one.fit().params, other.fit().params, atol=1e-8)


# The boundary


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial"])
def test_a_variance_of_zero_is_the_fit_without_groups(family):
    data = {"g": np.repeat(range(6), 4), "y": np.tile([1, 2, 4, 9], 6)}
    fit, plain = (pyome.GLM.from_formula(f, data, family).fit() for f in ("y ~ (1 | g)", "y ~ 1"))
    assert fit.group_covariance.iloc[0, 0] == 0 and not fit.group_effects.to_numpy().any()
    assert_allclose(fit.params[plain.params.index], plain.params, rtol=1e-7)
    assert fit.llf == pytest.approx(plain.llf)
    text = " ".join(str(fit.summary()).split())
    assert "valid fit on the boundary" in text and "The variance of Intercept is 0." in text
    assert fit.conf_int().attrs["method"] == "wald"
    limits = fit.conf_int().loc["sd(g)"]
    assert limits.lower == 0 < limits.upper < np.inf
    assert_allclose(limits, fit.conf_int(method="profile").loc["sd(g)"])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_correlation_of_one(sign):
    g, x = np.repeat(range(6), 4), np.tile([0.0, 1, 2, 3], 6)
    y = g * (4 + sign * x) + np.tile([1, -1, -1, 1], 6)
    fit = gaussian("y ~ x + (1 + x | g)", {"g": g, "x": x, "y": y}).fit(method="reml")
    (a, b), (_, c) = fit.group_covariance.to_numpy()
    assert b / np.sqrt(a * c) == pytest.approx(sign, abs=1e-12)
    assert "Their correlation is 1 or -1." in " ".join(str(fit.summary()).split())


def test_a_variance_of_zero_is_left_where_it_is_no_maximum():
    """The score is 0 there, so a refit or a solver from a far start could stop on it."""
    soup = pyome.example_data("soup").query("person < 20")
    model = pyome.Ordinal.from_formula("sureness ~ product + (1 | person)", soup)
    fit = model.fit()
    assert_allclose(model.fit(start="uniform").params, fit.params, atol=1e-7)
    at_zero = model.fit(constraints="sd(person) == 0")
    assert at_zero.llf < fit.llf - 0.1
    again = fit._refits.maximum(start=at_zero._estimate.point)
    assert_allclose(again.point, fit._estimate.point, atol=1e-6)


def test_separated_data_get_the_penalized_fit():
    data = grouped().assign(z=lambda d: 1 * (d.index % 5 == 0), b=lambda d: d.b | d.z)
    with pytest.warns(pyome.SeparationWarning, match="z"):
        fit = pyome.GLM.from_formula("b ~ z + (1 | g)", data).fit()
    assert fit.method == "penalized" and np.isfinite(fit.params).all()


# Formulas and refusals


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ (1|g)", ["Intercept"]),
        ("y ~ (1 | g) - 1 + x", ["x"]),
        ("y ~ . + (1 | `g`)", ["Intercept", "x"]),
        ("y ~ x + (0 + x | g) + I((x > 1) | (x < 0))", ["Intercept", "x"]),
    ],
)
def test_where_the_term_may_stand(formula, names):
    found = gaussian(formula, grouped()[["y", "x", "g"]]).names
    assert [name for name in found if "I(" not in name] == [*names, "sd(Residual)", "sd(g)"]


def test_rows_that_lack_a_group_or_a_slope_are_dropped():
    data = grouped().assign(g=lambda d: d.g.map("s{}".format).mask(d.index == 0))
    data.loc[7, "x"] = np.nan
    fit, complete = (gaussian("y ~ (1 + x | g)", rows).fit() for rows in (data, data.dropna()))
    assert_allclose(fit.params, complete.params)
    assert "Rows dropped for missing values: 2." in str(fit.summary())


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x + (1 | g) + (1 | h)", "gaussian", "two grouping factors, nested or crossed"),
        ("y ~ x + (1 | g/h)", "gaussian", "nested as in a/b or crossed, are not offered"),
        ("y ~ x + (1 + x || g)", "gaussian", r"with \|\|, are not offered"),
        ("y ~ x | g", "gaussian", "has its own brackets"),
        ("y ~ x * (1 | g)", "gaussian", "added with"),
        ("y ~ x + (0 | g)", "gaussian", "There must be one"),
        ("y ~ x + (1 | gg)", "gaussian", "no column 'gg'"),
        ("y ~ x + (1 | one)", "gaussian", "only the level"),
        ("y ~ x + (1 | row)", "gaussian", "not identified"),
        ("b ~ x + (1 | row)", "binomial", "not identified"),
        ("y ~ C(g) + (1 | g)", "gaussian", "not identified"),
        ("b ~ C(g) + (1 | g)", "binomial", "not identified"),
        ("y ~ x + (1 + odd | g)", "gaussian", "not identified"),
        ("y ~ x + (1 + one | g)", "gaussian", "collinear"),
        ("eta ~ x + (1 | g)", "gaussian", "residual variance is 0"),
        ("odd ~ x + (1 | g)", "binomial", "never varies within"),
        ("b ~ x + (x + y | g)", "binomial", "Only a Gaussian model takes more than 2"),
        ("b ~ x + (1 | g)", "quasibinomial", "not offered for the quasibinomial family"),
    ],
)
def test_refusals(formula, family, message):
    data = grouped().assign(h=lambda d: d.index % 3, one=1, row=np.arange(48))
    with pytest.raises(pyome.PyomeError, match=message):
        pyome.GLM.from_formula(formula, data.assign(odd=data.g % 2), family)


def test_an_infinite_variance_is_named():
    """Each group has its own threshold in x, which gives its responses exactly."""
    data = grouped(size=12).assign(b=lambda d: 1 * (d.x > (d.g - 3.5) / 3))
    with pytest.raises(pyome.DataError, match="variance between the levels of g is infinite"):
        pyome.GLM.from_formula("b ~ x + (1 | g)", data).fit()


def test_what_needs_independent_rows_or_groups_says_so():
    data = grouped()
    model, plain = gaussian("y ~ x + (1 | g)", data), gaussian("y ~ x", data)
    for call, message in [
        (lambda: model.fit(cov_type="HC1"), "not offered with random effects"),
        (lambda: model.fit(method="penalized", penalty="auto"), "not offered with random effects"),
        (lambda: model.fit().t_test("sd(g) == 0"), "variance parameter is not valid"),
        (lambda: plain.fit(method="reml"), "Gaussian models with random effects"),
        (lambda: plain.fit().group_effects, "for a model with random effects"),
        (lambda: plain.fit().predict(groups="average"), "for a model with random effects"),
        (lambda: pyome.Multinomial.from_formula("b ~ (1 | g)", data), "takes no random effects"),
    ]:
        with pytest.raises(pyome.PyomeError, match=message):
            call()
