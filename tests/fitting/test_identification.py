"""check_rank=False. All dummies with a sum of zero are the same model as sum coding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pyome
from pyome.cli.main import main

RANDOM = np.random.default_rng(0)
GROUP, SLOPE = np.repeat(range(3), 20), RANDOM.normal(size=60)
ALL = np.c_[np.ones(60), np.eye(3)[GROUP], SLOPE]
CODED = np.c_[np.ones(60), np.array([[1, 0], [0, 1], [-1, -1]])[GROUP], SLOPE]
Y = {
    "gaussian": np.array([0, 0.9, 0.6])[GROUP] + RANDOM.normal(size=60),
    "binomial": RANDOM.random(60) < np.array([0.3, 0.7, 0.5])[GROUP],
}
ZERO_SUM, SHARED = "sum(x1, x2, x3) == 0", [0, 1, 2, 4]


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"cov_type": "HC3"}),
        ("binomial", {"form": "algebraic"}),
        ("binomial", {"method": "firth"}),
        ("binomial", {"start": "uniform", "solver": "slsqp"}),
    ],
)
def test_the_same_inference_as_sum_coding(family, options):
    model = pyome.GLM(Y[family], ALL, family, check_rank=False)
    fit = model.fit(constraints=[ZERO_SUM, "x1 <= x2 <= x3"], **options)
    coded = pyome.GLM(Y[family], CODED, family).fit(constraints="x1 <= x2 <= -x1 - x2", **options)
    assert_allclose(fit.params.iloc[SHARED], coded.params, atol=1e-7)
    assert_allclose(fit.bse.iloc[SHARED], coded.bse, atol=1e-7)
    assert (fit.df_resid, fit.aic) == (coded.df_resid, pytest.approx(coded.aic))
    ours, theirs = fit.test_constraints(), coded.test_constraints()
    for kind in ("type_a", "type_b"):
        assert getattr(ours, kind).pvalue == pytest.approx(getattr(theirs, kind).pvalue, rel=1e-6)
    for method in ["constrained"] + ["profile"] * (not options):
        ends = fit.conf_int(method=method).iloc[SHARED]
        assert_allclose(ends, coded.conf_int(method=method), atol=1e-6)


def test_further_equalities_are_the_anova():
    y = Y["gaussian"]
    model = pyome.GLM(y, ALL[:, :4], "gaussian", check_rank=False)
    test = model.fit(constraints="x1 == x2 == x3 == 0").test_constraints().type_b
    assert test.pvalue == pytest.approx(stats.f_oneway(*y.reshape(3, -1)).pvalue)
    null = pyome.GLM(y, ALL[:, :1], "gaussian").fit()
    assert model.fit(constraints=ZERO_SUM).compare_lr_test(null).pvalue == pytest.approx(
        test.pvalue
    )
    with pytest.raises(pyome.ArgumentError, match="only identify"):
        model.fit(constraints=ZERO_SUM).test_constraints()


def test_shares_beside_an_intercept_and_columns_of_any_size():
    random = np.random.default_rng(1)
    shares, year = random.dirichlet([2, 2, 2], 60), random.uniform(2000, 2020, 60)
    X, y = np.c_[np.ones(60), 1e4 * shares, year, year**2], Y["gaussian"]
    fit = pyome.GLM(y, X, "gaussian", check_rank=False).fit(constraints="x1 + x2 + x3 == 1")
    reduced = pyome.GLM(y, X[:, 1:], "gaussian").fit()
    assert_allclose(fit.predict(), reduced.predict(), atol=1e-7)
    assert_allclose(fit.bse.iloc[4:], reduced.bse.iloc[3:], rtol=1e-7)


@pytest.mark.parametrize("text", [None, "x1 == x2", "x1 >= 0", "x4 == 0"])
def test_the_free_direction_is_named(text):
    model = pyome.GLM(Y["binomial"], ALL, check_rank=False)
    with pytest.raises(
        pyome.ConstraintError, match=r"x0 by -1, x1 by \+1, x2 by \+1, x3 by \+1 ch"
    ):
        model.fit(constraints=text)


def test_each_solve_looks_at_the_model_as_it_stands():
    m = pyome.GLM(Y["binomial"], ALL, check_rank=False).compile()
    m.theta["x1"].fix(0.5)
    assert pyome.solve(m).params["x1"] == 0.5
    m.theta["x1"].unfix()
    with pytest.raises(pyome.ConstraintError, match="do not determine"):
        pyome.solve(m)


def test_separation_is_found_within_the_identified_model():
    model = pyome.GLM(Y["binomial"] | (GROUP == 2), ALL, check_rank=False)
    assert model.separation("x1 == 0").directions == {"x3": 1}


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (lambda X, **k: pyome.Ordinal(np.arange(60) % 7 % 3, X, **k), ZERO_SUM),
        (
            lambda X, **k: pyome.Cox(np.exp(Y["gaussian"]), X[:, 1:], Y["binomial"], **k),
            "x0+x1+x2=0",
        ),
        (
            lambda X, **k: pyome.Multinomial(np.arange(60) % 7 % 3, X, **k),
            [ZERO_SUM.replace("x", f"y[{k}]:x") for k in (1, 2)],
        ),
    ],
)
def test_other_regressions(build, text):
    model, coded = build(ALL, check_rank=False), build(CODED).fit()
    fit = model.fit(constraints=text)
    assert (fit.llf, fit.df_resid) == (pytest.approx(coded.llf), coded.df_resid)
    assert_allclose(fit.bse.iloc[[0, 1, -1]], coded.bse.iloc[[0, 1, -1]], rtol=1e-7)
    first, second = model.names[:2]
    extra = [*np.atleast_1d(text).tolist(), f"{first} == {second}"]
    ours = model.fit(constraints=extra).test_constraints().type_b
    theirs = build(CODED).fit(constraints=extra[-1]).test_constraints().type_b
    assert ours.pvalue == pytest.approx(theirs.pvalue)


def test_a_penalty_allows_more_columns_than_rows():
    X, y = np.random.default_rng(2).normal(size=(15, 30)), Y["binomial"][:15]
    with pytest.raises(pyome.DataError, match="more parameters"):
        pyome.GLM(y, X)
    model = pyome.GLM(y, X, check_rank=False)
    fit = model.fit(method="penalized", penalty=3.0)
    assert_allclose((y - fit.predict()) @ X, 3 * fit.multipliers.expectation, atol=1e-6)
    assert fit.df_resid >= 0
    with pytest.raises(pyome.ConstraintError, match=r"one of 15 free directions.*penalized"):
        model.fit()


def test_from_the_command_line(tmp_path, capsys):
    table = pd.DataFrame(ALL[:, 1:4], columns=list("abc")).assign(y=Y["gaussian"])
    table.to_csv(path := tmp_path / "d.csv", index=False)
    command = ["fit", str(path), "y ~ a + b + c", "--family", "gaussian"]
    assert main([*command, "--constraint", "a + b + c == 0"])
    assert "--no-check-rank" in capsys.readouterr().err
    assert not main([*command, "--constraint", "a + b + c == 0", "--no-check-rank"])
    assert f"{Y['gaussian'].mean():.4f}" in capsys.readouterr().out


def test_a_saved_fit_is_still_identified(tmp_path):
    model = pyome.GLM(Y["gaussian"], ALL, "gaussian", check_rank=False)
    (fit := model.fit(constraints=[ZERO_SUM, "x2 <= x3"])).save(tmp_path / "fit")
    loaded = pyome.load(tmp_path / "fit")
    assert_allclose(loaded.bse, fit.bse)
    assert str(loaded.test_constraints()) == str(fit.test_constraints())
