"""compare_constraints, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pyome


def groups(count, sizes=4, family="gaussian"):
    g = np.repeat(list("abcdef"[:count]), sizes)
    y = np.random.default_rng(0).poisson(5, len(g))
    return pyome.GLM.from_formula("y ~ g", pd.DataFrame({"g": g, "y": y}), family=family)


@pytest.mark.parametrize(("count", "tolerance"), [(2, 1e-9), (3, 1e-9), (4, 1e-9), (6, 0.03)])
def test_an_ordering_of_equal_groups_costs_a_harmonic_number(count, tolerance):
    table = groups(count).compare_constraints({"rising": "increasing(g)"})
    expected = [1 + sum(1 / k for k in range(1, count + 1)), 1 + count]
    assert_allclose(table["penalty"], expected, atol=tolerance)


def test_equalities_and_trees_and_unequal_groups():
    hypotheses = {
        "flat": "g[T.b] == g[T.c] == 0",
        "half": ["g[T.b] == 0", "g[T.c] >= 0"],
        "tree": "(g[T.b], g[T.c]) >= 0",
    }
    model = groups(3, [2, 5, 9])
    table = model.compare_constraints(hypotheses)
    # Two half-planes whose normals have the correlation ρ leave 1 + arcsin(ρ)/π dimensions.
    correlation = 0.5 / np.sqrt((1 / 2 + 1 / 5) * (1 / 2 + 1 / 9))
    assert_allclose(table["penalty"], [2, 2.5, 3 + np.arcsin(correlation) / np.pi, 4])
    flat, free = model.fit(constraints=hypotheses["flat"]), model.fit()
    assert_allclose(table.loc[["flat", "unconstrained"], "goric"], [flat.aic, free.aic])
    assert_allclose(table["weight"], (odds := np.exp(-table["goric"] / 2)) / odds.sum())


def test_separated_counts_use_the_supremum_and_no_dispersion():
    model = pyome.GLM.from_formula("k ~ g", pd.DataFrame({"g": ["a", "b"], "k": [0, 4]}), trials=10)
    table = model.compare_constraints({"up": "increasing(g)", "down": "decreasing(g)"})
    top, pooled = stats.binom.logpmf(4, 10, 0.4), stats.binom.logpmf([0, 4], 10, 0.2).sum()
    assert_allclose(table["llf"], [top, pooled, top], atol=1e-6)
    assert_allclose(table["penalty"], [1.5, 1.5, 2])


def test_common_constraints_hold_in_every_row():
    table = groups(3).compare_constraints({"up": "g[T.c] >= 0"}, constraints="g[T.b] == 0")
    assert_allclose(table["penalty"], [2.5, 3])


@pytest.mark.parametrize(
    ("hypotheses", "settings", "message"),
    [
        (["increasing(g)"], {}, "Give a name"),
        ({"unconstrained": "increasing(g)"}, {}, "always added"),
        ({"box": "0 <= g[T.b] <= 1"}, {}, "in 'box' these cannot"),
        ({"typo": "h >= 0"}, {}, "In the hypothesis 'typo'"),
        ({"up": "increasing(g)"}, {"cov_type": "HC1"}, "robust"),
        ({"up": "increasing(g)"}, {"seed": -1}, "seed must"),
    ],
)
def test_refusals(hypotheses, settings, message):
    with pytest.raises(pyome.PyomeError, match=message):
        groups(3).compare_constraints(hypotheses, **settings)


def test_a_quasi_family_has_no_goric():
    with pytest.raises(pyome.ArgumentError, match="needs a log-likelihood"):
        groups(3, family="quasipoisson").compare_constraints({"up": "increasing(g)"})


def test_a_design_that_its_constraints_identify():
    X = pd.get_dummies(np.repeat(list("abc"), 2), dtype=float).assign(one=1.0)
    model = pyome.GLM([1, 2, 4, 3, 6, 9], X, "gaussian", check_rank=False)
    table = model.compare_constraints({"up": "a <= b <= c"}, constraints="a + b + c == 0")
    assert_allclose(table["penalty"], [1 + 11 / 6, 4])
