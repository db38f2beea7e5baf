"""Fits whose maximum lies on the edge of the link's range."""

import json
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pyome

pytestmark = pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
glm = pyome.GLM.from_formula
CURES = pd.DataFrame({"x": [0, 1, 2, 3], "k": [5, 9, 16, 20], "n": 20})
COUNTS = pd.DataFrame({"x": range(8), "k": [0, 0, 0, 1, 4, 6, 9, 12]})


def risks(data=CURES, **arguments):
    return glm("k ~ x", data, trials="n", link="log", **arguments)


def best_slope(top=0.0):
    """The slope and ℓ with the last row's η held at `top`, where that row has ℓ = 20·η."""

    def loss(slope):
        mean = np.exp(top + slope * (CURES.x[:3] - 3))
        return -stats.binom.logpmf(CURES.k[:3], 20, mean).sum() - 20 * top

    found = optimize.minimize_scalar(loss, bounds=(0.1, 1), options={"xatol": 1e-10})
    return found.x, -found.fun


@pytest.mark.parametrize("form", ["kernel", "algebraic"])
@pytest.mark.parametrize("start", ["auto", "uniform"])
def test_a_relative_risk_and_its_multiplier(form, start):
    fit, (slope, llf) = pyome.solve(risks().compile(form), start=start), best_slope()
    assert_allclose([*fit.params, fit.llf], [-3 * slope, slope, llf], rtol=1e-6)
    gain = (best_slope(1e-4)[1] - best_slope(-1e-4)[1]) / 2e-4
    assert fit.edges["multiplier"].to_dict() == {"mean <= 1 in row 3": pytest.approx(gain, 1e-6)}
    assert len(fit.constraints) == len(fit.multipliers.constraints) == 0


def test_the_edge_is_reported():
    with pytest.warns(pyome.ConstraintWarning, match="edge.*row 3.*Standard errors"):
        fit = pickle.loads(pickle.dumps(risks().fit()))
    assert "mean <= 1 in row 3      24.699" in fit.summary()
    assert "mean <= 1 in row 3" in str(fit.explain()).replace("\n", " ").replace("\\", "")
    [edge] = json.loads(fit.to_json())["edges"]
    assert edge == {"edge": "mean <= 1 in row 3", "multiplier": pytest.approx(24.6988, 1e-5)}


@pytest.mark.filterwarnings("error::pyome.errors.ConstraintWarning")
def test_a_full_cell_inside_the_range_is_no_edge():
    fit = risks(CURES.assign(k=[5, 20, 9, 10])).fit()
    assert fit.edges.empty
    assert "edge" not in fit.summary()


def test_standard_errors_hold_the_edge_fixed():
    fit = risks().fit()
    mean, x = fit.predict()[:3], CURES.x[:3] - 3
    error = (20 * x**2 * mean / (1 - mean)).sum() ** -0.5
    assert_allclose(fit.bse, [3 * error, error], rtol=1e-6)
    sandwich = np.linalg.norm(x * (CURES.k[:3] - 20 * mean) / (1 - mean)) * error**2
    assert_allclose(risks().fit(cov_type="HC0").bse["x"], sandwich, rtol=1e-6)
    assert np.isfinite(risks().fit(cov_type="HC3").bse).all()
    assert (fit.df_resid, fit.aic) == (2, pytest.approx(4 - 2 * fit.llf))


@pytest.mark.parametrize("link", ["identity", "sqrt"])
def test_a_poisson_line_through_zero(link):
    fit = glm("k ~ x", COUNTS, family="poisson", link=link).fit()
    shape = COUNTS.x ** (1 if link == "identity" else 2)
    assert_allclose(fit.predict(), shape * COUNTS.k.sum() / shape.sum(), rtol=1e-9)
    for kind in ("deviance", "pearson", "response", "working"):
        assert fit.residuals(kind)[0] == 0
    with pytest.raises(pyome.DataError, match="too far"):
        fit.predict(pd.DataFrame({"x": [-0.01]}))


