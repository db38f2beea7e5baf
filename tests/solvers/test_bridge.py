"""The callbacks that solvers get, against finite differences and Pyomo's own derivatives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.core.expr.calculus.derivatives import differentiate
from samples import finney

import pyome
from pyome.solvers.adapters import ipopt
from pyome.solvers.autodiff import UNARY, Recorder, Tape


def differences(function, x, step=1e-6):
    return np.array(
        [(function(x + s) - function(x - s)) / (2 * step) for s in step * np.eye(len(x))]
    ).T


@pytest.mark.parametrize("form", ["kernel", "algebraic"])
@pytest.mark.parametrize("method", ["exact", "penalized"])
def test_derivatives_of_an_edited_model(form, method, monkeypatch):
    programs = []

    def spy(program, options):
        programs.append(program)
        return ipopt.solve_ipopt(program, options)

    monkeypatch.setattr("pyome.solvers.run.get_adapter", lambda name: spy)
    m = finney(link="probit").compile(form, method=method, support=(-10, 10), prior=range(1, 8))
    m.ball = pyo.Constraint(expr=m.theta["log(Rate)"] ** 2 + m.theta["Intercept"] ** 2 <= 4)
    m.spread = pyo.Constraint(expr=m.p["Intercept", 0] * m.p["log(Rate)", 1] >= 0.01)
    pyome.solve(m)
    program, random = programs[-1], np.random.default_rng(0)
    x = program.start + random.uniform(0.01, 0.1, len(program.start))
    y = random.normal(size=len(program.row_lower))

    def jacobian(x):
        dense = np.zeros((len(y), len(x)))
        dense[program.jacobian_structure] = program.jacobian(x)
        return dense

    assert_allclose(program.gradient(x), differences(program.objective, x), atol=1e-6)
    assert_allclose(jacobian(x), differences(program.constraints, x), atol=1e-6)
    hessian = np.zeros((len(x), len(x)))
    hessian[program.hessian_structure] = program.hessian(x, y, 0.7)
    truth = differences(lambda x: 0.7 * program.gradient(x) + y @ jacobian(x), x)
    assert_allclose(hessian, np.tril(truth), atol=1e-5)


def taped(expression, variables):
    recorder = Recorder()
    return Tape(recorder, [recorder.node(expression)], variables)


@pytest.mark.parametrize("name", UNARY)
def test_each_function_on_the_tape(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    function = abs if name == "abs" else getattr(pyo, name)
    expression = function(m.x[0] * m.x[1] + int(name == "acosh")) / m.x[1] + m.x[0] ** m.x[1]
    tape, x = taped(expression, list(m.x.values())), np.array([0.4, 0.7])

    def value(x):
        m.x.set_values(dict(enumerate(x.tolist())))
        return pyo.value(expression)

    hessian = differences(lambda x: tape.evaluate(x, np.eye(2))[1][0], x)
    values, slopes = tape.evaluate(x, np.eye(2))
    assert_allclose([values[0], *slopes[0]], [value(x), *differences(value, x)], rtol=1e-7)
    assert_allclose(tape.hessian(np.ones(1)), hessian, rtol=1e-6)


def test_the_tape_agrees_with_pyomo_on_a_score_row():
    m = finney(link="cloglog").compile("algebraic")
    theta, row = list(m.theta.values()), m.score["log(Rate)"].body
    slopes = taped(row, theta).evaluate(np.array([v.value for v in theta]), np.eye(3))[1]
    assert_allclose(slopes[0], differentiate(row, wrt_list=theta), rtol=1e-9)
