"""SciPy's LinearConstraint and Bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear

import pyome

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 3))
Y = X @ [2, -1, 0.3] + RANDOM.normal(size=40)
MODEL = pyome.GLM(Y, X, "gaussian")


@pytest.mark.parametrize("ends", [(0, 1), ([-np.inf, -0.5, 0], [1, np.inf, 5])])
def test_bounds_agree_with_scipy(ends):
    expected = lsq_linear(X, Y, ends, method="bvls").x
    assert_allclose(MODEL.fit(constraints=Bounds(*ends)).params, expected, atol=1e-9)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_a_list_mixes_matrices_and_text_in_written_order(kind):
    rows = LinearConstraint(kind([[1.0, -2, 0], [0, 1, 1]]), [-1, 0.5], [1, 0.5])
    fit = MODEL.fit(constraints=["x2 <= 9", rows, "x0 >= 0"])
    labels = ["x2 <= 9", "x0 - 2*x1 >= -1", "x0 - 2*x1 <= 1", "x1 + x2 == 0.5", "x0 >= 0"]
    assert list(fit.constraints.index) == labels
    assert_allclose(
        fit.multipliers.constraints, MODEL.fit(constraints=labels).multipliers.constraints
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (LinearConstraint([[1, 2]], 0), "2 columns.*3 parameters: 'x0'"),
        (Bounds([0, 0], 1), "2 entries"),
        (LinearConstraint([[1, np.nan, 0]], 0), "Row 0.*not finite"),
        (LinearConstraint([[0, 0, 0]], 1), "never hold"),
        (Bounds(np.inf), "never hold"),
        (Bounds(1, 0), "contradict"),
        (NonlinearConstraint(sum, 0, 1), "not NonlinearConstraint.*Pyomo"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(pyome.ConstraintError, match=message):
        MODEL.fit(constraints=given)
