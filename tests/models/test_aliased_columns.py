"""Interactions with an empty cell, and with a Cox model's strata."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import load

import pyome
from pyome.data.formula import encode as coded_terms

pytestmark = pytest.mark.filterwarnings("ignore:Aliased columns")
glm, cox = pyome.GLM.from_formula, pyome.Cox.from_formula
LUNG = load("lung").dropna(subset="ecog")
MEANS = {(0, "f"): 3, (1, "f"): 5, (2, "f"): 4, (0, "m"): 9, (1, "m"): 8, (2, "m"): 6}


def cells(*empty):
    """Two rows in each cell, one on each side of its mean."""
    rows = [(*cell, mean + e) for cell, mean in MEANS.items() if cell not in empty for e in (-1, 1)]
    return pd.DataFrame(rows, columns=["dose", "sex", "y"])


def cell_means(data):
    return data.groupby(["dose", "sex"])["y"].transform("mean")


@pytest.mark.parametrize("empty", MEANS)
@pytest.mark.parametrize(
    "terms", ["C(dose) * sex", "0 + C(dose):sex", "sex / C(dose)", "C(dose, Sum) * C(sex, Helmert)"]
)
def test_the_other_cells_are_fitted_and_the_empty_one_is_refused(terms, empty):
    data = cells(empty)
    fit = glm(f"y ~ {terms}", data, "poisson").fit()
    assert (len(fit.params), fit.df_resid) == (5, 5)
    assert_allclose(fit.predict(data), cell_means(data))
    with pytest.raises(pyome.DataError, match="row 1 cannot be estimated"):
        fit.predict({"dose": [data.dose[0], empty[0]], "sex": [data.sex[0], empty[1]]})


def test_the_dropped_column_is_named_and_the_fit_is_saved(tmp_path):
    with pytest.warns(pyome.DataWarning, match=r"dropped: 'C\(dose\)\[T.1\]:sex\[T.m\]'\.") as said:
        fit = glm("y ~ C(dose) * sex", cells((1, "m")), "gaussian").fit()
    fit.save(tmp_path / "fit")
    loaded = pyome.load(tmp_path / "fit")
    assert str(said[0].message) in " ".join(str(loaded.summary()).split())
    assert_allclose(loaded.params, [3, 2, 1, 6, -4])
    with pytest.raises(pyome.DataError, match="dose = 1, sex = m, which cannot be estimated"):
        loaded.effects("dose")
    assert_allclose(loaded.effects("dose", at=[0, 2])["mean"], [5.4, 4.8])


@pytest.mark.parametrize("model", [pyome.GLM, pyome.Ordinal, pyome.Multinomial, pyome.Cox])
@pytest.mark.parametrize("fewest_cells", [0, np.inf])
def test_every_model_agrees_with_one_factor_of_the_cells(model, fewest_cells, monkeypatch):
    monkeypatch.setattr(coded_terms, "FEWEST_CELLS", fewest_cells)
    random = np.random.default_rng(0)
    data = pd.DataFrame({name: random.choice(list("pqr"), 400) for name in "ab"})
    data = data.assign(cell=data.a + data.b, x=random.normal(size=400))
    data = data.assign(y=random.integers(1, 4, 400), dead=1).query("cell not in ['pp', 'qr']")
    more = {pyome.GLM: ["gamma"], pyome.Cox: ["dead"]}.get(model, [])
    fit, same = (model.from_formula(f"y ~ x + {t}", data, *more).fit() for t in ("a*b", "cell"))
    assert (fit.llf, fit.aic) == pytest.approx((same.llf, same.aic))
    assert_allclose(fit.effects("x", at=[1]), same.effects("x", at=[1]), rtol=1e-6)
    assert_allclose(fit.predict(data), fit.predict())
    with pytest.raises(pyome.DataError, match="cannot be estimated"):
        fit.predict({"a": ["p"], "b": ["p"], "x": [0]})


@pytest.mark.parametrize("formula", ["k ~ C(a) * C(b)", "k ~ a * b"])
def test_a_table_with_one_row_to_a_cell(formula):
    data = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "k": [2, 5, 7, 0]})
    assert_allclose(glm(formula, data[:3], trials=10).fit().predict(), [0.2, 0.5, 0.7])
    # A cell with no trials is empty too, and its own row has no prediction.
    fit = glm(formula, data, trials=[10, 10, 10, 0]).fit()
    assert_allclose(fit.predict(), [0.2, 0.5, 0.7, np.nan])
    assert np.isnan(fit.residuals("response")[3])


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("at", [0, 2020])
def test_a_level_in_which_a_number_does_not_vary(at, unit):
    x = np.array([0, 0, 1, 2, 3]) + at
    data = {"arm": list("ccddd"), "x": x * unit, "y": [1, 3, 4, 7, 7]}
    fit = glm("y ~ C(arm, Treatment('d')) * x", data, "gaussian").fit()
    assert_allclose(fit.predict(data), [2, 2, 4.5, 6, 7.5])
    with pytest.raises(pyome.DataError, match="cannot be estimated"):
        fit.predict({"arm": ["c"], "x": [(at + 1) * unit]})
    with pytest.raises(pyome.ConstraintError, match="cannot estimate"):
        glm("y ~ arm * x", data, "gaussian").fit(constraints="increasing(x)")


@pytest.mark.parametrize(
    "terms", ["sex * C(dose) + copy", "sex * copy", "sex:(x + twice)", "x + x:one", "sex * x + one"]
)
def test_a_true_copy_is_still_refused(terms):
    data = cells((1, "m")).eval("x = y ** 2").eval("twice = 2 * x").eval("one = 1")
    with pytest.raises(pyome.DataError, match="collinear"):
        glm(f"y ~ {terms}", data.assign(copy=data.sex), "gaussian")


@pytest.mark.parametrize(
    ("empty", "shape", "expected"),
    [
        ((1, "m"), "increasing(dose)", [3, 4.5, 4.5, 7.5, 7.5]),
        ((0, "f"), "increasing(dose)", [4.5, 4.5, 23 / 3, 23 / 3, 23 / 3]),
        ((1, "f"), "decreasing(dose)", [3.5, 3.5, 9, 8, 6]),
        ((1, "m"), "umbrella(dose, peak=1)", [3, 5, 4, 9, 6]),
        ((1, "m"), "convex(dose)", [3.5, 4, 4.5, 9, 6]),
        ((1, "m"), "dose[2] >= dose[0]", [3, 5, 4, 7.5, 7.5]),
        ((1, "m"), "decreasing(sex, order=[f, m])", [6, 5, 5, 6, 5]),
    ],
)
def test_a_shape_holds_among_the_cells_that_have_rows(empty, shape, expected):
    fit = glm("y ~ C(dose) * sex", cells(empty), "gaussian").fit(constraints=shape)
    assert_allclose(fit.predict()[::2], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dose[1] >= dose[0]", "cannot estimate.*where sex = m"),
        ("C(dose)[T.1]:sex[T.m] >= 0", "no coefficient.*aliased"),
        ("sex[T.m]:C(dose)[T.1] >= 0", "no coefficient.*aliased"),
    ],
)
def test_a_constraint_on_the_empty_cell_is_refused(text, message):
    with pytest.raises(pyome.ConstraintError, match=message):
        glm("y ~ C(dose) * sex", cells((1, "m")), "gaussian").fit(constraints=text)


@pytest.mark.parametrize(
    "data", [LUNG.query("ecog < 3"), LUNG.query("ecog < 3 and (ecog > 0 or sex == 1)")]
)
def test_an_interaction_with_the_strata_is_a_fit_in_each_stratum(data, tmp_path):
    model = cox("time ~ C(ecog) * C(sex)", data, "dead", strata="sex")
    model.fit().save(tmp_path / "fit")
    fit, new = pyome.load(tmp_path / "fit"), pd.DataFrame({"ecog": [1, 2], "sex": 2})
    apart = [cox("time ~ C(ecog)", part, "dead").fit() for _, part in data.groupby("sex")]
    assert fit.llf == pytest.approx(apart[0].llf + apart[1].llf)
    curves = (each.survival(new, [100, 400], interval=True) for each in (fit, apart[1]))
    assert_allclose(*curves, rtol=1e-6)
    assert_allclose(fit.predict(data), fit.predict())
    for refused in (lambda: fit.effects("sex"), lambda: fit.survival(new, strata=1)):
        with pytest.raises(pyome.DataError, match="cannot be estimated"):
            refused()
    with pytest.raises(pyome.ConstraintError, match="cannot estimate"):
        model.fit(constraints="increasing(sex)")


def test_a_level_that_one_stratum_lacks_is_refused_there():
    data = LUNG.query("ecog > 0 or sex == 1")
    fit = cox("time ~ C(ecog) * C(sex)", data.query("ecog < 3"), "dead", strata="sex").fit()
    for call in (fit.predict, fit.survival):
        with pytest.raises(pyome.DataError, match="cannot be estimated"):
            call({"ecog": [0], "sex": [2]})


def test_a_number_that_the_strata_match_may_modify_an_effect():
    data = LUNG.assign(band=LUNG.age // 10)
    fit = cox("time ~ sex * band", data, "dead", strata="band").fit()
    same = cox("time ~ sex + I(sex * band)", data, "dead", strata="band").fit()
    new = {"sex": [1, 2], "band": 5.5}
    assert_allclose(fit.predict(new), same.predict(new))


@pytest.mark.parametrize("term", ["bs(x, df=4)", "log(x)", "C(g)"])
def test_prediction_on_the_fitted_table_when_a_dropped_row_has_none(term):
    data = pd.DataFrame({"x": np.arange(9.0), "g": list("zaaaabbbb")})
    data["y"] = [np.nan, 1, 2, 2, 4, 5, 5, 8, 9]
    fit = glm(f"y ~ {term}", data, "gaussian").fit()
    with pytest.warns(pyome.DataWarning, match="given no prediction"):
        assert_allclose(fit.predict(data), [np.nan, *fit.predict()])
    with pytest.raises(pyome.DataError):
        fit.predict(data.iloc[[0, *range(8, 0, -1)]])
    with warnings.catch_warnings(action="error"):
        assert glm("y ~ x", data, "gaussian").fit().predict(data).notna().all()
