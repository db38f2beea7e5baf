"""The ConcreteModel is what gets solved."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import endometrial, finney, load, regression, with_ones
from scipy import optimize

import pyome

INTERCEPT, VOLUME, RATE = NAMES = finney().names
DATA = load("finney")
PEER = sm.Logit(DATA.Y, with_ones(np.log(DATA.Volume), np.log(DATA.Rate)))


@pytest.fixture(params=["kernel", "algebraic"])
def m(request):
    return finney().compile(request.param, support=(-10, 10))


def test_the_model_is_readable_and_holds_the_solution(m):
    assert isinstance(m, pyo.ConcreteModel)
    assert list(m.theta) == list(m.score) == list(m.normalization) == list(NAMES)
    fit = pyome.solve(m)
    assert pyo.value(m.entropy) == pytest.approx(fit.entropy)
    for name in NAMES:
        assert m.theta[name].value == fit.params[name]
        assert [m.p[name, k].value for k in range(7)] == fit.probabilities.loc[name].tolist()
        assert m.dual[m.score[name]] == fit.multipliers.score[name]
        assert m.dual[m.normalization[name]] == fit.multipliers.normalization[name]
    text = io.StringIO()
    m.pprint(text)
    assert "entropy" in text.getvalue()


def test_pyomo_itself_evaluates_and_differentiates_the_score(m):
    theta = np.array([-1.0, 2.0, 0.5])
    m.theta.set_values(dict(zip(NAMES, theta.tolist(), strict=True)))
    assert_allclose([pyo.value(row.body) for row in m.score.values()], PEER.score(theta))
    if m.component("U") is not None:
        value, gradient, hessian = m.U.evaluate_fgh(list(theta))
        assert_allclose([value, *gradient], [PEER.loglike(theta), *PEER.score(theta)])
        assert_allclose(hessian, PEER.hessian(theta)[np.tril_indices(3)])
        assert_allclose(m.U.evaluate_fgh([1, *theta])[1][1:], PEER.hessian(theta)[1])


def test_a_constraint_can_be_added_and_deactivated(m):
    free = pyome.solve(m)
    m.order = pyo.Constraint(expr=m.theta[RATE] >= m.theta[VOLUME])
    fit = pyome.solve(m)
    assert_allclose(fit.params, [-3.0308727796675634, 4.901483579011345, 4.901483579011345])
    assert m.dual[m.order] == fit.multipliers.constraints["order"] == pytest.approx(0.47498279)
    assert max(abs(pyo.value(row.body)) for row in m.score.values()) < 1e-8
    assert_allclose(pyome.solve(m.clone()).params, fit.params)
    m.order.deactivate()
    assert_allclose(pyome.solve(m).params, free.params)
    assert m.order not in m.dual


def test_an_equalitys_multiplier_is_that_of_left_minus_right(m):
    m.same = pyo.Constraint(expr=m.theta[VOLUME] == m.theta[RATE])
    assert pyome.solve(m).multipliers.constraints["same"] == pytest.approx(-0.47498279)


@pytest.mark.parametrize("deactivate", [False, True])
def test_a_fixed_parameter_is_an_offset(m, deactivate):
    m.theta[VOLUME].fix(2)
    if deactivate:
        m.score[VOLUME].deactivate()
    fit = pyome.solve(m)
    peer = sm.Logit(DATA.Y, PEER.exog[:, [0, 2]], offset=2 * PEER.exog[:, 1]).fit(disp=0)
    assert_allclose(fit.params, np.insert(peer.params, 1, 2), rtol=1e-7)
    assert_allclose(fit.bse, np.insert(peer.bse, 1, 0), rtol=1e-6)
    assert m.theta[VOLUME].fixed


def test_a_bound_or_a_range_is_a_constraint(m):
    want = finney().fit(constraints="log(Volume) <= 3")
    m.theta[VOLUME].setub(3)
    assert_allclose(pyome.solve(m).params, want.params)
    assert m.theta[VOLUME].ub == 3
    m.theta[VOLUME].setub(None)
    m.range = pyo.Constraint(expr=(0, m.theta[VOLUME], 3))
    assert_allclose(pyome.solve(m).params, want.params)
    assert m.dual[m.range] == pytest.approx(want.multipliers.constraints.iloc[0])


def test_without_its_score_rows_the_model_is_pure_entropy(m):
    m.score.deactivate()
    fit = pyome.solve(m)
    assert_allclose(fit.probabilities, np.full((3, 7), 1 / 7))
    assert "no maximum-likelihood estimate" in " ".join(str(fit.summary()).split())


def test_a_changed_score_row_is_obeyed(m):
    m.score[VOLUME].set_value(m.score[VOLUME].body == 1)
    assert_allclose(PEER.score(pyome.solve(m).params.to_numpy()), [0, 1, 0], atol=1e-8)


def test_a_constraint_on_p_moves_p_and_not_theta(m):
    free = pyome.solve(m)
    m.floor = pyo.Param(initialize=0.2, mutable=True)
    m.heavy = pyo.Constraint(expr=m.p[VOLUME, 0] >= m.floor)
    fit = pyome.solve(m)
    assert_allclose(fit.params, free.params)
    assert fit.probabilities.loc[VOLUME, 0] == pytest.approx(0.2)
    multiplier, m.floor = m.dual[m.heavy], 0.2 - 1e-6
    assert (pyome.solve(m).entropy - fit.entropy) / 1e-6 == pytest.approx(multiplier, rel=1e-3)
    m.floor = 0.9
    with pytest.raises(pyome.SolverError, match="only a constraint on theta alone"):
        pyome.solve(m)


def test_a_probability_fixed_at_zero(m):
    m.p[VOLUME, 0].fix(0)
    fewer = finney().fit(support={VOLUME: np.linspace(-10, 10, 7)[1:]})
    assert_allclose(
        pyome.solve(m).probabilities.loc[VOLUME, 1:], fewer.probabilities.loc[VOLUME, :5]
    )


@pytest.mark.parametrize(
    "g",
    [
        lambda f, a, b: 9 - a**2 - b**2,
        lambda f, a, b: a**2 + b**2 - 80,
        lambda f, a, b: a / b - 2,
        lambda f, a, b: 20 - f.exp(b),
        lambda f, a, b: 0.5 - f.tanh(a / 5),
        lambda f, a, b: 400 - a * b,
    ],
)
def test_nonlinear_constraints(m, g):
    def best(loosening):
        row = {"type": "ineq", "fun": lambda t: g(np, t[1], t[2]) + loosening}
        return optimize.minimize(
            lambda t: -PEER.loglike(t),
            [-3, 5, 4],
            jac=lambda t: -PEER.score(t),
            constraints=row,
            tol=1e-14,
        )

    m.curved = pyo.Constraint(expr=g(pyo, m.theta[VOLUME], m.theta[RATE]) >= 0)
    fit = pyome.solve(m)
    assert_allclose(fit.params, best(0).x, rtol=1e-5)
    gain = (best(-1e-4).fun - best(1e-4).fun) / 2e-4
    assert m.dual[m.curved] == pytest.approx(gain, rel=1e-4, abs=1e-7)
    assert pyo.value(g(pyo, m.theta[VOLUME], m.theta[RATE])) > -1e-9


def test_nonlinear_constraints_that_conflict_are_named():
    m = finney().compile(constraints="log(Rate) >= 2; Intercept <= 9")
    m.ball = pyo.Constraint(expr=m.theta[VOLUME] ** 2 + m.theta[RATE] ** 2 <= 1)
    with pytest.raises(pyome.InfeasibleError) as caught:
        pyome.solve(m)
    assert caught.value.conflict == ("log(Rate) >= 2", "ball")


def test_auto_follows_the_constraints_that_the_model_now_has():
    m = endometrial().compile()
    with pytest.warns(pyome.SeparationWarning):
        assert pyome.solve(m).method == "penalized"
    assert m.penalized.active
    m.cap = pyo.Constraint(expr=m.theta["NV"] ** 2 <= 9)
    fit = pyome.solve(m)
    assert (fit.method, fit.params["NV"]) == ("exact", pytest.approx(3))
    assert m.entropy.active


def test_one_compiled_design_serves_many_responses():
    trees = load("trees")
    m = regression("trees", "Volume ~ Girth", family="gamma", link="log").compile()
    for y in (trees.Height, trees.Volume * 1e9):
        fresh = pyome.GLM.from_formula("y ~ Girth", trees.assign(y=y), "gamma", "log").fit()
        fit = pyome.solve(m, response=y)
        assert_allclose(
            [*fit.params, fit.llf, fit.entropy], [*fresh.params, fresh.llf, fresh.entropy]
        )


def test_what_cannot_be_solved_says_so(m):
    with pytest.raises(pyome.ArgumentError, match="compile"):
        pyome.solve(pyo.ConcreteModel())
    m.entropy.deactivate()
    with pytest.raises(pyome.ArgumentError, match="one active objective"):
        pyome.solve(m)


def test_the_algebraic_form_has_limits():
    with pytest.raises(pyome.ArgumentError, match="Firth"):
        finney().compile("algebraic", method="firth")
    with pytest.raises(pyome.ArgumentError, match="limit is 1,000,000"):
        pyome.GLM(np.arange(100_000) % 2, np.ones(100_000)).compile("algebraic")
