"""Robust errors with a group that has no events, with few clusters, and with sampling weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pyome

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODELS = {
    "binomial": lambda data, **more: pyome.GLM.from_formula("y ~ x", data, **more),
    "poisson": lambda data, **more: pyome.GLM.from_formula("y ~ x", data, "poisson", **more),
    "quasi": lambda data, **more: pyome.GLM.from_formula("y ~ x", data, "quasipoisson", **more),
    "negbin": lambda data, **more: pyome.GLM.from_formula("y ~ x", data, "negbin", **more),
    "ordinal": lambda data, **more: pyome.Ordinal.from_formula("y ~ x", data, **more),
    "multinomial": lambda data, **more: pyome.Multinomial.from_formula("y ~ x", data, **more),
    "cox": lambda data, **more: pyome.Cox.from_formula("time ~ x", data, "y", **more),
}
each_model = pytest.mark.parametrize("name", MODELS)


def robust(kind):
    return {"cov_type": kind, "cov_kwds": {"groups": "c"} if kind == "cluster" else None}


def slope(model):
    return next(name for name in model.names if name.endswith("x"))


def with_an_empty_group():
    """6 events in 60 rows against none in 10. Fisher's one-sided p-value is 0.38."""
    data = pd.DataFrame({"x": [0] * 60 + [1] * 10, "y": ([1] + [0] * 9) * 6 + [0] * 10})
    return data.assign(c=data.index // 5, time=data.index * 37 % 71 + 1)


def eight_clusters():
    random, c = np.random.default_rng(1), np.repeat(np.arange(8), 12)
    latent = random.normal(size=8)[c] + random.logistic(size=96)
    data = pd.DataFrame({"c": c, "x": c % 2, "y": 1 * (latent > 0), "z": latent})
    return data.assign(time=random.exponential(size=96), w=random.lognormal(size=96))


@each_model
@pytest.mark.parametrize("kind", ["HC0", "HC3", "cluster"])
def test_an_empty_group_is_no_stronger_evidence_with_robust_errors(name, kind):
    model = MODELS[name](with_an_empty_group())
    x = slope(model)
    plain, fit = (model.fit(constraints=f"{x} <= 0", **robust(k)) for k in ("nonrobust", kind))
    assert fit.test_constraints().type_a.pvalue >= plain.test_constraints().type_a.pvalue
    assert fit.bse[x] > 0.98 * plain.bse[x]
    assert min(fit.pvalues[x], fit.t_test(x).pvalue.iloc[0], fit.wald_test(x).pvalue) > 0.05
    assert "no events" in " ".join(fit.summary().notes)


@pytest.mark.parametrize("name", ["binomial", "poisson", "multinomial", "cox"])
def test_an_empty_group_under_firths_method(name):
    model = MODELS[name](with_an_empty_group())
    x = slope(model)
    fit = model.fit(constraints=f"{x} <= 0", method="firth", cov_type="HC0")
    assert fit.bse[x] == pytest.approx(model.fit(method="firth").bse[x], rel=0.01)
    assert fit.test_constraints().type_a.pvalue > 0.2


def test_an_empty_group_in_a_custom_model():
    sympy = pytest.importorskip("sympy")
    y, x, a, b = sympy.symbols("y x a b")
    density = y * (a + b * x) - sympy.log(1 + sympy.exp(a + b * x))
    model = pyome.Custom(density, {a: (None, None), b: (None, None)}, with_an_empty_group())
    plain, fit = (
        model.fit((-10, 10), method="penalized", cov_type=kind) for kind in ("nonrobust", "HC0")
    )
    assert fit.bse["b"] == pytest.approx(plain.bse["b"], rel=0.02)


def test_an_empty_group_takes_the_design_effect_of_the_others_and_leaves_them_alone():
    """Each row five times in one cluster gives the information of the single rows."""
    data = with_an_empty_group()
    copies = data.loc[data.index.repeat(5)].assign(c=lambda d: d.index)
    plain, fit = (
        pyome.GLM.from_formula("y ~ x", copies).fit(method="firth", **robust(kind))
        for kind in ("nonrobust", "cluster")
    )
    assert_allclose(fit.bse / plain.bse, np.sqrt(5), rtol=0.01)
    control = pyome.GLM.from_formula("y ~ 1", copies[copies.x == 0])
    alone = control.fit(method="firth", **robust("cluster")).bse["Intercept"]
    assert fit.bse["Intercept"] == pytest.approx(alone, rel=0.005)


def test_heavy_weights_do_not_make_an_empty_group_larger():
    data = with_an_empty_group().assign(w=lambda d: 1 + 49 * d.x)
    model = MODELS["binomial"](data, weights="w")
    assert model.fit(constraints="x <= 0", cov_type="HC0").test_constraints().type_a.pvalue > 0.05


@each_model
def test_eight_clusters_have_seven_degrees_of_freedom(name):
    model = MODELS[name](eight_clusters())
    fit, x = model.fit(**robust("cluster")), slope(model)
    half, p = stats.t.ppf(0.975, 7) * fit.bse[x], 2 * stats.t.sf(abs(fit.tvalues[x]), 7)
    assert_allclose(fit.conf_int().loc[x], fit.params[x] + np.array([-half, half]))
    assert_allclose([fit.pvalues[x], fit.t_test(x).pvalue.iloc[0], fit.wald_test(x).pvalue], p)
    assert fit.use_t and fit.wald_test(x).df_denom == 7
    assert "7 degrees of freedom" in " ".join(fit.summary().notes)
    assert_allclose([fit.aic, fit.bic], [model.fit().aic, model.fit().bic])


def test_cluster_intervals_are_those_of_statsmodels():
    data = eight_clusters()
    fit = pyome.GLM.from_formula("z ~ x + w", data, "gaussian").fit(**robust("cluster"))
    peer = smf.ols("z ~ x + w", data).fit("pinv", "cluster", {"groups": data.c}, use_t=True)
    assert_allclose(fit.conf_int(), peer.conf_int())
    band, half = fit.predict(interval=True), stats.t.ppf(0.975, 7) * peer.get_prediction().se_mean
    assert_allclose(band["upper"] - band["mean"], half)
    with pytest.warns(pyome.DataWarning, match="2 hypotheses with only 8 clusters"):
        assert fit.wald_test("x, w").pvalue == pytest.approx(float(peer.f_test("x, w").pvalue))


@each_model
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster"])
def test_the_scale_of_sampling_weights_changes_no_robust_error(name, kind):
    data, results = eight_clusters(), []
    for total in (1e-7, 1e6):
        model = MODELS[name](data.assign(w=total * data.w / data.w.sum()), weights="w")
        fit = model.fit(constraints=f"{slope(model)} >= -5", **robust(kind))
        results.append([*fit.bse, fit.test_constraints().type_a.pvalue])
    assert_allclose(*results, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("name", ["ordinal", "multinomial"])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "cluster"])
