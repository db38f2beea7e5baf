"""penalty="auto". Its MSE and coverage are measured by benchmarks/separation.py."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from samples import DATA, endometrial, finney, with_ones
from scipy.special import expit, logsumexp

import pyome
from pyome.cli.main import main

AUTO = {"method": "penalized", "penalty": "auto"}
pytestmark = pytest.mark.filterwarnings("ignore:The estimate is on the edge")


def table(rows=40):
    random = np.random.default_rng(0)
    x, z = random.normal(size=rows), random.exponential(size=rows)
    eta = 1.2 * x - 0.3 * z
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": random.choice(list("abc"), rows),
            "event": random.binomial(1, expit(eta)),
            "split": 1 * (x > 0),
            "count": random.poisson(np.exp(eta / 2) * random.gamma(2, 1, rows)),
            "size": random.gamma(3, np.exp(eta / 3)),
            "grade": np.digitize(eta + random.logistic(size=rows), [-1, 1]),
        }
    )


def glm(formula, **arguments):
    return lambda data: pyome.GLM.from_formula(formula, data, **arguments)


MODELS = {
    "separated": glm("split ~ x + z + g"),
    "a level for each group": glm("event ~ 0 + g + x + z"),
    "log-binomial": glm("event ~ x + z", link="log"),
    "negative binomial": glm("count ~ x + z", family="negative_binomial"),
    "quasi-Poisson": glm("count ~ x + z", family="quasipoisson"),
    "separated quasi-binomial": glm("split ~ x + z", family="quasibinomial"),
    "Gaussian": glm("size ~ x + z", family="gaussian"),
    "gamma": glm("size ~ x + z", family="gamma"),
    "ordinal": lambda data: pyome.Ordinal.from_formula("grade ~ x + z", data),
    "multinomial": lambda data: pyome.Multinomial.from_formula("grade ~ x + z", data),
    "Cox": lambda data: pyome.Cox.from_formula("size ~ x + z", data, event="event"),
}


@pytest.mark.parametrize("name", MODELS)
def test_units_and_origins_change_nothing(name):
    data = table()
    moved = data.assign(x=1000 * data.x + 1e5, z=3 - data.z / 50)
    one, other = (MODELS[name](each).fit(**AUTO) for each in (data, moved))
    z = one.params.index.str.endswith("z")
    assert other.penalty == pytest.approx(one.penalty, rel=1e-6)
    np.testing.assert_allclose(other.params[z] / -50, one.params[z], rtol=1e-6)
    np.testing.assert_allclose(other.bse[z] / 50, one.bse[z], rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_fit_has_the_same_intervals(name, tmp_path):
    fit = MODELS[name](table()).fit(**AUTO)
    fit.save(tmp_path / "fit")
    loaded = pyome.load(tmp_path / "fit")
    assert loaded.penalty == fit.penalty
    pd.testing.assert_frame_equal(loaded.conf_int(), fit.conf_int())


def test_it_solves_the_plain_penalized_problem_at_the_penalty_it_reports():
    model = endometrial()
    fit = model.fit(**AUTO)
    supports = {name: row.to_numpy() for name, row in fit.support.iterrows()}
    plain = model.fit(method="penalized", penalty=fit.penalty, support=supports)
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-7)
    assert json.loads(fit.to_json())["penalty"] == fit.penalty
    assert f"tau = {fit.penalty:g}" in str(fit.summary())
    assert f"{fit.penalty:.6g}" in str(fit.explain())
    # The choice of τ adds to the uncertainty about a slope that only the prior bounds.
    assert fit.bse["NV"] > 1.1 * plain.bse["NV"]


@pytest.mark.parametrize("constraints", [None, "x3 == 0"])
def test_against_the_closed_form_of_a_normal_hierarchy(constraints):
    """With wide supports, exp(τ·H) is Normal, and a linear model's posterior is known exactly."""
    random = np.random.default_rng(1)
    X = random.normal(size=(25, 3))
    y = 5 + X @ [0.4, -0.3, 0.0] + random.normal(size=25)
    fit = pyome.GLM(y, with_ones(*X.T), family="gaussian").fit(**AUTO, constraints=constraints)

    X = X[:, : 2 if constraints else 3]
    units, Z, v = y.std() / X.std(axis=0), (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()
    v, size, variance = v / y.std(), X.shape[1], np.var(np.linspace(-10, 10, 7))
    ridges, parts = np.exp(np.linspace(-8, 10, 400)), []
    for ridge in ridges:
        inverse = np.linalg.inv(Z.T @ Z + ridge * np.eye(size))
        slopes = inverse @ Z.T @ v
        phi = v @ (v - Z @ slopes) / 24
        evidence = np.linalg.slogdet(ridge * inverse)[1] / 2 - 12 * np.log(phi)
        prior = -((np.log(np.sqrt(phi / ridge) / (1.6 * 0.3)) / 0.8) ** 2) / 2
        parts.append((evidence + prior, slopes, phi * inverse.diagonal(), phi))
    heights, slopes, variances, phis = map(np.array, zip(*parts, strict=True))
    weights = np.exp(heights - logsumexp(heights))
    chosen = np.average(np.log(ridges), weights=weights / variances.sum(axis=1))
    phi = np.interp(chosen, np.log(ridges), phis)
    assert fit.penalty == pytest.approx(variance * np.exp(chosen) / phi, rel=0.02)
    found = fit.params.to_numpy()[1 : size + 1] / units
    ridge = np.linalg.solve(Z.T @ Z + np.exp(chosen) * np.eye(size), Z.T @ v)
    np.testing.assert_allclose(found, ridge, atol=2e-3)
    errors = np.sqrt(weights @ (variances + (slopes - found) ** 2))
    np.testing.assert_allclose(fit.bse.to_numpy()[1 : size + 1] / units, errors, rtol=0.01)


def test_it_finds_the_spread_of_many_slopes():
    random = np.random.default_rng(2)
    X = random.normal(size=(1500, 60))
    for spread in (0.1, 0.5):
        slopes = spread * random.normal(size=60)
        fit = pyome.GLM(random.binomial(1, expit(X @ slopes)), with_ones(*X.T)).fit(**AUTO)
        assert 6.67 / np.sqrt(fit.penalty) == pytest.approx(slopes.std(), rel=0.2)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian", "negative_binomial"])
def test_more_columns_than_rows(family):
    random = np.random.default_rng(3)
    X = random.normal(size=(30, 1)) + random.normal(size=(30, 50))
    eta = X.mean(axis=1)
    y = 1 * (eta > 0) if family == "binomial" else random.poisson(np.exp(eta))
    fit = pyome.GLM(y, with_ones(*X.T), family=family, check_rank=False).fit(penalty="auto")
    assert fit.method == "penalized"
    assert np.isfinite(fit.conf_int().to_numpy()).all()
    assert np.corrcoef(X @ fit.params.to_numpy()[1:51], eta)[0, 1] > 0.7


def test_supports_widen_for_slopes_that_the_data_demand():
    year = np.arange(1981.0, 2021.0)
    y = (year - 2000) ** 2 / 100 + np.random.default_rng(4).normal(0, 0.3, 40)
    fit = pyome.GLM(y, with_ones(year, year**2), family="gaussian").fit(**AUTO)
    assert fit.params.iloc[2] == pytest.approx(np.polyfit(year - 2000, y, 2)[0], rel=0.01)


def test_a_response_with_no_events_has_a_fit():
    fit = pyome.GLM(np.zeros(40), with_ones(table().x), family="binomial").fit(**AUTO)
    assert fit.params.iloc[0] < -3
    assert abs(fit.params.iloc[1]) < 0.1


def test_constraints_hold_and_inform_the_choice():
    model = MODELS["separated"](table())
    free, held = model.fit(**AUTO), model.fit(**AUTO, constraints=["x <= 0", "increasing(g)"])
    assert held.params["x"] == pytest.approx(0, abs=1e-9)
    assert (held.constraints.slack > -1e-9).all()
    assert held.penalty > 10 * free.penalty
    slack = model.fit(**AUTO, constraints="x >= 0")
    np.testing.assert_allclose(slack.params, free.params, rtol=1e-6)


def test_a_prior_moves_its_slope_and_a_given_support_stays():
    model = endometrial()
    low, high = ([8, 4, 2, 1, 1, 1, 1][::way] for way in (1, -1))
    down, up = (model.fit(**AUTO, prior={"NV": weights}) for weights in (low, high))
    assert down.params["NV"] < up.params["NV"]
    given = model.fit(**AUTO, support={"Intercept": (-6, 6)})
    np.testing.assert_array_equal(given.support.loc["Intercept"], np.linspace(-6, 6, 7))
    assert any("draws Intercept" in note for note in given.summary().notes)


def test_robust_errors_keep_the_uncertainty_that_the_prior_leaves():
    plain, robust = (endometrial().fit(**AUTO, cov_type=kind) for kind in ("nonrobust", "HC0"))
    assert robust.bse["NV"] > 0.7 * plain.bse["NV"]


def test_the_default_method_uses_it_only_where_no_exact_fit_exists():
    exact = finney().fit(penalty="auto")
    assert (exact.method, exact.penalty) == ("exact", None)
    assert any("had no effect" in note for note in exact.summary().notes)
    with pytest.warns(pyome.SeparationWarning, match="chosen from the data"):
        assert endometrial().fit(penalty="auto").penalty == endometrial().fit(**AUTO).penalty


def test_a_compiled_model_shows_the_choice_and_refuses_to_lose_an_edit():
    m = endometrial().compile("algebraic", **AUTO)
    assert pyo.value(m.tau) == pytest.approx(pyome.solve(m).penalty)
    m.tau = 3.0
    with pytest.raises(pyome.ConstraintError, match="chooses tau anew"):
        pyome.solve(m)


def test_a_model_with_no_slopes_is_refused():
    with pytest.raises(pyome.ArgumentError, match="shrinks slopes"):
        pyome.Poisson([1, 2, 3]).fit(**AUTO)


def test_the_command_line(capsys):
    words = [str(DATA / "endometrial.csv"), "HG ~ NV + PI + EH", "--method", "penalized"]
    assert main(["fit", *words, "--penalty", "auto", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["penalty"] == endometrial().fit(**AUTO).penalty
