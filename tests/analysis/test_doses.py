"""dose_at, against closed forms, Fieller's limits and likelihoods that are maximized here."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit

import pyome
from pyome.cli.main import main

DOSES = np.array([0.0, 1, 2, 4, 8])
DEAD = [2, 3, 7, 11, 18]


def fitted(formula, dead=DEAD, doses=DOSES, **more):
    data = {"dose": doses, "dead": dead}
    return pyome.GLM.from_formula(f"dead ~ {formula}", data, trials=20).fit(**more)


def best(log_odds):
    """The greatest log-likelihood of DEAD over a family of curves with one parameter."""

    def loss(parameter):
        return -stats.binom.logpmf(DEAD, 20, expit(log_odds(parameter))).sum()

    return -optimize.minimize_scalar(loss, bounds=(-5, 5), method="bounded").fun


def test_the_median_effective_dose_has_profile_limits():
    fit = fitted("log(dose)", doses=DOSES + 0.5)
    found = fit.dose_at("dose", mean=0.5)
    assert found["dose"] == pytest.approx(np.exp(-fit.params.iloc[0] / fit.params.iloc[1]))
    for limit in found[["lower", "upper"]]:
        through = best(lambda slope, limit=limit: slope * np.log((DOSES + 0.5) / limit))
        assert 2 * (fit.llf - through) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)


def test_the_benchmark_dose_has_profile_limits():
    def slope(intercept, dose):
        return (logit(0.1 + 0.9 * expit(intercept)) - intercept) / dose

    fit = fitted("dose")
    found = fit.dose_at("dose", extra_risk=0.1, alpha=0.1)
    assert slope(fit.params.iloc[0], found["dose"]) == pytest.approx(fit.params["dose"])
    for limit in found[["lower", "upper"]]:
        through = best(lambda a, limit=limit: a + slope(a, limit) * DOSES)
        assert 2 * (fit.llf - through) == pytest.approx(stats.chi2.isf(0.1, 1), abs=1e-3)


def test_under_a_logarithm_there_is_no_background_risk():
    fit = fitted("log(dose)", doses=DOSES + 0.5)
    assert_allclose(fit.dose_at("dose", extra_risk=0.3), fit.dose_at("dose", mean=0.3))


def test_a_spline_reaches_the_mean_within_its_constraints():
    fit = fitted("bs(dose, df=3)", [2, 8, 5, 11, 18], constraints="increasing(dose)")
    found = fit.dose_at("dose", mean=0.5)
    assert fit.predict({"dose": [found["dose"]]}).iloc[0] == pytest.approx(0.5)
    band = fit.predict({"dose": found[["lower", "upper"]]}, interval=True, method="profile")
    assert_allclose([band.upper.iloc[0], band.lower.iloc[1]], 0.5, atol=2e-3)


def test_a_robust_covariance_gives_fiellers_limits():
    fit = fitted("dose", cov_type="HC1")
    for limit in fit.dose_at("dose", mean=0.5)[["lower", "upper"]]:
        row = np.array([1, limit])
        z = row @ fit.params / np.sqrt(row @ fit.cov_params() @ row)
        assert abs(z) == pytest.approx(stats.norm.isf(0.025), abs=1e-3)


def test_a_weak_slope_leaves_limits_infinite():
    flat = [8, 9, 11, 10, 12]
    assert fitted("dose", flat).dose_at("dose", mean=0.5).tolist()[1:] == [-np.inf, np.inf]
    assert fitted("log(dose)", flat, DOSES + 1).dose_at("dose", mean=0.5).tolist()[1:] == [
        0,
        np.inf,
    ]


@pytest.mark.filterwarnings("ignore::pyome.SeparationWarning")
def test_separated_data_put_the_dose_between_two_groups():
    found = fitted("dose", [0, 0, 0, 20, 20]).dose_at("dose", mean=0.5)
    assert_allclose(found[["lower", "upper"]], [2, 4], atol=1e-3)


def test_a_dose_outside_the_data_warns():
    fit = fitted("dose")
    with pytest.warns(pyome.DataWarning, match="outside the data's range"):
        found = fit.dose_at("dose", mean=0.99)
    assert fit.params @ [1, found["dose"]] == pytest.approx(logit(0.99))


def test_other_predictors_are_averaged_or_held():
    data = pyome.example_data("selenium").query("type > 2")
    fit = pyome.GLM.from_formula("dead ~ conc * C(type)", data, trials="total").fit()
    average = fit.dose_at("conc", mean=0.5)
    assert fit.effects("conc", at=average["dose"])["mean"].iloc[0] == pytest.approx(0.5)
    alone = pyome.GLM.from_formula("dead ~ conc", data.query("type == 4"), trials="total").fit()
    held = fit.dose_at("conc", mean=0.5, where={"type": 4})
    assert_allclose(held, alone.dose_at("conc", mean=0.5), rtol=1e-5)


def test_an_ordinal_model_needs_a_category():
    data = {
        "dose": np.repeat(DOSES, 4),
        "y": [0, 0, 0, 1, 0, 0, 1, 2, 0, 1, 1, 2, 1, 2, 2, 2] + [2] * 4,
    }
    fit = pyome.Ordinal.from_formula("y ~ dose", data).fit()
    with pytest.raises(pyome.ArgumentError, match="curve for each level"):
        fit.dose_at("dose", mean=0.5)
    dose = fit.dose_at("dose", mean=0.5, where={"y": 2})["dose"]
    assert fit.predict({"dose": [dose]}).iloc[0, 2] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("formula", "dead", "wanted", "message"),
    [
        ("dose + I(dose**2)", [2, 8, 14, 18, 3], {"mean": 0.5}, "more than once"),
        ("dose + I(dose**2)", [2, 4, 6, 7, 3], {"mean": 0.5}, "never reaches"),
        ("bs(dose, df=3)", DEAD, {"mean": 0.99}, "never reaches"),
        ("dose", DEAD, {"mean": 0.01}, "never reaches"),
        ("dose", DEAD[::-1], {"extra_risk": 0.1}, "never reaches"),
        ("dose", DEAD, {"mean": 50}, "between 0 and 1"),
        ("dose", DEAD, {}, "either"),
        ("dose", DEAD, {"mean": 0.5, "extra_risk": 0.1}, "either"),
        ("dose", DEAD, {"mean": 0.5, "where": {"dose": 1}}, "where"),
        ("C(dose)", DEAD, {"mean": 0.5}, "factor"),
    ],
)
def test_no_dose_is_picked(formula, dead, wanted, message):
    with pytest.raises(pyome.PyomeError, match=message):
        fitted(formula, dead).dose_at("dose", **wanted)


def test_the_command_line(tmp_path, capsys):
    pd.DataFrame({"dose": DOSES, "dead": DEAD}).to_csv(path := tmp_path / "d.csv", index=False)
    words = ["fit", str(path), "dead ~ dose", "--trials", "20", "--dose-at", "dose"]
    assert main([*words, "--extra-risk", "0.1", "--alpha", "0.1", "--json"]) == 0
    expected = fitted("dose").dose_at("dose", extra_risk=0.1, alpha=0.1).to_dict()
    assert json.loads(capsys.readouterr().out)["dose"] == pytest.approx(expected)
