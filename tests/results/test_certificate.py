"""The certificate rejects what a solver wrongly calls a solution."""

from dataclasses import replace

import pytest
from samples import endometrial, finney

import pyome
from pyome.likelihoods.glm import GLMLikelihood
from pyome.solvers.ipopt import solve_ipopt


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
    monkeypatch.setattr(GLMLikelihood, "proves_maximum", lambda *arguments: True)
    with pytest.raises(pyome.SolverError):
        endometrial().fit(method="exact", support=(-100, 100))


def test_a_wrong_guess_of_the_binding_constraints_is_corrected(monkeypatch):
    texts = ["log(Rate) >= log(Volume)", "Intercept <= 0"]
    want, plan = finney().fit(constraints=texts), pyome.planning.Planner.plan
    monkeypatch.setattr(
        pyome.planning.Planner, "plan", lambda *arguments: replace(plan(*arguments), binding=[1])
    )
    assert finney().fit(constraints=texts).params.tolist() == pytest.approx(want.params.tolist())
