"""What a solver is given with `assist=False`, and from a far uniform start."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import finney

import pyome
from pyome.fitting.closed_forms import closed_forms
from pyome.solvers.adapters.ipopt import solve_ipopt
from pyome.studies import suite

ORDER = "log(Rate) >= log(Volume); Intercept <= 5"


def test_the_solver_gets_the_problem_as_it_stands(monkeypatch):
    programs = []

    def watchful(program, options):
        programs.append(program)
        return solve_ipopt(program, options)

    monkeypatch.setattr("pyome.solvers.run.get_adapter", lambda name: watchful)
    fit = finney().fit((-10, 12), constraints=ORDER, assist=False)
    [program] = programs
    assert not program.warm
    # Both constraints, and the complementarity.
    assert (program.row_lower != program.row_upper).sum() == 3
    assert_allclose(program.start, [1, 1, 1, 0, 0] + [1 / 7] * 21, atol=1e-12)
    score = finney()._likelihood
    score = score.basis.gradients_to_user(score.evaluate(score.basis.to_working(np.ones(3))).score)
    assert_allclose(program.constraints(program.start)[6:9], score)
    assert fit.constraints.binds.tolist() == [True, False]
    assert json.loads(fit.to_json())["solver"]["assist"] is False


@pytest.mark.parametrize("method", ["exact", "penalized", "firth"])
def test_the_fit_is_the_same(method):
    want, fit = (finney().fit(constraints=ORDER, method=method, assist=a) for a in (True, False))
    assert_allclose(fit.params, want.params, atol=1e-7)
    assert_allclose(fit.bse, want.bse, atol=1e-7)
    for name in ("score", "normalization", "expectation", "constraints"):
        assert_allclose(getattr(fit.multipliers, name), getattr(want.multipliers, name), atol=1e-6)
    assert fit.test_constraints().type_b.pvalue == pytest.approx(
        want.test_constraints().type_b.pvalue
    )


@pytest.mark.parametrize("spoiled", ["x", "multipliers"])
def test_the_certificate_judges_it(spoiled, monkeypatch):
    def careless(program, options):
        result = solve_ipopt(program, options)
        return replace(result, **{spoiled: getattr(result, spoiled) * 1.001})

    monkeypatch.setattr("pyome.solvers.run.get_adapter", lambda name: careless)
    with pytest.raises(pyome.SolverError, match="Try assist=True"):
        finney().fit(constraints=ORDER, assist=False)


def test_what_follows_from_the_binding_set_is_the_same():
    fits = [finney().fit(constraints=ORDER, assist=assist) for assist in (True, False)]
    want, found = (closed_forms(fit._estimate, fit._estimate.point) for fit in fits)
    assert_allclose(found.score, want.score, atol=1e-7)
    assert_allclose(found.constraints, want.constraints, atol=1e-7)


@pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
def test_a_maximum_that_only_edges_hold_in_place():
    model = suite.on_an_edge(8, "binomial", "log", 16, 4)
    assert_allclose(model.fit(assist=False).params, model.fit().params, atol=1e-7)


def test_assist_is_true_or_false():
    with pytest.raises(pyome.ArgumentError, match="True or False"):
        finney().fit(assist="no")


@pytest.mark.parametrize(
    ("seed", "family", "support", "constraints"),
    [
        (23, "poisson", (-5, 30), None),
        (1, "poisson", (-3, 60), "x1 <= x2"),
        (2, "gamma", (-30, 5), None),
    ],
)
def test_a_uniform_start_at_which_the_exponentials_are_huge(seed, family, support, constraints):
    model = suite.regression(seed, family=family, link="log")
    fit = model.fit(support, constraints=constraints, start="uniform")
    assert fit.method == "exact"
    assert_allclose(fit.params, model.fit(constraints=constraints).params, atol=1e-7)
