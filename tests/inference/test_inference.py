import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import endometrial, finney, load, regression, with_ones
from scipy import optimize, stats

import pyome

CUT = stats.chi2.ppf(0.95, 1)
DATA = load("endometrial")
X = with_ones(DATA.NV, DATA.PI, DATA.EH)


def highest(objective, j=None, level=None):
    """The largest value of a function of four coefficients, with one of them held."""
    place = (lambda t: t) if j is None else (lambda t: np.insert(t, j, level))
    start = np.zeros(4 if j is None else 3)
    return -optimize.minimize(lambda t: -objective(place(t)), start, tol=1e-12, jac="3-point").fun


def plain(theta):
    return -np.logaddexp(0, (1 - 2 * DATA.HG.to_numpy()) * (X @ theta)).sum()


def jeffreys(theta):
    weights = np.exp(-np.logaddexp(0, X @ theta) - np.logaddexp(0, -X @ theta))
    return plain(theta) + np.linalg.slogdet(X.T * weights @ X)[1] / 2


def test_firths_profile():
    ends = endometrial().fit(method="firth").conf_int(method="profile")
    for j, level in [(1, ends.iloc[1, 0]), (1, ends.iloc[1, 1]), (3, ends.iloc[3, 0])]:
        assert 2 * (highest(jeffreys) - highest(jeffreys, j, level)) == pytest.approx(CUT, abs=1e-5)


def test_an_end_that_does_not_exist_is_infinite_and_marked():
    with pytest.warns(pyome.SeparationWarning):
        fit = endometrial().fit()
    ends = fit.conf_int(method="profile")
    assert ends.loc["NV", "upper"] == np.inf
    assert ends.attrs["unbounded"] == [("NV", "upper")]
    for j in (1, 3):
        drop = highest(plain) - highest(plain, j, ends.iloc[j, 0])
        assert 2 * drop == pytest.approx(CUT, abs=1e-5)


@pytest.mark.parametrize(("seed", "rows", "slopes"), [(1, 20, 3), (58, 20, 2), (82, 40, 5)])
def test_the_finite_ends_under_complete_separation(seed, rows, slopes):
    """The likelihood is flat to within rounding error on the way to its supremum, which is 0."""
    random = np.random.default_rng(seed)
    columns = with_ones(*random.normal(size=(slopes, rows)))
    y = columns @ random.normal(size=slopes + 1) > 0
    with pytest.warns(pyome.SeparationWarning):
        ends = pyome.GLM(y, columns).fit().conf_int(method="profile").to_numpy()
    finite = np.argwhere(np.isfinite(ends))
    assert len(finite) and np.isinf(ends).any(axis=1).all()
    for j, side in finite:

        def deviance(others, j=j, level=ends[j, side]):
            return 2 * np.logaddexp(0, (1 - 2 * y) * (columns @ np.insert(others, j, level))).sum()

        least = optimize.minimize(deviance, np.zeros(slopes), tol=1e-12, jac="3-point").fun
        assert least == pytest.approx(CUT, abs=1e-5)


def test_a_constrained_profile_under_separation():
    with pytest.warns(pyome.SeparationWarning):
        ends = endometrial().fit(constraints="PI >= 0").conf_int(method="profile")
    assert ends.loc["PI", "lower"] == 0
    drop = highest(plain, 2, 0) - highest(plain, 2, ends.loc["PI", "upper"])
    assert 2 * drop == pytest.approx(CUT, abs=1e-5)


def test_a_profile_with_no_events_ends_at_the_end_of_the_range():
    with pytest.warns(pyome.SeparationWarning):
        ends = pyome.Binomial([0, 0, 0, 0]).fit().conf_int(method="profile")
    assert_allclose(ends.loc["prob"], [0, 1 - np.exp(-CUT / 8)])


def test_a_flat_tail_has_no_end():
    """The inverse Gaussian's likelihood stays high as the mean grows without bound."""
    fit = pyome.GLM([0.1, 1, 30], np.ones(3), "inverse_gaussian", "log").fit()
    assert fit.conf_int(method="profile").attrs["unbounded"] == [("x0", "upper")]


def test_a_gaussian_profile_is_the_t_interval():
    fit = regression("trees", "Volume ~ Girth + Height", family="gaussian").fit()
    trees = load("trees")
    peer = sm.OLS(trees.Volume, with_ones(trees.Girth, trees.Height)).fit().conf_int(0.1)
    assert_allclose(fit.conf_int(0.1), peer)
    assert_allclose(fit.conf_int(0.1, "profile"), peer, rtol=1e-7)