def test_two_levels_have_the_robust_errors_of_a_weighted_logistic_regression(name, kind):
    ours, logistic = (MODELS[n](eight_clusters(), weights="w") for n in (name, "binomial"))
    want = logistic.fit(**robust(kind)).bse["x"]
    assert ours.fit(**robust(kind)).bse[slope(ours)] == pytest.approx(want)


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"quasi"}))
def test_fractional_weights_are_not_silently_counts(name):
    with pytest.warns(pyome.DataWarning, match="not whole numbers"):
        MODELS[name](eight_clusters(), weights="w").fit()


@pytest.mark.filterwarnings("error")
def test_weights_that_need_no_warning():
    data = eight_clusters()
    MODELS["ordinal"](data, weights="w").fit(cov_type="HC1")
    MODELS["ordinal"](data.assign(w=np.ceil(data.w)), weights="w").fit()
    rates = MODELS["poisson"](data.assign(y=data.y / data.w), weights="w").fit()
    assert_allclose(rates.bse, MODELS["poisson"](data, exposure="w").fit().bse)


def test_firths_estimate_warns_of_the_scale_of_the_weights():
    with pytest.warns(pyome.DataWarning, match="divide them by that mean"):
        MODELS["binomial"](eight_clusters(), weights=0.01).fit(method="firth", cov_type="HC0")


def test_fractional_weights_cannot_be_bootstrapped():
    fit = MODELS["ordinal"](eight_clusters(), weights="w").fit(constraints="x >= 0")
    with pytest.raises(pyome.ArgumentError, match="whole numbers"):
        fit.test_constraints(bootstrap=19)


@pytest.mark.parametrize("name", ["binomial", "ordinal", "cox"])
def test_robust_limits_of_an_empty_group_are_no_shorter_than_the_models(name):
    model = MODELS[name](with_an_empty_group())
    for constraints in (None, "x >= 0"):
        plain, fit = (model.fit(constraints=constraints, cov_type=k) for k in ("nonrobust", "HC0"))
        for limits in (
            lambda fit: fit.conf_int().loc[["x"]],
            lambda fit: fit.effects("x", at=[1]),
            lambda fit: fit.predict({"x": [1]}, interval=True),
        ):
            ours, theirs = (np.ravel(t["upper"] - t["lower"]) for t in map(limits, (fit, plain)))
            assert (ours >= 0.95 * theirs).all()
        assert not fit.to_frame().p_value["x"] < 0.05


def test_a_robust_ratio_to_an_empty_group_has_no_upper_limit():
    model = MODELS["binomial"](with_an_empty_group().assign(x=lambda d: 1 - d.x))
    ratios = model.fit(constraints="x >= 0", **robust("cluster")).ratios(method="constrained")
    assert ratios.upper["x"] == np.inf