def test_identical_rows_share_a_multiplier():
    data = pd.DataFrame({"g": list("aaabbccc"), "y": [0, 0, 0, 0, 1, 1, 1, 1]})
    fit = glm("y ~ g", data, link="identity").fit()
    assert fit.predict().round(9).tolist() == [0, 0, 0, 0.5, 0.5, 1, 1, 1]
    assert [label[5:] for label in fit.edges.index[2:4]] == [">= 0 in row 2", "<= 1 in row 5"]
    assert_allclose(fit.edges["multiplier"], np.ones(6))


def test_a_stated_constraint_keeps_its_place_and_multiplier():
    fit = risks().fit(constraints=["x >= 0", "Intercept + 3*x <= 0"])
    assert_allclose(fit.multipliers.constraints, [0, 24.6988], atol=1e-4)
    assert fit.edges["multiplier"].tolist() == [0]


@pytest.mark.parametrize(
    ("k", "arguments", "pooled"),
    [
        ([3, 10, 8], {"trials": "n", "link": "log"}, [0.3, 0.9, 0.9]),
        ([2, 0, 10, 8], {"trials": "n", "link": "log"}, [0.1, 0.1, 0.9, 0.9]),
        ([0, 5, 3, 10], {"trials": "n", "link": "identity"}, [0, 0.4, 0.4, 1]),
        ([1, 0, 3, 4, 11], {"family": "poisson", "link": "identity"}, [0.5, 0.5, 3, 4, 11]),
        ([0, 0, 5, 3], {"family": "poisson", "link": "sqrt"}, [0, 0, 4, 4]),
    ],
)
def test_an_ordering_pools_adjacent_violators(k, arguments, pooled):
    data = pd.DataFrame({"dose": range(len(k)), "k": k, "n": 10})
    fit = glm("k ~ C(dose)", data, **arguments).fit(constraints="increasing(C(dose))")
    assert_allclose(fit.predict(), pooled, atol=1e-8)


def test_a_penalized_fit_stops_at_the_edge():
    data = CURES.assign(k=[0, 5, 9, 20])
    with pytest.warns(pyome.SeparationWarning):
        fit = glm("k ~ C(x)", data, trials="n", link="log").fit()
    assert fit.predict()[3] == 1
    assert list(fit.edges.index) == ["mean <= 1 in row 3"]


def test_a_nonlinear_constraint_meets_the_edge():
    m = risks().compile()
    m.disc = pyo.Constraint(expr=m.theta["x"] ** 2 + m.theta["Intercept"] ** 2 <= 1)
    assert_allclose(pyome.solve(m).params, np.array([-3, 1]) / np.sqrt(10), rtol=1e-7)


def test_another_response_has_its_own_edges():
    m = risks().compile()
    assert len(pyome.solve(m).edges) == 1
    assert pyome.solve(m, response=[5, 9, 12, 15]).edges.empty
    assert list(pyome.solve(m, response=[20, 16, 9, 5]).edges.index) == ["mean <= 1 in row 0"]


def test_offsets_and_ill_conditioned_columns():
    fit = risks(CURES.assign(x=CURES.x + 1e5, o=0.3 + 0.1 * CURES.x), offset="o").fit()
    assert_allclose(fit.params["x"], best_slope()[0] - 0.1, rtol=1e-6)
    assert fit.predict()[3] == 1


@pytest.mark.parametrize("constraints", [["Intercept >= -1", "x >= 0.5"], ["Intercept >= 0.1"]])
def test_constraints_that_leave_no_valid_mean_are_named(constraints):
    with pytest.raises(pyome.SolverError, match=r"no valid mean.*Intercept >=.*mean <= 1 in row"):
        risks().fit(constraints=constraints)


def test_a_slope_that_the_data_leave_open_is_refused():
    data = pd.DataFrame({"x": [-1, 0, 1], "k": [0, 5, 0]})
    with pytest.raises(pyome.SolverError, match="no single maximum"):
        glm("k ~ x", data, family="poisson", link="identity").fit()
