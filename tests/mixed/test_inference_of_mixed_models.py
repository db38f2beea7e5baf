"""Tests, intervals and predictions of mixed models, against the analysis of variance."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import pyome
from pyome.cli.main import main

FORMULA = "y ~ C(arm) + C(dose) + (1 | g)"


@pytest.fixture(scope="module")
def split_plot():
    """Ten groups in three arms, each with two rows at each of three doses."""
    random, g = np.random.default_rng(3), np.repeat(np.arange(10), 6)
    data = pd.DataFrame({"g": g, "arm": g % 3, "dose": np.arange(60) % 3})
    return data.assign(y=2 * random.normal(size=10)[g] + random.normal(size=60) + data.arm / 2)


@pytest.fixture(scope="module")
def herds():
    formula = "incidence ~ C(period) + (1 | herd)"
    return pyome.GLM.from_formula(formula, pyome.example_data("cbpp"), trials="size").fit()


def gaussian(formula, data):
    return pyome.GLM.from_formula(formula, data, "gaussian")


def of_group_means(data):
    """The exact analysis of what varies between the groups."""
    return gaussian("y ~ C(arm)", data.groupby("g").mean().astype({"arm": int}))


@pytest.mark.parametrize("method", ["exact", "reml"])
def test_a_balanced_design_gets_the_exact_t_and_f(split_plot, method):
    fit = gaussian(FORMULA, split_plot).fit(method=method)
    within = gaussian("y ~ C(g) + C(dose)", split_plot).fit()
    for factor, exact in [("arm", of_group_means(split_plot).fit()), ("dose", within)]:
        names, both = [f"C({factor})[T.{k}]" for k in (1, 2)], f"{factor}[1] == {factor}[2] == 0"
        assert_allclose(fit.pvalues[names], exact.pvalues[names], rtol=1e-6)
        for kind in ("wald", "profile"):
            assert_allclose(
                fit.conf_int(method=kind).loc[names], exact.conf_int().loc[names], rtol=1e-5
            )
        profiled = fit.to_frame(interval="profile")["p_value"]
        assert_allclose(profiled[names], exact.pvalues[names], rtol=1e-5)
        assert fit.wald_test(both).pvalue == pytest.approx(exact.wald_test(both).pvalue, rel=1e-6)
        test = pickle.loads(pickle.dumps(fit.t_test(both)))
        assert_allclose(test.summary_frame(), exact.t_test(both).summary_frame(), rtol=1e-6)
        smaller = gaussian(FORMULA.replace(f"C({factor}) + ", ""), split_plot).fit(method=method)
        ratio = fit.compare_lr_test(smaller)
        assert fit.test_terms()["p_value"][f"C({factor})"] == pytest.approx(ratio.pvalue, rel=1e-6)
        assert ratio.pvalue == pytest.approx(exact.wald_test(both).pvalue, rel=1e-6)
    assert fit.conf_int().iloc[-2:].isna().all(axis=None) and fit.pvalues[-2:].isna().all()


@pytest.mark.parametrize("method", ["exact", "reml"])
@pytest.mark.parametrize("shape", ["increasing(arm)", "decreasing(arm)"])
def test_an_ordering_between_groups_gets_the_exact_tests(split_plot, method, shape):
    fit = gaussian(FORMULA, split_plot).fit(method=method, constraints=shape)
    exact = of_group_means(split_plot).fit(constraints=shape)
    for kind in ("type_a", "type_b"):
        ours, theirs = (getattr(each.test_constraints(), kind).pvalue for each in (fit, exact))
        assert ours == pytest.approx(theirs, rel=1e-6)
    names = ["C(arm)[T.1]", "C(arm)[T.2]"]
    assert_allclose(fit.conf_int().loc[names], exact.conf_int().loc[names], atol=1e-6)
    assert_allclose(fit.pvalues[names], exact.pvalues[names], rtol=1e-6)
    assert_allclose(fit.effects("arm"), exact.effects("arm"), atol=1e-6)


def test_levels_between_groups_get_dunnetts_exact_test(split_plot):
    fits = gaussian(FORMULA, split_plot).fit(), of_group_means(split_plot).fit()
    assert_allclose(*(fit.compare_levels("arm", control=0) for fit in fits), atol=1e-3)


def test_a_random_slope_gets_the_t_test_of_the_subjects_own_slopes():
    sleep = pyome.example_data("sleepstudy")
    slopes = [np.polyfit(rows.Days, rows.Reaction, 1)[0] for _, rows in sleep.groupby("Subject")]
    fit = gaussian("Reaction ~ Days + (1 + Days | Subject)", sleep).fit()
    assert fit.pvalues["Days"] == pytest.approx(stats.ttest_1samp(slopes, 0).pvalue, rel=1e-6)


def test_the_bootstrap_draws_new_effects_for_the_groups(split_plot):
    fit = gaussian(FORMULA, split_plot).fit()
    likelihood, random = fit._likelihood, np.random.default_rng(0)
    draws = [likelihood.drawn(fit._estimate.point, 1.0, random).data.y for _ in range(2000)]
    covariance, between = np.cov(np.array(draws)[:, [0, 1, 6]].T), fit.group_covariance.iloc[0, 0]
    assert_allclose(covariance[0], [between + fit.scale, between, 0], atol=0.12 * between)
    tests = gaussian(FORMULA, split_plot).fit(constraints="sd(g) == 0").test_constraints
    assert tests(bootstrap=19).type_b.pvalue == 0.05


def test_predictions_say_whose_mean_they_are(herds):
    new = {"period": [1, 1, 1], "herd": ["01", 99, None]}
    eta, deviation = herds.params["Intercept"], herds.params["sd(herd)"]
    own = expit(eta + herds.group_effects["Intercept"].iloc[0])
    average = integrate.quad(lambda u: expit(eta + deviation * u) * stats.norm.pdf(u), -9, 9)[0]
    for groups, means, words in [
        ("own", [own, average, average], "conditional on the row's group, but averaged"),
        ("average", [average] * 3, "averaged over the groups"),
        ("typical", [expit(eta)] * 3, "conditional on a typical group"),
    ]:
        found = herds.predict(new, groups=groups)
        assert_allclose(found, means, rtol=1e-8)
        assert found.attrs["groups"].startswith(words)
    assert herds.predict({"period": [1]}).iloc[0] == pytest.approx(average)
    assert herds.predict().iloc[0] == pytest.approx(own)
    assert herds.predict({"period": [None], "herd": [1]}, interval=True).isna().all(axis=None)


def test_averages_of_counts_and_of_levels():
    visits = pyome.example_data("epil")[:80]
    fit = pyome.GLM.from_formula("y ~ (1 | subject)", visits, "poisson").fit()
    eta, deviation = fit.params
    mean = np.exp(eta + deviation**2 / 2)
    assert fit.predict({"subject": [0]}).iloc[0] == pytest.approx(mean)
    visits = visits.assign(y=np.digitize(visits.y, [3, 8]))
    fit = pyome.Ordinal.from_formula("y ~ (1 | subject)", visits, "probit").fit()
    *cuts, deviation = fit.params
    chances = np.diff([0, *stats.norm.cdf(cuts / np.hypot(1, deviation)), 1])
    found = fit.predict({"subject": [0, 1]}, interval=True)
    assert_allclose(found["mean"].iloc[0], chances, atol=1e-9)
    assert ((found["lower"] < found["mean"]) & (found["mean"] < found["upper"])).all(axis=None)


def test_the_limits_of_a_known_group_have_hendersons_prediction_error():
    """With this many groups, the errors of the variances add little."""
    random, g = np.random.default_rng(0), np.repeat(np.arange(300), 3)
    data = pd.DataFrame({"g": g, "y": random.normal(size=300)[g] + random.normal(size=900)})
    fit = gaussian("y ~ (1 | g)", data).fit(method="reml")
    W = np.column_stack([np.ones(900), np.eye(300)[g]])
    prior = np.append(0, np.full(300, 1 / fit.group_covariance.iloc[0, 0]))
    error = np.sqrt(W[0] @ np.linalg.solve(W.T @ W / fit.scale + np.diag(prior), W[0]))
    mean, lower, upper = fit.predict({"g": [0]}, interval=True).iloc[0]
    assert_allclose([mean - lower, upper - mean], stats.t.ppf(0.975, 299) * error, rtol=5e-3)


def test_the_command_line_fits_saves_and_predicts(tmp_path, capsys):
    data, saved, new = (str(tmp_path / name) for name in ("sleep.csv", "fit.pyome", "new.csv"))
    pyome.example_data("sleepstudy").to_csv(data, index=False)
    pd.DataFrame({"Days": [0, 0], "Subject": [308, 1]}).to_csv(new, index=False)
    formula = "Reaction ~ 1 + (1 + Days | Subject)"
    flags = ["--family", "gaussian", "--method", "reml", "--save", saved]
    assert main(["fit", data, formula, *flags]) == 0
    assert "Random effects of Subject" in capsys.readouterr().out
    assert main(["predict", saved, new]) == 0
    out, notes = capsys.readouterr()
    fit = pyome.load(saved)
    means = fit.params["Intercept"] + np.array([fit.group_effects["Intercept"].iloc[0], 0])
    assert_allclose(pd.read_csv(io.StringIO(out))["mean"], means)
    assert "averaged over the groups for a new one" in notes
