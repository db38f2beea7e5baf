"""Three ways to the constrained estimate: `fit`, `assist=False`, and a model that stands alone."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.repn.plugins.nl_writer import NLWriter
from samples import endometrial, finney, regression

import pyome
from pyome.solvers import registry
from pyome.studies import suite

pytestmark = pytest.mark.skipif(
    not registry.is_installed("pyomo:pounce"), reason="needs the solvers extra"
)
VOLUME, RATE = "log(Volume)", "log(Rate)"


def solved(m):
    result = pyo.SolverFactory("pounce").solve(m, options={"bound_relax_factor": 0})
    assert pyo.check_optimal_termination(result)
    return values(m.theta)


def values(variable):
    return [part.value for part in variable.values()]


def assert_agree(m):
    """On θ and on ν. It gives the model that stands alone."""
    alone = pyome.standalone(m)
    fit, unassisted = pyome.solve(m), pyome.solve(m, assist=False)
    for theta in (solved(alone), unassisted.params):
        assert_allclose(theta, fit.params, atol=1e-5, rtol=0)
    for nu in (values(alone.nu)[: len(fit.constraints)], unassisted.multipliers.constraints):
        assert_allclose(nu, fit.multipliers.constraints, atol=1e-4)
    assert_allclose(unassisted.bse, fit.bse, atol=1e-5)
    return alone


@pytest.mark.parametrize("seed", range(24))
def test_random_orderings(seed):
    """Counts in single cells often tie, which leaves both a slack and its multiplier at 0."""
    random, family = np.random.default_rng(seed), ("binomial", "poisson", "gaussian")[seed % 3]
    levels = random.integers(3, 9)
    group = np.repeat(np.arange(levels), 4 if family == "gaussian" or seed % 2 else 1)
    eta = random.normal(0, 0.4, levels)[group]
    y = {
        "binomial": np.clip(random.binomial(20, 1 / (1 + np.exp(-eta))), 1, 19),
        "poisson": 1 + random.poisson(5 * np.exp(eta)),
        "gaussian": 3 * random.normal(eta),
    }[family]
    data, trials = pd.DataFrame({"y": y, "g": group}), 20 if family == "binomial" else None
    model = pyome.GLM.from_formula("y ~ C(g)", data, family, trials=trials)
    order = " <= ".join(random.permutation(["0", *model.names[1:]]))
    assert_agree(model.compile("algebraic", constraints=order))


def test_it_starts_from_uniform_p_and_leaves_the_original():
    m = finney().compile("algebraic", constraints=f"{RATE} >= {VOLUME}")
    fit = pyome.solve(m)
    alone = pyome.standalone(m)
    assert set(values(alone.p)) == {1 / 7} and values(alone.nu) == [0]
    assert type(alone) is pyo.ConcreteModel and alone.component("active_set") is None
    assert values(m.theta) == fit.params.tolist() and m.component("nu") is None
    assert_allclose(solved(alone.clone()), fit.params, atol=1e-6)


@pytest.mark.filterwarnings("ignore::pyome.errors.SeparationWarning")
def test_it_unpickles_without_pyome(tmp_path):
    models = [
        finney().compile("algebraic", constraints=f"{RATE} >= 6"),
        endometrial().compile("algebraic"),
    ]
    (tmp_path / "m").write_bytes(pickle.dumps([pyome.standalone(m) for m in models]))
    code = "import sys, pickle; sys.modules['pyome'] = None; pickle.load(open('m', 'rb'))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    "edit",
    [
        lambda m, a, b: a.setub(3),
        lambda m, a, b: a.fix(2),
        lambda m, a, b: (a.fix(2), m.rows.add(b <= a)),
        lambda m, a, b: m.rows.add((0, b, 3)),
        lambda m, a, b: (m.rows.add(a == b), m.rows.add(2 * a == 2 * b)),
        lambda m, a, b: m.rows.add(a**2 + b**2 <= 9),
        lambda m, a, b: (m.rows.add(a <= m.t), m.rows.add(b <= m.t), m.t.setub(0.5)),
    ],
)
def test_the_users_own_constraints(edit):
    m = finney().compile("algebraic")
    m.rows, m.t = pyo.ConstraintList(), pyo.Var()
    edit(m, m.theta[VOLUME], m.theta[RATE])
    alone = assert_agree(m)
    assert alone.theta[VOLUME].fixed == m.theta[VOLUME].fixed
    assert alone.theta[VOLUME].bounds == m.theta[VOLUME].bounds


def test_a_constraint_on_p_and_a_parameter_stay_in_force():
    m = finney().compile("algebraic")
    m.cap, m.weight = (pyo.Param(initialize=level, mutable=True) for level in (3.0, 1.0))
    m.row = pyo.Constraint(expr=m.weight * m.theta[VOLUME] <= m.cap)
    m.heavy = pyo.Constraint(expr=m.p[RATE, 0] >= 0.2)
    alone = pyome.standalone(m)
    alone.cap, alone.weight = 8.0, 2.0
    want = finney().fit(constraints=f"2 * {VOLUME} <= 8")
    assert_allclose(solved(alone), want.params, atol=1e-6)
    assert_allclose(values(alone.nu), want.multipliers.constraints, atol=1e-6)
    assert alone.p[RATE, 0].value == pytest.approx(0.2, abs=1e-6)


def test_a_long_sum_of_absolute_values():
    model = suite.regression(0, rows=100, columns=9)
    text = " + ".join(f"abs({name})" for name in model.names[1:]) + " <= 1"
    alone, fit = (
        pyome.standalone(model.compile("algebraic", constraints=text)),
        model.fit(constraints=text),
    )
    assert_allclose(solved(alone), fit.params, atol=1e-6)
    assert alone.label[0] == "stated[0]"
    assert alone.nu[0].value == pytest.approx(fit.multipliers.constraints.item())


def test_multipliers_allow_for_a_dispersion():
    model = regression("trees", "Volume ~ Girth", family="gamma", link="log")
    assert assert_agree(model.compile("algebraic", constraints="Girth <= 0.1")).nu[0].value > 100


@pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
@pytest.mark.parametrize(
    ("y", "arguments"),
    [
        ([2, 5, 10, 10], {"link": "log", "trials": 10}),
        ([0, 0, 3, 9], {"family": "poisson", "link": "identity"}),
    ],
)
def test_an_estimate_on_the_edge_of_a_link(y, arguments):
    model = pyome.GLM.from_formula("y ~ x", pd.DataFrame({"y": y, "x": range(4)}), **arguments)
    alone, edges = assert_agree(model.compile("algebraic")), model.fit().edges
    assert max(values(alone.nu)) == pytest.approx(edges.multiplier.item())
    assert_allclose(model.fit(assist=False).edges, edges)


def test_separated_data_give_the_penalized_model():
    m = endometrial().compile("algebraic", constraints="EH >= -2", penalty=2)
    with pytest.warns(pyome.SeparationWarning, match="penalized"):
        alone = pyome.standalone(m)
    want = endometrial().fit(constraints="EH >= -2", method="penalized", penalty=2)
    assert_allclose(solved(alone), want.params, atol=1e-5)
    nu = abs(alone.dual[alone.stated[0]]) * alone.tau.value
    assert nu == pytest.approx(want.multipliers.constraints.item(), rel=1e-4)


def test_the_kernel_form_says_what_to_do():
    advice = r"standalone.*algebraic"
    with pytest.raises(pyome.PyomeError, match=advice):
        pyo.SolverFactory("pounce").solve(finney().compile())
    with pytest.raises(pyome.PyomeError, match=advice):
        NLWriter().write(finney().compile(method="penalized"), sys.stdout)
    with pytest.raises(pyome.ArgumentError, match="algebraic"):
        pyome.standalone(finney().compile())
    with pytest.raises(pyome.ArgumentError, match="standalone takes"):
        pyome.standalone(finney())


@pytest.mark.filterwarnings("error")
def test_the_plain_algebraic_model_warns_only_if_it_has_constraints():
    assert_allclose(solved(finney().compile("algebraic")), finney().fit().params, atol=1e-6)
    m = finney().compile("algebraic", constraints=f"{RATE} >= {VOLUME}")
    with pytest.raises(pyome.ConstraintWarning, match="standalone"):
        solved(m)
    pyome.solve(m, "pyomo:pounce")
    m = finney().compile("algebraic", constraints=f"{RATE} >= 0")
    pyome.solve(m, "pyomo:pounce")
