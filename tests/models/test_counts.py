"""The negative binomial, quasi and Tweedie families against R, and what they refuse."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import load, reference, with_ones

import pyome
from pyome.families import NegativeBinomial, Tweedie

YARN, W = "breaks ~ wool + tension", np.tile([1, 2, 3], 18)
IN_R = {
    "estimated": (YARN, "warpbreaks", "negative_binomial", {}),
    "weighted": (YARN, "warpbreaks", NegativeBinomial(), {"weights": W}),
    "exposed": ("Claims ~ District", "insurance", "Negative Binomial", {"exposure": "Holders"}),
    "fixed": (YARN, "warpbreaks", NegativeBinomial(0.5), {}),
    "quasipoisson": (
        "I(breaks / 7) ~ wool + tension",
        "warpbreaks",
        "quasipoisson",
        {"link": "sqrt", "weights": W},
    ),
    "quasibinomial": ("I(ncases / n) ~ tobgp", "esoph", "quasi-binomial", {"link": "probit"}),
    "trials": ("ncases ~ tobgp", "esoph", "quasibinomial", {"trials": "n"}),
    "tweedie": (
        "I(Claims / Holders) ~ Group + Age",
        "insurance",
        Tweedie(1.3),
        {"weights": "Holders"},
    ),
    "steep": (YARN, "warpbreaks", Tweedie(2.6), {}),
}
QUASI = ["quasipoisson", "quasibinomial", Tweedie(1.5)]
GROUPS = with_ones(np.repeat([0, 1], 4))


def model(name):
    formula, table, family, arguments = IN_R[name]
    return pyome.GLM.from_formula(formula, load(table), family, **arguments)


@pytest.mark.parametrize("name", IN_R)
def test_against_r(name):
    fit, expected = model(name).fit(), reference("counts_in_r")[name]
    for key in ("params", "deviance", "df_resid", "scale"):
        assert_allclose(getattr(fit, key), expected[key], rtol=1e-6, err_msg=key)
    assert_allclose(fit.llf, expected.get("llf", np.nan), rtol=1e-10)
    count = len(expected["hc3"])
    assert_allclose(fit.bse[:count], expected["bse"][:count], rtol=1e-6)
    # MASS takes the error of θ from the step before its last.
    assert_allclose(fit.bse[count:], expected["bse"][count:], rtol=1e-4)
    assert_allclose(model(name).fit(cov_type="HC3").bse[:count], expected["hc3"], rtol=1e-6)
    assert_allclose(fit.residuals("pearson")[:6], expected["pearson"], rtol=1e-6)
    assert_allclose(fit.residuals("deviance")[:6], expected["residuals"], rtol=1e-6)
    assert pickle.loads(pickle.dumps(fit)).to_json() == fit.to_json()


@pytest.mark.parametrize("family", QUASI, ids=str)
def test_a_quasi_fit_shows_no_likelihood(family):
    y = np.array([0, 0.2, 0.3, 0.7, 0.1, 0.8, 0.9, 1])
    fit = pyome.GLM(y, GROUPS, family).fit(constraints="x1 >= 0")
    record = json.loads(fit.to_json())
    assert [record[key] for key in ("llf", "aic", "bic")] == [None] * 3
    assert "Log-likelihood" not in str(fit.summary())
    assert "nan" not in f"{fit.summary()} {fit.explain()}".split()
    assert fit.test_constraints().title == "Quasi-likelihood-ratio tests"


@pytest.mark.parametrize("family", ["quasipoisson", Tweedie(1.5)], ids=str)
def test_inference_does_not_depend_on_the_unit(family):
    y = np.array([0, 2.5, 3, 7, 1, 8, 9.5, 12])
    plain, tiny = (
        pyome.GLM(y * unit, GROUPS, family).fit(constraints="x1 >= 0") for unit in (1, 1e-9)
    )
    assert_allclose(tiny.bse, plain.bse, rtol=1e-7)
    assert_allclose(*(fit.test_constraints().type_a.pvalue for fit in (tiny, plain)), rtol=1e-7)
    assert_allclose(*(fit.conf_int(method="profile").loc["x1"] for fit in (tiny, plain)), rtol=1e-5)


def test_profiles_under_separation_do_not_depend_on_the_unit():
    y = np.array([1, 3, 2, 7, 0, 0, 0, 0])
    with pytest.warns(pyome.SeparationWarning):
        fits = [pyome.GLM(y * unit, GROUPS, "quasipoisson").fit() for unit in (1, 1e-6)]
    plain, tiny = (fit.conf_int(method="profile") for fit in fits)
    assert plain.loc["x1", "lower"] == -np.inf
    assert_allclose(tiny.loc["x0"] - np.log(1e-6), plain.loc["x0"], rtol=1e-5)


@pytest.mark.parametrize(("power", "family"), [(1, "quasipoisson"), (2, "gamma")])
def test_tweedie_is_continuous_in_its_power(power, family):
    known = pyome.GLM.from_formula(YARN, load("warpbreaks"), family, "log").fit()
    for near in (power, power + 1e-11):
        fit = pyome.GLM.from_formula(YARN, load("warpbreaks"), Tweedie(near)).fit()
        assert_allclose([*fit.bse, fit.deviance], [*known.bse, known.deviance], rtol=1e-8)


@pytest.mark.parametrize("family", [*QUASI, "negative_binomial", NegativeBinomial(1)], ids=str)
@pytest.mark.parametrize("y", [[1, 0, 1, 1, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0, 0, 0], [0] * 8])
def test_separation_is_named(family, y):
    glm = pyome.GLM(y, GROUPS, family)
    diverging = glm.separation().diverging
    assert "alpha" not in diverging
    assert ("x1" if any(y) else "x0") in diverging
    with pytest.raises(pyome.SeparationError):
        glm.fit(method="exact")
    with pytest.warns(pyome.SeparationWarning):
        fit = glm.fit()
    assert fit.method == "penalized"
    assert (fit.predict()[4:] < 0.2).all()


@pytest.mark.parametrize(
    ("family", "bad", "message"),
    [
        ("negative_binomial", 0.5, "whole number"),
        ("negative_binomial", -1, "cannot be negative"),
        ("quasipoisson", -0.5, "cannot be negative"),
        ("quasibinomial", 40, "share from 0 to 1"),
        (Tweedie(1.5), -1, "cannot be negative"),
        (Tweedie(2), 0, "power below 2"),
    ],
)
def test_a_bad_response_is_named(family, bad, message):
    with pytest.raises(pyome.DataError, match=message):
        pyome.GLM([1, 1, bad], np.ones((3, 1)), family)


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, "1.5", True])
@pytest.mark.parametrize("family", [NegativeBinomial, Tweedie])
def test_a_bad_constant_is_refused(family, bad):
    with pytest.raises(pyome.ArgumentError, match="finite number"):
        family(bad)


def test_a_family_that_lacks_something_says_what():
    with pytest.raises(pyome.ArgumentError, match=r"Tweedie\(1.5\)"):
        pyome.GLM([1, 2], [1, 1], "tweedie")
    with pytest.raises(pyome.ArgumentError, match="has the log link"):
        pyome.GLM([1, 2], [1, 1], Tweedie(1.5), "identity")


def test_a_plain_import_reaches_the_families():
    code = "import pyome; print(dir(pyome.families))"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert shown.stdout.strip() == "['NegativeBinomial', 'Tweedie']"


@pytest.mark.parametrize(
    ("family", "variance"), [(NegativeBinomial(0.5), 7.5), (Tweedie(1.5), 2 * 3**1.5)]
)
def test_draws_have_the_stated_moments(family, variance):
    likelihood = pyome.GLM(np.ones(100_000), np.ones(100_000), family)._likelihood
    point = likelihood.basis.to_working(np.log([3.0]))
    y = likelihood.drawn(point, 2.0, np.random.default_rng(0)).data.y
    assert_allclose([y.mean(), y.var()], [3, variance], rtol=0.03)
