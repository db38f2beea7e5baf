import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import assume, given
from hypothesis import strategies as st
from samples import endometrial, finney, regression, with_ones

import pyome


def verdict(model, **arguments):
    found = model.separation(**arguments)
    return found.kind, dict(found.directions)


def test_known_data():
    assert verdict(finney()) == ("none", {})
    assert verdict(endometrial()) == ("quasi-complete", {"NV": 1})
    assert endometrial().separation().diverging == ("NV",)
    iris = regression("iris", "setosa ~ length + width")
    assert verdict(iris) == ("complete", {"Intercept": 1, "length": -1, "width": 1})


def test_a_constraint_can_cut_off_the_divergence():
    assert verdict(endometrial(), constraints="NV <= 3") == ("none", {})
    assert verdict(endometrial(), constraints="NV >= 3") == ("quasi-complete", {"NV": 1})
    assert verdict(endometrial(), constraints="NV == PI") == ("none", {})


def test_a_group_of_zeros():
    data = pd.DataFrame({"g": list("aabbcc"), "y": [3, 1, 0, 0, 2, 0], "n": 3})
    for arguments in ({"family": "poisson"}, {"trials": "n"}):
        model = pyome.GLM.from_formula("y ~ g", data, **arguments)
        assert verdict(model) == ("quasi-complete", {"g[T.b]": -1})
    data["g"] = list("bbaacc")
    expected = {"Intercept": -1, "g[T.b]": 1, "g[T.c]": 1}
    assert verdict(pyome.GLM.from_formula("y ~ g", data, "poisson")) == ("quasi-complete", expected)


def test_a_saturated_model_with_a_finite_fit_is_not_separated():
    model = pyome.GLM([1, 2, 4], np.eye(3), trials=5)
    assert not model.separation()
    assert model.fit().predict().tolist() == pytest.approx([0.2, 0.4, 0.8])


@pytest.mark.parametrize("value", [0, 1])
def test_a_constant_response_is_explained(value):
    model = pyome.GLM([value] * 4, with_ones([-2, -1, 1, 2]))
    assert verdict(model) == ("complete", {"x0": 2 * value - 1, "x1": 0})
    with pytest.raises(pyome.SeparationError, match=f"y is {value} in every row"):
        model.fit(method="exact")


@pytest.mark.parametrize("rows", [3, 300, 3000])
@pytest.mark.parametrize("build", [pyome.Poisson, pyome.Binomial])
def test_a_sample_of_zeros(build, rows):
    with pytest.warns(pyome.SeparationWarning, match="0 in every row"):
        fit = build([0] * rows).fit()
    assert fit.method == "penalized"
    assert 0 <= fit.params.iloc[0] < 1 / rows
    assert build([0] * rows).fit(constraints=f"{fit.params.index[0]} >= 0.1").params.iloc[0] == 0.1


def plain_verdict(y, X):
    """Two textbook programs on all rows: can every row be strictly on its side, or at least one?"""
    signed, free = (2 * y - 1)[:, None] * X, (None, None)
    solve = scipy.optimize.linprog
    if solve(np.zeros(X.shape[1]), -signed, -np.ones(len(y)), bounds=free).success:
        return "complete"
    best = solve(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return "quasi-complete" if best.fun < -1e-6 else "none"


@given(st.integers(0, 10**6))
def test_the_verdict_is_right_in_any_units(seed):
    random = np.random.default_rng(seed)
    X = with_ones(*random.integers(-2, 3, (random.integers(1, 4), random.integers(5, 25))))
    assume(np.linalg.matrix_rank(X) == X.shape[1])
    y = (X @ random.integers(-2, 3, X.shape[1]) + random.normal(size=len(X)) > 0) * 1.0
    found = pyome.GLM(y, X).separation()
    rescaled = pyome.GLM(y, X * 10.0 ** random.integers(-9, 9, X.shape[1])).separation()
    assert found.kind == plain_verdict(y, X)
    assert rescaled == found


def test_many_rows_with_one_rare_level():
    random = np.random.default_rng(0)
    X = with_ones(*random.normal(size=(3, 30_000)), np.arange(30_000) % 9001 == 5)
    y = random.random(30_000) < 0.5
    y[X[:, 4] == 1] = True
    assert verdict(pyome.GLM(y, X)) == ("quasi-complete", {"x4": 1})
    y[5] = False
    assert verdict(pyome.GLM(y, X)) == ("none", {})


def test_an_ordinary_fit_runs_no_linear_program(monkeypatch):
    monkeypatch.setattr(scipy.optimize, "linprog", lambda *a, **k: pytest.fail("linprog ran"))
    random = np.random.default_rng(0)
    for rows in (200, 30_000):
        X = with_ones(*random.normal(size=(4, rows)), np.arange(rows) < 2)
        y = X[:, 1] + random.logistic(size=rows) > 0
        y[:2] = 0, 1
        assert pyome.GLM(y, X).fit().method == "exact"


@given(st.integers(0, 10**6), st.sampled_from(["binomial", "poisson"]))
def test_the_verdict_under_constraints_in_any_units(seed, family):
    """Constraints may repeat each other, or concern a coefficient that cannot diverge."""
    random = np.random.default_rng(seed)
    group = np.arange(24) % 4
    X = with_ones(*np.eye(4)[group].T[1:], np.arange(24) % 5)
    y = (random.random(24) < 0.6) * (random.random(4) < 0.6)[group]
    signs = np.where(y, float(family == "binomial"), -1.0)
    rows = np.eye(5)[random.integers(1, 5, 3)] * random.choice([-1, 1], (3, 1))
    equal, units = random.random(3) < 0.25, 10.0 ** random.integers(-11, 12, 5)
    inequalities, equalities = (
        np.vstack([X * signs[:, None], rows]),
        np.vstack([X[signs == 0], rows[equal]]),
    )
    cone = (
        -inequalities,
        np.zeros(len(inequalities)),
        equalities,
        np.zeros(len(equalities)),
        (-1, 1),
    )
    solve = scipy.optimize.linprog
    ways = {
        f"x{j}": [way for way in (1, -1) if solve(-way * np.eye(5)[j], *cone).fun < -1e-7]
        for j in range(5)
    }
    text = [
        f"{row.sum():g}*x{abs(row).argmax()} {'==' if same else '>='} 0"
        for row, same in zip(rows, equal, strict=True)
    ]
    found = pyome.GLM(1 * y, X * units, family).separation(text)
    assert found.directions == {name: sum(way) for name, way in ways.items() if way}
