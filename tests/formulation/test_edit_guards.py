"""An edit to the ConcreteModel is honoured or refused by name, and never dropped."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo import dae, gdp, mpec
from pyomo.core.base.component import ActiveComponent
from samples import endometrial, finney

import pyome
from pyome.fitting.certificate import check_slopes
from pyome.formulation.model import Problem
from pyome.formulation.model_constraints import ModelConstraints
from pyome.solvers.adapters.ipopt import solve_ipopt


def compiled(**arguments):
    m = finney().compile(**arguments)
    return m, m.theta["log(Volume)"], m.theta["log(Rate)"]


class Novelty(ActiveComponent):
    def __init__(self):
        super().__init__(ctype=Novelty)


def logical(block, a, b):
    block.flag = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=~block.flag)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda block, a, b: pyo.SOSConstraint(var=a.parent_component(), sos=1),
        lambda block, a, b: gdp.Disjunction(expr=[[a <= 1], [b <= 1]]),
        lambda block, a, b: gdp.Disjunct(),
        lambda block, a, b: mpec.Complementarity(expr=mpec.complements(a >= 0, b >= 0)),
        lambda block, a, b: Novelty(),
        logical,
    ],
)
def test_an_unknown_kind_is_refused_while_it_is_active(make, nested):
    m, a, b = compiled()
    m.outer = pyo.Block([1, 2])
    m.outer[2].inner = pyo.Block()
    block = m.outer[2].inner if nested else m
    block.mine = make(block, a, b)
    with pytest.raises(pyome.ConstraintError, match=r"honour (outer\[2\]\.inner\.)?mine"):
        pyome.solve(m)
    for part in [m.outer] if nested else [m.mine, m.component("mine_disjuncts")]:
        if part is not None:
            part.deactivate()
    assert_allclose(pyome.solve(m).params, finney().fit().params)


def test_known_kinds_are_honoured_in_a_sub_block():
    m, a, _ = compiled()
    block = m.block = pyo.Block()
    block.time, block.two = dae.ContinuousSet(bounds=(0, 1)), pyo.RangeSet(2)
    block.cap, block.on = pyo.Param(initialize=3, mutable=True), pyo.Var(domain=pyo.Binary)
    block.on.fix(1)
    block.room = pyo.Expression(expr=block.cap * block.on - a)
    block.row = pyo.Constraint(expr=block.room >= 0)
    assert pyome.solve(m).params["log(Volume)"] == pytest.approx(3)


def replace_with_variable(name):
    return lambda m, a: (m.del_component(name), m.add_component(name, pyo.Var()))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m, a: setattr(a, "domain", pyo.Integers), r"Volume.*continuous"),
        (lambda m, a: setattr(m.p["Intercept", 0], "domain", pyo.Binary), "Intercept.*continuous"),
        (lambda m, a: (a.fix(5), a.setub(3)), "Volume.*outside its bounds"),
        (lambda m, a: a.fix(np.nan), "Volume.*finite"),
        (lambda m, a: m.pull["Intercept"].set_value(1), r"pull\[Intercept\]"),
        (lambda m, a: m.active_set.add_component("mine", pyo.Constraint(expr=a <= 1)), "mine"),
        (lambda m, a: (m.add_component("sosno", pyo.Suffix()), m.sosno.set_value(a, 1)), "sosno"),
        (replace_with_variable("dual"), "dual"),
        (replace_with_variable("p"), "component p was replaced"),
    ],
)
def test_an_edit_that_would_be_lost_is_refused(edit, message):
    m, a, _ = compiled(constraints="log(Rate) >= log(Volume)")
    pyome.solve(m)
    edit(m, a)
    with pytest.raises(pyome.ConstraintError, match=message):
        pyome.solve(m)


@pytest.mark.parametrize("form", ["kernel", "algebraic"])
@pytest.mark.parametrize("name", ["active_set", "penalized", "tau", "minimized"])
def test_a_users_component_keeps_its_name_and_its_force(name, form):
    m, a, _ = compiled(form=form)
    mine = pyo.Constraint(expr=a**2 <= 9)
    m.add_component(name, mine)
    for model in (m, m, m.clone()):
        fit = pyome.solve(model)
        assert (fit.method, fit.params["log(Volume)"]) == ("exact", pytest.approx(3))
    assert m.component(name) is mine and m.dual[mine] > 0


@pytest.mark.filterwarnings("ignore::pyome.errors.SeparationWarning")
def test_the_turn_to_a_penalized_fit_drops_nothing():
    m = endometrial().compile()
    m.tau = pyo.Param(initialize=7.0, mutable=True)
    assert_allclose(pyome.solve(m).params, endometrial().fit().params)
    assert m.tau.value == 7
    m.tau_.set_value(3)
    with pytest.raises(pyome.ConstraintError, match="tau_"):
        pyome.solve(m)

    m = endometrial().compile()
    m.del_component("entropy")
    m.mine = pyo.Objective(expr=sum(p**2 for p in m.p.values()))
    with pytest.raises(pyome.SeparationError, match=r"your objective \(mine\)"):
        pyome.solve(m)


def test_a_solve_leaves_no_bound_or_component_behind():
    m, a, b = compiled()
    m.cap = pyo.Param(initialize=3, mutable=True)
    m.ball = pyo.Constraint(expr=b**2 <= 4)
    before = set(m.component_map())
    m.theta["Intercept"].domain = pyo.NonNegativeReals
    a.setub(m.cap)
    assert pyome.solve(m).params["Intercept"] == 0
    m.theta["Intercept"].domain, m.cap = pyo.Reals, 100
    m.ball.deactivate()
    assert_allclose(pyome.solve(m).params, finney().fit().params)
    assert set(m.component_map()) == before
    assert (m.theta["Intercept"].bounds, a.bounds) == ((None, None), (None, 100))


STEEP = [(pyo.sqrt, 0), (lambda b: b**0.1, 0), (lambda b: (b - 1) ** 0.25, 1), (pyo.acos, 1)]


@pytest.mark.parametrize(("steep", "level"), STEEP)
def test_a_steep_term_of_a_fixed_parameter_is_its_value(steep, level):
    m, a, b = compiled()
    b.fix(level)
    m.c = pyo.Constraint(expr=steep(b) + a <= 1)
    m.inactive = pyo.Constraint(expr=steep(b) <= 1)
    want = finney().fit(constraints=f"log(Rate) == {level}; log(Volume) <= 1")
    assert_allclose(pyome.solve(m).params, want.params)
    assert m.dual[m.c] == pytest.approx(want.multipliers.constraints.iloc[1])


def test_a_steep_constraint_is_not_certified_while_violated():
    m, a, b = compiled()
    b.setub(0)
    m.c = pyo.Constraint(expr=pyo.sqrt(a * b) + a <= 1)
    with pytest.raises(pyome.PyomeError, match="constraint c has no finite"):
        pyome.solve(m)
    assert len(m.dual) == 0


def test_a_tolerance_that_an_unsteady_slope_has_widened_is_refused():
    m, a, b = compiled(constraints="log(Rate) == 0")
    m.c = pyo.Constraint(expr=pyo.sqrt(b + 1e-40) + a <= 1)
    estimate = finney().fit(constraints="log(Rate) == 0; log(Volume) <= 9")._estimate
    with ModelConstraints(Problem.of(m)).lifted() as constraints:
        state = replace(estimate.constraints, tangent=constraints.tangent(estimate.theta))
        estimate = replace(estimate, constraints=state)
        assert 0.8 < -estimate.slack[1] < estimate.slack_tolerance[1]
        with pytest.raises(pyome.ConstraintError, match="constraint c has no finite slope"):
            check_slopes(constraints, estimate)


def test_a_constraint_in_large_units_is_not_taken_for_a_steep_one():
    m, a, _ = compiled()
    m.c = pyo.Constraint(expr=1e7 * a**2 <= 9e7)
    assert pyome.solve(m).params["log(Volume)"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("term", "in_objective", "message"),
    [
        (lambda z: pyo.sqrt(z[0] ** 2 + z[1] ** 2), False, "constraint c has no finite derivative"),
        (lambda z: pyo.sqrt(z[0] ** 2 + z[1] ** 2), True, "objective has no finite derivative"),
        (lambda z: z[0] ** 1.5, True, "no finite second derivative"),
        (lambda z: pyo.log(z[0]), False, "no certified solution"),
    ],
)
def test_no_solver_is_given_a_derivative_that_is_not_finite(
    term, in_objective, message, monkeypatch
):
    def watchful(program, options):
        x, y = program.start, np.ones(len(program.row_lower))
        derivatives = [program.gradient(x), program.jacobian(x), program.hessian(x, y, 1.0)]
        assert np.isfinite(np.concatenate(derivatives)).all()
        return solve_ipopt(program, options)

    monkeypatch.setattr("pyome.solvers.run.get_adapter", lambda name: watchful)
    m = pyome.Poisson([5, 7, 7, 4]).compile()
    m.z = pyo.Var([0, 1])
    if in_objective:
        m.entropy.set_value(m.entropy.expr - term(m.z) + m.z[0])
    else:
        m.c = pyo.Constraint(expr=term(m.z) <= m.theta["rate"])
    with pytest.raises(pyome.SolverError, match=message):
        pyome.solve(m)
