"""Every regression meets the Karush–Kuhn–Tucker conditions under random linear constraints."""

import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_examples import REGRESSIONS
from numpy.testing import assert_allclose

import pyome


@cache
def free_fit(name):
    model = REGRESSIONS[name]()
    return model, model.fit()


def random_rows(random, free):
    """Aθ ≥ b, with some equalities. A point near the free estimate meets them, and it does not."""
    size, factor = len(free.params), np.linalg.cholesky(free.cov_params())
    count, direction = random.integers(1, size + 2), random.normal(size=size)
    inside = free.params.to_numpy() + factor @ direction / np.linalg.norm(direction)
    A = random.normal(size=(count, size)) / free.bse.to_numpy()
    A[0] *= np.sign(A[0] @ (inside - free.params))
    equal = (random.random(count) < 0.2) & (np.arange(count) < size - 1)
    room = np.where(equal, 0, random.exponential(0.3, count))
    room[0] = 0
    return A, A @ inside - room, equal


def as_text(names, row, bound, equal):
    terms = " ".join(f"{a:+.17g} * `{name}`" for a, name in zip(row, names, strict=True))
    return f"{terms} {'==' if equal else '>='} {bound:.17g}"


def gradient(fit, steps):
    """Of ℓ/φ in θ, by central differences of its value alone."""
    likelihood, theta = fit._likelihood, fit.params.to_numpy()

    def value(at):
        return likelihood.evaluate(likelihood.basis.to_working(at)).value

    rises = np.array([value(theta + step) - value(theta - step) for step in np.diag(steps)])
    return rises / (2 * steps) / fit._estimate.dispersion


@pytest.mark.parametrize("name", REGRESSIONS)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_conditions_hold(name, seed):
    model, free = free_fit(name)
    A, b, equal = random_rows(np.random.default_rng(seed), free)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyome.ConstraintWarning)
        fit = model.fit(
            constraints=[as_text(model.names, *r) for r in zip(A, b, equal, strict=True)]
        )
    slack, nu = A @ fit.params.to_numpy() - b, fit.multipliers.constraints.to_numpy()
    assert (slack > -1e-8).all()
    assert (nu[~equal] >= 0).all()
    assert nu.any()
    assert_allclose(slack[equal | (nu > 1e-8)], 0, atol=1e-8)

    pull, errors = nu @ A, free.bse.to_numpy()
    if (edges := fit._estimate.edges) is not None:
        assert (edges.multipliers > -1e-8).all()
        pull = pull + edges.multipliers @ edges.tangent.matrix
    assert_allclose(gradient(fit, 1e-4 * errors) * errors, -pull * errors, rtol=1e-5, atol=1e-6)
