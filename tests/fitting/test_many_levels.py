"""A factor of many levels keeps the Jacobian sparse, with no loss of accuracy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import isotonic_regression

import pyome
from pyome.fitting.closed_forms import closed_forms
from pyome.solvers.adapters.ipopt import solve_ipopt
from pyome.solvers.bridge import Bridge

LEVELS, EACH = 150, 20


@pytest.fixture
def programs(monkeypatch):
    seen = []

    def recording(program, options):
        seen.append(program)
        return solve_ipopt(program, options)

    monkeypatch.setattr("pyome.solvers.run.get_adapter", lambda name: recording)
    return seen


def check_ordered_fit():
    codes = np.arange(LEVELS).repeat(EACH)
    y = np.random.default_rng(0).poisson(np.exp(1 + codes / LEVELS))
    data = pd.DataFrame({"y": y, "g": pd.Categorical(codes, ordered=True)})
    fit = pyome.GLM.from_formula("y ~ g", data, "poisson").fit(constraints="increasing(g)")
    means = isotonic_regression(y.reshape(LEVELS, EACH).mean(axis=1))
    assert_allclose(fit.predict()[::EACH], means, rtol=1e-9)
    wanted = closed_forms(fit._estimate, fit._estimate.point).score
    assert_allclose(fit.multipliers.score, wanted, atol=1e-5 * abs(wanted).max())


def test_an_ordered_factor_is_the_isotonic_regression(programs):
    check_ordered_fit()
    [program] = programs
    assert len(program.jacobian_structure[0]) < LEVELS**2 / 4


def test_an_entry_that_was_left_out_by_mistake_leads_to_a_second_solve(programs, monkeypatch):
    prepare = Bridge._prepare_nonlinear_terms

    def without_one_entry(bridge):
        prepare(bridge)
        if bridge.scaling.warm:
            functions, variables = bridge.pattern
            kept = ~((functions == bridge.kernel_functions[1]) & (variables == 0))
            bridge.pattern = functions[kept], variables[kept]

    monkeypatch.setattr(Bridge, "_prepare_nonlinear_terms", without_one_entry)
    check_ordered_fit()
    assert [program.warm for program in programs] == [True, False]
