"""abs() on the convex side. An ℓ1 constraint gives the lasso whose penalty is the multiplier."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pyome


def problem(size, seed=0, rows=200):
    random = np.random.default_rng(seed)
    X = np.c_[np.ones(rows), random.normal(size=(rows, size)) + random.normal(size=(rows, 1))]
    y = random.binomial(1, expit(X[:, 1:4] @ [1, -0.7, 0.3]))
    return y, X, f"sum({', '.join(f'abs(x{j})' for j in range(1, size + 1))})"


def check_lasso(theta, score, nu):
    """The score is ν·sign(θ_j) for a slope that is not 0, and within ±ν for one that is."""
    free = abs(theta[1:]) > 1e-9
    assert_allclose(score[1:][free], nu * np.sign(theta[1:][free]), atol=1e-6)
    assert abs(score[0]) < 1e-6 and abs(score).max() < nu + 1e-6
    return free


@pytest.mark.parametrize(("size", "rows"), [(6, 200), (9, 200), (9, 12), (50, 200)])
def test_an_l1_constraint_is_a_lasso(size, rows):
    y, X, total = problem(size, rows=rows)
    fit = pyome.GLM(y, X).fit(constraints=["x0 <= 9", f"{total} <= 1", "x0 >= -9"])
    assert list(fit.constraints.index) == ["x0 <= 9", f"{total} <= 1", "x0 >= -9"]
    theta, nu = fit.params.to_numpy(), fit.multipliers.constraints.iloc[1]
    free = check_lasso(theta, (y - expit(X @ theta)) @ X, nu)
    assert abs(theta[1:]).sum() == pytest.approx(1, abs=1e-9) and not free.all()
    assert not theta[1:][~free].any() and not fit.bse.to_numpy()[1:][~free].any()
    assert fit.df_resid == rows - free.sum()
    assert "sum of theirs" in " ".join(str(fit.explain()).split())


@pytest.mark.parametrize(
    "options",
    [{"method": "penalized"}, {"method": "firth"}, {"form": "algebraic"}, {"solver": "slsqp"}],
)
def test_generated_rows_agree_with_all_rows(options, monkeypatch):
    y, X, total = problem(7, rows=60)
    text = f"{total} + 2*abs(x1 - x2 - 0.1) <= 1.5 + x0; abs(x3) <= 0.05"
    generated = pyome.GLM(y, X).fit(constraints=text, **options)
    monkeypatch.setattr("pyome.constraints.text.compile.MOST_WRITTEN_OUT", 8)
    written = pyome.GLM(y, X).fit(constraints=text, **options)
    assert_allclose(generated.params, written.params, atol=1e-6)
    assert_allclose(generated.multipliers.constraints, written.multipliers.constraints, atol=1e-5)
    assert_allclose(generated.bse, written.bse, atol=1e-6)


def test_the_model_holds_the_sum_itself():
    y, X, total = problem(9)
    model = pyome.GLM(y, X)
    m = model.compile(constraints=f"{total} <= 1")
    fit = pyome.solve(m)
    assert len(m.stated) == 1 and "abs(theta[x9])" in str(m.stated[0].expr)
    assert pyo.value(m.stated[0].body) == pytest.approx(0, abs=1e-9)
    assert m.dual[m.stated[0]] == pytest.approx(fit.multipliers.constraints.iloc[0])
    m.stated.deactivate()
    assert_allclose(pyome.solve(m).params, model.fit().params, atol=1e-8)


@pytest.mark.parametrize("size", [3, 9])
def test_the_slack_of_a_loose_l1_constraint(size):
    y, X, total = problem(size)
    fit = pyome.GLM(y, X).fit(constraints=f"{total} <= 50")
    assert fit.constraints.iloc[0].tolist() == [pytest.approx(50 - abs(fit.params[1:]).sum()), 0, 0]


def test_what_needs_all_rows_has_them_or_refuses():
    y, X, total = problem(9)
    model, texts = pyome.GLM(y, X[:, :3]), ["abs(x1 + x2) <= 0.1", "0.1 >= x1 + x2 >= -0.1"]
    assert_allclose(*(model.fit(constraints=text).conf_int(method="profile") for text in texts))
    model, text = pyome.GLM(y, X), f"{total} <= 1"
    for call in (
        lambda: model.separation(text),
        lambda: model.fit(constraints=text, assist=False),
    ):
        with pytest.raises(pyome.PyomeError, match="absolute values"):
            call()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("abs(x1) >= 1", "convex side"),
        ("abs(x1) == 1", "convex side"),
        ("abs(x1) - abs(x2) <= 1", "convex side"),
        ("abs(abs(x1) - 1) <= 1", "another abs"),
        ("abs(x1, x2) <= 1", "one argument"),
        ("abs(x1) <= -1", "contradict"),
        ("{} <= 1; x1 >= 0.6; x2 <= -0.6", "contradict"),
    ],
)
def test_refusals(text, message):
    y, X, total = problem(9)
    with pytest.raises(pyome.ConstraintError, match=message):
        pyome.GLM(y, X).fit(constraints=text.format(total))


def test_a_saved_fit_keeps_its_sum(tmp_path):
    y, X, total = problem(9)
    (fit := pyome.GLM(y, X).fit(constraints=f"{total} <= 1")).save(tmp_path / "fit")
    loaded = pyome.load(tmp_path / "fit")
    assert loaded.constraints.equals(fit.constraints)
    assert loaded._estimate.spec.constraints.l1_constraints[0][1].terms.shape == (9, 11)
