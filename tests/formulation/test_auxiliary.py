"""Constraints that are written with variables of the user's own."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from samples import endometrial, finney, with_ones
from scipy.special import expit

import pyome

VOLUME, RATE = "log(Volume)", "log(Rate)"


def compiled(**arguments):
    m = finney().compile(**arguments)
    m.t, m.s = pyo.Var(), pyo.Var()
    m.rows = pyo.ConstraintList()
    return m, m.theta[VOLUME], m.theta[RATE]


def assert_same(fit, want):
    assert_allclose(fit.params, want.params, atol=1e-7)
    assert_allclose(fit.bse, want.bse, atol=1e-6)
    assert fit.df_resid == want.df_resid


def assert_holds(m):
    for row in m.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) > -1e-7, row.name


def with_l1_bound(m, names, bound):
    m.size = pyo.Var(names, domain=pyo.NonNegativeReals)
    m.above = pyo.Constraint(names, rule=lambda m, j: m.theta[j] <= m.size[j])
    m.below = pyo.Constraint(names, rule=lambda m, j: -m.theta[j] <= m.size[j])
    m.bound = pyo.Constraint(expr=sum(m.size.values()) <= bound)
    return m


@pytest.mark.parametrize("assist", [True, False])
@pytest.mark.parametrize("method", ["exact", "penalized"])
@pytest.mark.parametrize("cap", [0.5, 4.9, 50])
def test_a_common_ceiling(cap, method, assist):
    m, a, b = compiled(method=method)
    rows = [m.rows.add(row) for row in (a <= m.t, b <= m.t, m.t <= cap)]
    fit = pyome.solve(m, assist=assist)
    want = finney().fit(constraints=f"({VOLUME}, {RATE}) <= {cap}", method=method)
    assert_same(fit, want)
    nu = want.multipliers.constraints.tolist()
    assert_allclose([m.dual[row] for row in rows], [*nu, sum(nu)], atol=1e-7)
    assert list(fit.constraints.index) == [row.name for row in rows]
    assert_holds(m)


@pytest.mark.parametrize("form", ["kernel", "algebraic"])
def test_a_bound_on_the_variable_is_a_constraint_and_stays(form):
    m, a, b = compiled(form=form)
    m.rows.add(a <= m.t), m.rows.add(b <= m.t), m.t.setub(2)
    fit, want = pyome.solve(m), finney().fit(constraints=f"({VOLUME}, {RATE}) <= 2")
    assert_same(fit, want)
    assert fit.multipliers.constraints["t <= 2"] == pytest.approx(sum(want.multipliers.constraints))
    assert (m.t.value, m.t.bounds) == (pytest.approx(2), (None, 2))
    assert_same(pyome.solve(m), want)


@pytest.mark.parametrize("assist", [True, False])
@pytest.mark.parametrize(
    ("rows", "text"),
    [
        (lambda a, b, s, t: [a <= t, t <= b], "A <= B"),
        (lambda a, b, s, t: [a <= t, t <= s, s <= 1], "A <= 1"),
        (lambda a, b, s, t: [t == a - b, t <= 0], "A <= B"),
        (lambda a, b, s, t: [t == a + b, t >= 0, t <= 100], None),
        (lambda a, b, s, t: [a <= t, b <= t], None),
        (lambda a, b, s, t: [a <= s + t, s + t <= 1], "A <= 1"),
        (lambda a, b, s, t: [a <= t, t <= 1, 2 * t <= 2], "A <= 1"),
        (lambda a, b, s, t: [a <= 1e-4 * t, t <= 1e4], "A <= 1"),
        (lambda a, b, s, t: [a**2 <= t, t <= 4], "A <= 2"),
        (lambda a, b, s, t: [t == a + b, t**2 <= 9], "A + B <= 3"),
        (lambda a, b, s, t: [a <= s + t, s**2 + t**2 <= 2], "A <= 2"),
        (lambda a, b, s, t: [a + (t - 1) ** 2 <= 2], "A <= 2"),
    ],
)
def test_the_fit_is_that_with_the_variables_eliminated(rows, text, assist):
    m, a, b = compiled()
    for row in rows(a, b, m.s, m.t):
        m.rows.add(row)
    text = text and text.replace("A", VOLUME).replace("B", RATE)
    fit = pyome.solve(m, assist=assist)
    assert_same(fit, finney().fit(constraints=text))
    assert_holds(m)
    assert "rows[1]" in str(fit.summary()) and "rows[1]" in str(fit.explain())


@pytest.mark.parametrize("assist", [True, False])
@pytest.mark.parametrize(("seed", "columns"), [(0, 3), (1, 6), (2, 12), (3, 25)])
def test_an_l1_bound_meets_the_conditions_of_the_lasso(seed, columns, assist):
    random = np.random.default_rng(seed)
    X = with_ones(*random.normal(size=(columns, 200)))
    y = random.random(200) < expit(X[:, 1] - X[:, 2])
    model = pyome.GLM(y, X)
    m = with_l1_bound(model.compile(), model.names[1:], 1.0)
    fit, price = pyome.solve(m, assist=assist), m.dual[m.bound]
    theta = fit.params.to_numpy()
    mean, kept = expit(X @ theta), abs(theta) > 1e-7
    score = X.T @ (y - mean)
    assert abs(theta[1:]).sum() == pytest.approx(1) and not kept.all()
    normal = np.append(0, np.sign(theta[1:]))[kept]
    assert_allclose(score[kept], price * normal, atol=1e-6)
    assert (abs(score[~kept]) < price).all()
    above, below = ([m.dual[row] for row in side.values()] for side in (m.above, m.below))
    assert_allclose(np.subtract(above, below), score[1:], atol=1e-6)
    free = np.linalg.inv(X[:, kept].T * mean * (1 - mean) @ X[:, kept])
    covariance = free - np.outer(free @ normal, free @ normal) / (normal @ free @ normal)
    assert_allclose(fit.bse[kept] ** 2, covariance.diagonal(), atol=1e-8)
    assert (fit.bse[~kept] == 0).all()


@pytest.mark.filterwarnings("error")
def test_an_l1_bound_bounds_what_separation_would_let_diverge():
    fit = pyome.solve(with_l1_bound(endometrial().compile(), ["NV"], 3))
    assert_same(fit, endometrial().fit(constraints="NV <= 3"))


@pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
@pytest.mark.parametrize("assist", [True, False])
def test_beside_the_edge_of_a_link(assist):
    model = pyome.GLM([2, 5, 10, 10], with_ones(np.arange(4.0)), link="log", trials=10)
    fit = pyome.solve(with_l1_bound(model.compile(), ["x1"], 0.25), assist=assist)
    assert_same(fit, model.fit(constraints="x1 <= 0.25"))
    assert len(fit.edges) == 1


def test_a_variable_that_only_reports_restricts_nothing():
    m, a, b = compiled()
    m.rows.add(m.t == a + b)
    fit = pyome.solve(m)
    assert m.t.value == pytest.approx(a.value + b.value)
    assert_allclose(fit.conf_int(method="profile"), finney().fit().conf_int(method="profile"))


def test_a_conflict_through_a_variable_is_named():
    m, a, b = compiled()
    for row in (a <= m.t, b <= m.t, m.t <= 1, a >= 2):
        m.rows.add(row)
    with pytest.raises(pyome.InfeasibleError) as caught:
        pyome.solve(m)
    assert caught.value.conflict == ("rows[1]", "rows[3]", "rows[4]")


def test_a_whole_number_is_refused():
    m, a, _ = compiled()
    m.t.domain = pyo.Binary
    m.rows.add(a <= m.t)
    with pytest.raises(pyome.ConstraintError, match="t must be continuous"):
        pyome.solve(m)


@pytest.mark.filterwarnings("ignore::pyome.errors.SeparationWarning")
@pytest.mark.parametrize("copy", [lambda m: m, lambda m: m.clone()])
def test_a_score_row_deactivated_after_a_penalized_solve_stays_so(copy):
    m, fresh = endometrial().compile(), endometrial().compile()
    assert pyome.solve(m).method == "penalized"
    m = copy(m)
    for model in (m, fresh):
        model.score["NV"].deactivate()
    assert_same(pyome.solve(m), pyome.solve(fresh))
    assert [row.active for row in m.score.values()] == [True, False, True, True]
