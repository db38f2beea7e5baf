"""Refits by Newton's method agree with the full solve, and hand over when their check fails."""

import warnings
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import endometrial, finney
from scipy.special import expit

import pyome
from pyome.constraints.linear import LinearConstraints
from pyome.fitting import refits
from pyome.fitting.refits import newton_maximum
from pyome.likelihoods.base import Equations, Evaluation


def logistic(seed=0, rows=150, columns=4):
    random = np.random.default_rng(seed)
    X = np.column_stack([np.ones(rows), random.normal(size=(rows, columns - 1))])
    return 1.0 * (random.random(rows) < expit(X @ np.linspace(0.8, -0.8, columns))), X


def held(size, j, level):
    return LinearConstraints(np.eye(1, size, j), np.array([-level]), np.ones(1, bool), ("held",))


def lasso(columns, bound):
    return " + ".join(f"abs(x{j})" for j in range(1, columns)) + f" <= {bound}"


def theta_of(fit, maximum):
    return fit._estimate.equations.basis.to_user(maximum.point)


@pytest.fixture
def solves(monkeypatch):
    """An entry for each full solve that a refit hands over to."""
    calls, attempt = [], refits.attempt
    monkeypatch.setattr(refits, "attempt", lambda *a, **k: calls.append(1) or attempt(*a, **k))
    return calls


@pytest.mark.parametrize("method", ["exact", "firth", "median"])
def test_a_refit_has_the_solvers_estimate_and_multipliers(method, solves):
    fit = pyome.GLM(*logistic()).fit(constraints="x1 <= x2 <= x3", method=method)
    found = fit._refits.maximum()
    assert_allclose(theta_of(fit, found), fit.params, atol=1e-8)
    assert_allclose(found.slopes, fit.multipliers.constraints, atol=1e-7)
    assert found.attained and found.slopes.min() > 0 and not solves


def test_an_extra_constraint_matches_an_offset_and_its_slope_a_difference(solves):
    y, X = logistic()
    fit = pyome.GLM(y, X).fit(constraints="x1 <= 9")

    def peer(level):
        return sm.GLM(y, X[:, :3], sm.families.Binomial(), offset=level * X[:, 3]).fit(tol=1e-13)

    found = fit._refits.maximum(extra=held(4, 3, 0.2))
    assert_allclose(theta_of(fit, found), [*peer(0.2).params, 0.2], atol=1e-8)
    assert found.value == pytest.approx(peer(0.2).llf, abs=1e-9)
    slope = (peer(0.2 - 1e-5).llf - peer(0.2 + 1e-5).llf) / 2e-5
    assert_allclose(found.slopes, [0, slope], atol=1e-5)
    assert not solves


def test_another_likelihood_under_the_fits_constraints(solves):
    fit = pyome.GLM(*logistic()).fit(constraints="x1 <= x2")
    other = pyome.GLM(*logistic(1))
    found = fit._refits.maximum(likelihood=other._likelihood)
    assert not solves
    wanted = other.fit(constraints="x1 <= x2").params
    assert_allclose(other._likelihood.basis.to_user(found.point), wanted, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_sum_of_absolute_values_meets_the_lasso_conditions(seed, solves):
    y, X = logistic(seed, columns=13)
    fit = pyome.GLM(y, X).fit(constraints=lasso(13, 1.5))
    found = fit._refits.maximum(extra=held(13, 0, 0.1))
    theta = theta_of(fit, found)
    slopes, score, nu = theta[1:], ((y - expit(X @ theta)) @ X)[1:], found.slopes[0]
    zero = abs(slopes) < 1e-9
    assert abs(slopes).sum() == pytest.approx(1.5, abs=1e-9) and zero.sum() > 1
    assert_allclose(score[~zero], nu * np.sign(slopes[~zero]), atol=1e-6)
    assert (abs(score[zero]) <= nu + 1e-6).all() and not solves
    assert_allclose(theta_of(fit, fit._refits.maximum()), fit.params, atol=1e-8)


def test_any_equations_will_do():
    class Quadratic(Equations):
        title, names, nobs = "quadratic", ("a", "b"), 1

        def _evaluate(self, point):
            gap = np.array([3.0, 1.0]) - point
            return Evaluation(-gap @ gap / 2, gap, np.eye(2))

        def starts(self):
            return [np.zeros(2)]

    rising = LinearConstraints(np.array([[-1.0, 1.0]]), np.zeros(1), np.zeros(1, bool), ("b>=a",))
    found = newton_maximum(Quadratic(), rising)
    assert found.certified
    assert_allclose([*found.theta, *found.as_maximum().slopes], [2, 2, 1])


@pytest.mark.parametrize("constraints", ["x1 <= x2 <= x3", lasso(9, 1)])
def test_a_failed_check_hands_over_to_the_solver(constraints, solves, monkeypatch):
    fit = pyome.GLM(*logistic(columns=9)).fit(constraints=constraints)
    wanted, real = fit._refits.maximum(), refits.find_warm_start

    def with_wrong_multipliers(*arguments):
        found = real(*arguments)
        wrong = replace(found.newton, multipliers=found.newton.multipliers * 1.001)
        return found._replace(newton=wrong)

    monkeypatch.setattr(refits, "find_warm_start", with_wrong_multipliers)
    found = fit._refits.maximum()
    assert len(solves) == 1
    assert_allclose([*found.point, *found.slopes], [*wanted.point, *wanted.slopes], atol=1e-7)


def test_contradictory_constraints_are_named():
    fit = pyome.GLM(*logistic()).fit(constraints="x1 == 0")
    with pytest.raises(pyome.InfeasibleError, match="held"):
        fit._refits.maximum(extra=held(4, 1, 0.5))


def test_separated_data_give_the_supremum_with_no_solver(solves):
    with warnings.catch_warnings(action="ignore"):
        fit = endometrial().fit()
    likelihood = fit._estimate.spec.likelihood
    y, X = likelihood.design.y, likelihood.design.X.dense()
    nv = list(fit.params.index).index("NV")
    rest = X[:, nv] == 0
    wanted = sm.GLM(y[rest], np.delete(X[rest], nv, 1), sm.families.Binomial()).fit(tol=1e-13).llf
    found = fit._refits.maximum()
    assert found.value == pytest.approx(wanted, abs=1e-10) and not found.attained and not solves


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_the_fit_under_other_constraints_is_the_solvers(family, solves):
    model = pyome.GLM(*logistic(), family)
    wanted = model.fit(constraints=["x1 == 0.25", "x2 <= x3"])._estimate
    found = model.fit()._refits.under(wanted.constraints.tangent)
    assert found.theta[1] == 0.25 and not solves
    assert_allclose(found.theta, wanted.theta, atol=1e-8)
    assert_allclose(found.constraints.multipliers, wanted.constraints.multipliers, rtol=1e-7)
    assert found.dispersion == pytest.approx(wanted.dispersion)
    assert np.isnan(found.duals).all()


def test_a_tangent_never_stands_in_for_a_nonlinear_constraint():
    m = finney().compile()
    m.disc = pyo.Constraint(expr=m.theta["log(Rate)"] ** 2 + m.theta["log(Volume)"] ** 2 <= 9)
    with pytest.raises(pyome.ArgumentError, match="linear constraints"):
        pyome.solve(m)._refits.maximum()
