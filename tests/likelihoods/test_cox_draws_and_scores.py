"""Survival times that are drawn for the bootstrap, and score residuals that are not written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import pyome
from pyome.likelihoods.cox import risk_sets
from pyome.matrix import sparse as sparse_matrix


def survival(size, strata, rounded, seed=0):
    random = np.random.default_rng(seed)
    X, stratum = random.normal(size=(size, 2)), np.arange(size) % strata
    time = random.exponential(np.exp(-X @ [0.8, 0.0]) * (1 + stratum % 3))
    censoring = random.exponential(3, size)
    seen = np.minimum(time, censoring)
    return pyome.Cox(np.ceil(10 * seen) if rounded else seen, X, time <= censoring, stratum)


@pytest.mark.parametrize(("strata", "rounded"), [(1, False), (4, False), (3, True)])
def test_draws_follow_the_fitted_model(strata, rounded):
    """Under the model, the score has mean 0 and the information as its variance."""
    cox = survival(240, strata, rounded)._likelihood
    point, random = cox.basis.to_working(np.array([0.8, 0.0])), np.random.default_rng(1)
    draws = [cox.drawn(point, 1.0, random) for _ in range(300)]
    found = [draw.evaluate(point) for draw in draws]
    ratios = np.array([each.score / np.sqrt(each.information.diagonal()) for each in found])
    assert_allclose(ratios.mean(axis=0), 0, atol=0.35 if rounded else 0.2)
    assert_allclose(ratios.std(axis=0), 1, atol=0.15)
    events = np.mean([len(draw.sets.events) for draw in draws])
    assert events == pytest.approx(len(cox.sets.events), rel=0.04)
    assert rounded == (len(draws[0].sets.first) < len(draws[0].sets.events))


def test_the_bootstrap_agrees_with_the_large_sample_test():
    model = survival(150, 2, False, seed=3)
    free, name = model.fit(), model.names[1]
    fit = model.fit(constraints=f"{name} {'>=' if free.params[name] > 0 else '<='} 0")
    expected = stats.norm.sf(abs(free.tvalues[name]))
    assert fit.test_constraints(bootstrap=199).type_a.pvalue == pytest.approx(expected, abs=0.08)


def test_case_weights_cannot_be_drawn():
    model = pyome.Cox([1, 2, 3, 4], {"x": [1, 0, 1, 0]}, [1, 1, 1, 1], weights=[1, 2, 1, 1])
    with pytest.raises(pyome.ArgumentError, match="case weights"):
        model.fit(constraints="x >= 0").test_constraints(bootstrap=19)


@pytest.mark.parametrize("method", ["exact", "firth"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "cluster"])
def test_a_sparse_design_gives_the_robust_errors_of_a_dense_one(method, cov_type, monkeypatch):
    random = np.random.default_rng(2)
    X = pd.get_dummies(random.integers(0, 7, 200)).to_numpy(float)[:, 1:]
    time, event = random.integers(1, 30, 200), random.random(200) < 0.8
    arguments = {"strata": np.arange(200) % 2, "weights": random.integers(1, 4, 200)}
    groups = {"groups": np.arange(200) % 25} if cov_type == "cluster" else None

    def fit(cells):
        model = pyome.Cox(time, cells, event, **arguments)
        return model.fit(method=method, cov_type=cov_type, cov_kwds=groups)

    dense = fit(X)
    errors = dense.bse
    monkeypatch.setattr(sparse_matrix, "FEWEST_SPARSE_CELLS", 0)
    monkeypatch.setattr(risk_sets, "MOST_DENSE_CELLS", 500)
    monkeypatch.setattr(risk_sets, "BLOCK_CELLS", 500)
    compact = fit(sparse.csr_array(X))
    estimate = compact._estimate
    assert not estimate.spec.equations.score_matrix(estimate.point).is_dense
    assert_allclose([compact.params, compact.bse], [dense.params, errors], rtol=1e-6)
