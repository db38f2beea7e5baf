"""A quick part of benchmarks/sweep.py, and the kinds of failure that the whole of it has found."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome
from pyome.constraints.read import read_constraints
from pyome.fitting.newton.cutting_planes import working_polyhedron
from pyome.fitting.newton.step import maximize

sweep = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/sweep.py")))


def test_every_family_link_and_kind_of_design(capsys):
    assert sweep.main(2 * len(sweep.MODELS) * len(sweep.KINDS)) == 0, capsys.readouterr().out


@pytest.mark.parametrize("seed", [3, 21, 33])
def test_the_check_rejects_what_is_not_the_maximum(seed):
    case = sweep.draw(seed)
    fit = sweep.fit(case)
    theta, nu = fit.params.to_numpy(), sweep.multipliers(fit)
    assert not sweep.kkt_fault(case, theta, nu)
    assert sweep.kkt_fault(case, theta - 1e-3 * np.eye(len(theta))[0], nu)
    assert "score" in sweep.kkt_fault(case, theta, 0 * nu)


@pytest.mark.parametrize("seed", [124, 733])
def test_estimates_far_out_along_an_almost_flat_direction(seed):
    assert sweep.main(1, seed) == 0


def monotone_spline(seed):
    random = np.random.default_rng(seed)
    count, size = random.choice([60, 100, 200]), random.choice([5, 6, 8])
    x = random.uniform(0, 100, count).round()
    y = random.binomial(1, 1 / (1 + np.exp(4 - x / 20)))
    model = pyome.GLM.from_formula(f"y ~ bs(x, df={size})", pd.DataFrame({"x": x, "y": y}))
    return model, y, " <= ".join(["0", *model.names[1:]])


def test_a_spline_whose_first_newton_steps_overshoot_is_still_seen_to_be_separated():
    model, y, rising = monotone_spline(108)
    # This direction keeps the order, lowers 20 means that have no event, and changes no other.
    moves = model._likelihood.design.X.dense() @ np.array([-1, 0, 1, 1, 1, 1, 1, 1, 1])
    moved = abs(moves) > 1e-14
    assert moved.sum() == 20 and (moves[moved] < 0).all() and not y[moved].any()
    assert model.separation(rising).kind == "quasi-complete"
    with pytest.raises(pyome.SeparationError):
        model.fit(constraints=rising, method="exact")


def test_a_constrained_step_that_has_lost_its_accuracy_proves_nothing():
    model, _, rising = monotone_spline(108)
    likelihood = model._likelihood
    polyhedron = working_polyhedron(likelihood, read_constraints(rising, likelihood))
    found = maximize(likelihood, likelihood.starts()[0], polyhedron, 0.05, lambda *step: True)
    assert found.newton.size < 0.05 and not found.proven


def test_a_nearly_separated_spline():
    model, y, rising = monotone_spline(116)
    fit, size = model.fit(constraints=rising, method="exact"), len(model.names) - 1
    X, A = fit._likelihood.design.X.dense(), np.diff(np.diag([0.0] + [1.0] * size), axis=0)
    assert (A @ fit.params).min() > -1e-8
    assert_allclose(X.T @ (y - fit.predict()), -sweep.multipliers(fit) @ A, atol=1e-9)
