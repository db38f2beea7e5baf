"""Estimates from elsewhere, against closed forms and the models that they came from."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pyome

YARN = pyome.example_data("warpbreaks")
PAIR = pd.Series({"a": 1.0, "b": 0.4})


def labelled(matrix, names="ab"):
    return pd.DataFrame(matrix, list(names), list(names))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_ordering_is_the_weighted_isotonic_regression(unit):
    values, variances = np.array([1.0, 3.0, 2.0, 2.2, 5.0]), np.array([1, 2, 0.5, 3, 1])
    params = pd.Series(unit * values, [f"dose[{level}]" for level in (0, 5, 10, 20, 40)])
    fit = pyome.Estimates(params, np.diag(unit**2 * variances)).fit(constraints="increasing(dose)")
    expected = optimize.isotonic_regression(values, weights=1 / variances).x
    assert_allclose(fit.params / unit, expected)
    assert fit.llf == pytest.approx(-np.sum((values - expected) ** 2 / variances) / 2)


@pytest.mark.parametrize("df", [None, 7, 4.5])
def test_one_inequality_is_a_one_sided_z_or_t_test(df):
    model = pyome.Estimates(PAIR, [[0.3, 0.1], [0.1, 0.2]], df)
    reference, ratio = stats.norm() if df is None else stats.t(df), 0.6 / np.sqrt(0.3)
    agreeing, opposed = (model.fit(constraints=text) for text in ("a >= b", "a <= b"))
    assert agreeing.test_constraints().type_a.pvalue == pytest.approx(reference.sf(ratio))
    assert opposed.test_constraints().type_b.pvalue == pytest.approx(reference.sf(ratio))
    limits = 1 + np.sqrt(0.3) * reference.ppf([0.025, 0.975])
    for method in ("wald", "profile", "constrained"):
        assert_allclose(model.fit().conf_int(method=method).loc["a"], limits, rtol=1e-5)
    nested = model.fit().compare_lr_test(model.fit(constraints="a == b"))
    assert nested.pvalue == pytest.approx(2 * reference.sf(ratio))


def test_hypotheses_are_ranked_by_the_gorica():
    table = pyome.Estimates(PAIR, np.eye(2) / 10).compare_constraints({"up": "a <= b"})
    assert_allclose(table.loc["up", ["llf", "penalty"]], [-0.36 / 0.2 / 2, 1.5])
    assert_allclose(table.loc["unconstrained", ["llf", "penalty"]], [0, 2], atol=1e-12)


def test_least_squares_gives_the_fit_and_tests_of_the_gaussian_model():
    result = smf.ols("breaks ~ wool + C(tension)", YARN).fit()
    model = pyome.Estimates.from_result(result)
    assert_allclose(model.fit().conf_int(), result.conf_int())
    assert_allclose(model.fit().pvalues, result.pvalues)
    whole = pyome.GLM.from_formula("breaks ~ wool + C(tension)", YARN, "gaussian")
    shape = "increasing(tension, order=[M, L, H])"
    ours, theirs = model.fit(constraints=shape), whole.fit(constraints=shape)
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert ours.test_constraints().type_b.pvalue == pytest.approx(
        theirs.test_constraints().type_b.pvalue
    )


def statsmodels_results():
    data = YARN.assign(loom=np.arange(54) % 9, high=1 * (YARN["breaks"] > 25))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data["loom"]}, "use_t": True}
    X = sm.add_constant(data[["loom"]].to_numpy())
    return {
        "gee": lambda: smf.gee(
            "breaks ~ tension", "loom", data, family=sm.families.Poisson()
        ).fit(),
        "cluster": lambda: smf.ols("breaks ~ tension", data).fit(**clustered),
        "arrays": lambda: sm.Logit(data["high"].to_numpy(), X).fit(disp=0),
        "multinomial": lambda: sm.MNLogit(data["breaks"] % 3, data[["loom", "high"]]).fit(disp=0),
        "hazards": lambda: smf.phreg("breaks ~ tension", data).fit(),
        "mixed": lambda: smf.mixedlm("breaks ~ wool", data, groups="tension").fit(),
    }


@pytest.mark.parametrize("kind", statsmodels_results())
def test_results_of_statsmodels(kind):
    result = statsmodels_results()[kind]()
    fit = pyome.Estimates.from_result(result).fit()
    size = 2 if kind == "mixed" else None
    assert_allclose(fit.params, np.ravel(result.params, order="F")[:size], atol=1e-9)
    assert_allclose(fit.pvalues, np.ravel(result.pvalues, order="F")[:size], rtol=1e-6)


def test_results_of_lifelines():
    lifelines = pytest.importorskip("lifelines")
    lung = pyome.example_data("lung")[["time", "dead", "age", "ecog"]].dropna().astype(int)
    for fitter in (lifelines.WeibullAFTFitter(), lifelines.CoxPHFitter()):
        result = fitter.fit(lung, "time", "dead", formula="age + C(ecog)")
        model = pyome.Estimates.from_result(result)
        assert_allclose(model.fit().pvalues, result.summary["p"], rtol=1e-6, atol=1e-12)
    fit = model.fit(constraints="decreasing(ecog)")
    assert_allclose(fit.params.filter(like="ecog"), 0, atol=1e-9)
    robust = lifelines.CoxPHFitter().fit(lung, "time", "dead", robust=True)
    with pytest.raises(pyome.DataError, match="keeps no robust covariance"):
        pyome.Estimates.from_result(robust)


def test_a_shape_needs_the_reference_level(tmp_path):
    params = {"dose[T.low]": -1.0, "dose[T.high]": 2.0}
    with pytest.raises(pyome.ConstraintError):
        pyome.Estimates(params, np.eye(2)).fit(constraints="increasing(dose)")
    model = pyome.Estimates(params, np.eye(2), 9, references={"dose": "none"})
    fit = model.fit(constraints="increasing(dose)")
    assert_allclose(fit.params, [0, 2], atol=1e-9)
    fit.save(tmp_path / "fit")
    assert pyome.load(tmp_path / "fit").to_json() == fit.to_json()


def test_a_covariance_is_matched_by_its_labels():
    assert_allclose(pyome.Estimates(PAIR, labelled(np.diag([4, 9]), "ba")).fit().bse, [3, 2])
    assert pyome.Estimates([1, 2], labelled(np.eye(2), "uv")).names == ("u", "v")


def test_the_bootstrap_agrees_with_the_t_distribution():
    fit = pyome.Estimates({"a": 2.0}, [[1.0]], df=3).fit(constraints="a >= 0")
    assert fit.test_constraints(bootstrap=399).type_a.pvalue == pytest.approx(
        stats.t.sf(2, 3), abs=0.03
    )


@pytest.mark.parametrize(
    ("params", "cov", "message"),
    [
        (PAIR, [[1, 0.5], [0.2, 1]], "not symmetric: it has 0.5 for a with b"),
        (PAIR, [[1, 2], [2, 1]], "not positive definite.*a negative variance"),
        (PAIR, [[1, 1], [1, 1]], "not positive definite.*no variance"),
        (PAIR, np.diag([1, 0]), "the variance of b is 0"),
        (PAIR, np.diag([1, np.nan]), "covariance of b is missing"),
        (PAIR, labelled(np.eye(2), "ac"), "labels of cov differ.*lack '?b"),
        (PAIR, [0.1, 0.2], "np.diag"),
        ({"a": np.nan}, [[1]], "estimate of a is missing"),
        ({"a": "big"}, [[1]], "only numbers"),
        ([], [], "one list of estimates"),
    ],
)
def test_bad_input_is_refused_with_its_cause(params, cov, message):
    with pytest.raises(pyome.DataError, match=message):
        pyome.Estimates(params, cov)


def test_bad_arguments_are_refused():
    with pytest.raises(pyome.ArgumentError, match="df must be a positive number"):
        pyome.Estimates(PAIR, np.eye(2), 0)
    with pytest.raises(pyome.ArgumentError, match="references names 'dose'"):
        pyome.Estimates(PAIR, np.eye(2), references={"dose": 0})
    with pytest.raises(pyome.ArgumentError, match="Fit the model first"):
        pyome.Estimates.from_result(smf.ols("breaks ~ wool", YARN))