def test_a_profile_respects_ranges_and_constraints():
    low, high = pyome.Poisson([0, 0, 1]).fit().conf_int(method="profile").loc["rate"]
    for rate in (low, high):
        assert 2 * (np.log(1 / 3 / rate) - 1 + 3 * rate) == pytest.approx(CUT, rel=1e-7)
    ends = finney().fit(constraints="log(Rate) <= 6; Intercept == -3").conf_int(method="profile")
    assert ends.loc["Intercept"].tolist() == [-3, -3]
    assert ends.loc["log(Rate)", "upper"] == 6


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (finney().fit(method="penalized"), "exact and Firth"),
        (finney(link="probit").fit(method="firth"), "canonical link"),
        (finney().fit(cov_type="HC1"), "cannot follow"),
    ],
)
def test_profiles_that_do_not_apply(fit, message):
    with pytest.raises(pyome.ArgumentError, match=message):
        fit.conf_int(method="profile")


def test_a_strong_effect_has_a_p_value_above_zero():
    fit = pyome.GLM([400, 1500], with_ones([0, 1]), "poisson").fit()
    assert fit.pvalues["x1"] == pytest.approx(2 * stats.norm.sf(fit.tvalues["x1"]), rel=1e-9, abs=0)
    assert 0 < fit.pvalues["x1"] < 1e-100


def test_hc3_names_a_row_of_full_leverage():
    fit = pyome.GLM([1, 2, 4, 9], with_ones([0, 0, 0, 1]), "gaussian").fit(cov_type="HC3")
    with pytest.raises(pyome.DataError, match="row 3 alone"):
        fit.summary()


def test_ratios():
    fit = pyome.GLM([10, 20], with_ones([0, 1]), trials=[30, 30]).fit()
    half = stats.norm.ppf(0.975) * np.sqrt(2 / 10 + 2 / 20)
    want = {"odds_ratio": 4, "lower": 4 / np.exp(half), "upper": 4 * np.exp(half)}
    assert fit.ratios().loc["x1"].to_dict() == pytest.approx(want)
    with pytest.raises(pyome.ArgumentError, match="no ratio"):
        finney(link="probit").fit().ratios()


def test_prediction_keeps_the_index_and_names_what_is_new():
    fit = regression("warpbreaks", "breaks ~ wool", family="poisson").fit()
    new = pd.DataFrame({"wool": ["B", None, "A"]}, index=["p", "q", "r"])
    means = load("warpbreaks").groupby("wool").breaks.mean()
    table = fit.predict(new, interval=True)
    assert list(table.index) == ["p", "q", "r"] and table.loc["q"].isna().all()
    assert_allclose(table["mean"], [means.B, np.nan, means.A])
    assert_allclose(table.loc["r", ["lower", "upper"]], np.exp(fit.conf_int().loc["Intercept"]))
    with pytest.raises(pyome.DataError, match=r"wool.*'C'|'C'.*wool"):
        fit.predict({"wool": ["C"]})


def test_prediction_through_a_falling_link():
    fit = regression("trees", "Volume ~ Girth", family="gamma").fit()
    table = fit.predict(interval=True)
    assert ((table["lower"] < table["mean"]) & (table["mean"] < table["upper"])).all()
    with pytest.raises(pyome.DataError, match="too far from the data"):
        fit.predict({"Girth": [40]})


def test_a_pickled_fit_works_in_a_new_process(tmp_path):
    fit = regression("finney", "Y ~ center(Volume) + poly(Rate, 2)").fit(method="firth")
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    program = (
        "import pickle; fit = pickle.load(open('fit', 'rb'));"
        "print(fit.predict({'Volume': [3.7], 'Rate': [0.825]})[0]);"
        "print(fit.conf_int(method='profile').iloc[1, 0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    want = [fit.predict()[0], fit.conf_int(method="profile").iloc[1, 0]]
    assert_allclose([float(word) for word in printed.split()], want)


def test_json_is_strict():
    fit = finney().fit(method="penalized", constraints="Intercept == -2")
    record = json.loads(fit.to_json(), parse_constant=pytest.fail)
    assert record["params"] == fit.params.to_dict()
    assert record["pvalues"]["Intercept"] is record["multipliers"]["score"]["Intercept"] is None


def test_names_stay_text_in_the_summary():
    design = pd.DataFrame({"<script>x</script>": 1.0, "\x1b[2J": [1, 2, 3, 4]})
    summary = pyome.GLM([1, 0, 0, 1], design).fit().summary()
    assert "&lt;script&gt;" in summary._repr_html_() and "<script>" not in summary._repr_html_()
    assert "\x1b" not in str(summary)


def test_changing_a_result_does_not_change_the_fit():
    fit = finney().fit()
    params, before = fit.params, fit.to_json()
    params.iloc[0] = 99
    params.index.name = "term"
    assert fit.to_json() == before
    assert finney().fit().params.index.name is None
