"""The certificate rejects what a solver wrongly calls a solution."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from samples import endometrial, finney

import pyome
from pyome.fitting.certificate import CHECKS, certify
from pyome.fitting.solve import attempt
from pyome.formulation.model import Problem
from pyome.likelihoods.regression import Regression
from pyome.solvers.adapters.ipopt import solve_ipopt
from pyome.solvers.optimality import Residuals
from pyome.solvers.run import SolverChoice


def nudged(values, position):
    values = values.copy()
    values[position] += 1e-4
    return values


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: replace(r, x=nudged(r.x, 0)), "the score is 1.0e-04 standard errors from 0"),
        (lambda r: replace(r, x=nudged(r.x, -1)), "probabilities miss a sum of 1"),
        (lambda r: replace(r, multipliers=nudged(r.multipliers, -1)), "optimality conditions"),
        (lambda r: replace(r, x=r.x * float("nan")), "undefined"),
    ],
)
def test_a_small_lie_is_caught(spoil, message, monkeypatch):
    def liar(program, options):
        return spoil(solve_ipopt(program, options))

    monkeypatch.setattr("pyome.solvers.run.get_adapter", lambda name: liar)
    with pytest.raises(pyome.SolverError, match=message):
        finney().fit()


def test_a_point_far_out_is_no_root_even_if_separation_goes_unseen(monkeypatch):
    monkeypatch.setattr(Regression, "proves_maximum", lambda *arguments: True)
    with pytest.raises(pyome.SolverError):
        endometrial().fit(method="exact", support=(-100, 100))


def test_a_wrong_guess_of_the_binding_constraints_is_corrected(monkeypatch):
    texts = ["log(Rate) >= log(Volume)", "Intercept <= 0"]
    want, plan = finney().fit(constraints=texts), pyome.fitting.plan.Planner.plan
    monkeypatch.setattr(
        pyome.fitting.plan.Planner,
        "plan",
        lambda *arguments: replace(plan(*arguments), binding=[1]),
    )
    assert finney().fit(constraints=texts).params.tolist() == pytest.approx(want.params.tolist())


def solved(model):
    return attempt(Problem.of(model), SolverChoice()).estimate


def faults(estimate, floor=-np.inf):
    """The names of the checks that fail, as the user reads them."""
    failures = certify(estimate, Residuals(0.0, 0.0), floor).failures
    starts = {words.split("{")[0]: name for name, (_, words) in CHECKS.items()}
    starts["the score has a root"] = "is_maximum"
    return [name for text in failures for start, name in starts.items() if text.startswith(start)]


def with_state(estimate, **changes):
    return replace(estimate, constraints=replace(estimate.constraints, **changes))


def loosened(estimate, amount):
    tangent = estimate.constraints.tangent
    return with_state(estimate, tangent=replace(tangent, constant=tangent.constant + amount))


@pytest.fixture(scope="module")
def capped():
    estimate = solved(finney().compile(constraints="log(Volume) <= 3"))
    assert faults(estimate) == []
    return estimate


def test_score_alone_catches_a_wrong_multiplier(capped):
    wrong = capped.constraints.multipliers + 1e-5
    assert faults(with_state(capped, multipliers=wrong)) == ["score"]


def test_drift_alone_catches_a_step_that_is_small_only_in_standard_errors():
    root = finney().fit().params
    narrow = {name: (value - 1e-3, value + 1e-3) for name, value in root.items()}
    estimate = solved(finney().compile(support=narrow))
    moved = estimate.point + 5e-8 * estimate.whitened[0][:, 0]
    assert (faults(estimate), faults(replace(estimate, point=moved))) == ([], ["drift"])


def test_normalization_alone_catches_probabilities_that_do_not_sum_to_one(capped):
    assert faults(replace(capped, p=capped.p * (1 + 5e-8))) == ["normalization"]


def test_violation_alone_catches_a_constraint_that_the_solver_never_saw():
    inactive = solved(finney().compile(constraints="log(Volume) <= 9"))
    assert faults(loosened(inactive, -inactive.slack - 1e-8)) == ["violation"]


def test_multiplier_sign_alone_catches_a_constraint_that_should_not_bind():
    held = solved(finney().compile(constraints="log(Volume) == 3"))
    floor = replace(held.constraints.tangent, equality=np.array([False]))
    assert faults(with_state(held, tangent=floor)) == ["multiplier_sign"]


def test_complementarity_alone_catches_a_multiplier_on_a_slack_constraint(capped):
    slack = loosened(with_state(capped, imposed=np.array([False])), 1e-4)
    assert faults(slack) == ["complementarity"]


def test_is_maximum_alone_catches_a_root_that_curves_upward_along_a_constraint(capped):
    assert faults(with_state(capped, curvature=100 * np.eye(3))) == ["is_maximum"]


def test_is_maximum_alone_catches_a_lesser_maximum(capped, monkeypatch):
    monkeypatch.setattr(capped.spec.equations, "unimodal", False)
    height = capped.local.value
    assert (faults(capped, height), faults(capped, height + 1e-3)) == ([], ["is_maximum"])


def test_an_infinite_tolerance_excuses_no_violation():
    inactive = solved(finney().compile(constraints="log(Volume) <= 9"))
    tangent = inactive.constraints.tangent
    steep = replace(tangent, matrix=tangent.matrix * 1e200, constant=0 * tangent.constant)
    assert "violation" in faults(with_state(inactive, tangent=steep))


def test_feasibility_alone_catches_a_solver_that_ignores_a_users_row(monkeypatch):
    def careless(program, options):
        lower = np.where(program.row_lower < program.row_upper, -1e3, program.row_lower)
        return solve_ipopt(replace(program, row_lower=lower), options)

    monkeypatch.setattr("pyome.solvers.run.get_adapter", lambda name: careless)
    m = finney().compile()
    m.heavy = pyo.Constraint(expr=m.p["log(Volume)", 0] >= 0.2)
    with pytest.raises(pyome.SolverError, match=r"last point, a row of the scaled [^;]*\. Check"):
        pyome.solve(m)
