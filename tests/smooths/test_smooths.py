"""Smooth terms, against closed forms and SciPy's optimizer."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.interpolate import BSpline
from scipy.special import expit, softmax

import pyome
from pyome.cli.main import main
from pyome.errors import ArgumentError, DataError, DataWarning, SeparationWarning

pytestmark = pytest.mark.filterwarnings("ignore::pyome.errors.ConstraintWarning")
GRID = np.linspace(0, 1, 501)


@pytest.fixture(scope="module")
def data():
    random, rows = np.random.default_rng(0), 240
    x, z = random.permutation(np.linspace(0, 1, rows)), random.normal(size=rows)
    eta = 4 * np.maximum(x - 0.5, 0)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": random.choice(["a", "b"], rows),
            "coded": random.integers(0, 2, rows),
            "dose": random.choice([0, 1, 10, 100, 1000], rows),
            "y": eta + random.normal(0, 0.5, rows),
            "yes": random.binomial(1, expit(eta - 1)),
            "count": random.poisson(np.exp(eta / 2)),
            "grade": np.digitize(eta + random.logistic(size=rows), [-0.5, 0.5, 2]),
            "time": random.exponential(np.exp(-eta)),
            "dead": random.binomial(1, 0.8, rows),
        }
    )


def gaussian(formula, data, **arguments):
    return pyome.GLM.from_formula(formula, data, "gaussian").fit(**arguments)


def strength(fit):
    return json.loads(fit.to_json())["smoothing"]["s(x)"]


def p_spline(x):
    """Eilers and Marx's basis on [0, 1], with its outer knots, and their penalty."""
    differences = np.diff(np.eye(12), 2, axis=0)
    basis = BSpline.design_matrix(x, np.arange(-3, 13) / 9, 3).toarray()
    return basis, differences.T @ differences


def test_a_free_gaussian_smooth_is_the_p_spline(data):
    fit, (B, S), y = gaussian("y ~ s(x)", data), p_spline(data.x), data.y.to_numpy()
    inverse = np.linalg.inv(B.T @ B + strength(fit) * S)
    hat = B @ inverse @ B.T
    squares, used = np.sum((y - hat @ y) ** 2), np.trace(hat)
    assert_allclose(fit.predict(), hat @ y, atol=1e-9)
    assert_allclose(fit.edf[["Intercept", "s(x)"]], [1, used - 1])
    assert_allclose([fit.df_resid, fit.scale], [240 - used, squares / (240 - used)])
    assert_allclose(fit.aic, 240 * np.log(2 * np.pi * squares / 240) + 240 + 2 * (used + 1))
    assert_allclose(fit.diagnostics()["leverage"], hat.diagonal())
    half = stats.t.ppf(0.975, 240 - used) * np.sqrt(fit.scale * np.diag(B @ inverse @ B.T))
    assert_allclose(fit.predict(interval=True)["upper"], hat @ y + half, atol=1e-8)


def test_the_smoothness_is_the_posterior_mean_of_the_mixed_model(data):
    """The marginal likelihood here is that of n contrasts, with no Laplace approximation."""
    (B, S), logs = p_spline(data.x), np.arange(-6, 16, 0.1)
    contrasts = np.linalg.svd(np.column_stack([np.ones(240), data.x]))[0][:, 2:]
    sizes, axes = np.linalg.eigh(contrasts.T @ B @ np.linalg.pinv(S) @ B.T @ contrasts)
    variances = 1 + np.outer(np.exp(-logs), sizes)
    squares = ((axes.T @ contrasts.T @ data.y) ** 2 / variances).sum(axis=1)
    # Over the range that matters, the half-Cauchy prior is flat in the standard deviation.
    density = -119 * np.log(squares) - np.log(variances).sum(axis=1) / 2 - logs / 2
    found = np.log(strength(gaussian("y ~ s(x)", data)))
    assert found == pytest.approx(softmax(density) @ logs, abs=0.1)


def test_a_monotone_logistic_smooth_and_its_multipliers(data):
    fit = pyome.GLM.from_formula("yes ~ s(x)", data).fit(constraints="decreasing(x); convex(x)")
    assert np.ptp(fit.predict()) < 1e-9 and fit.edf["s(x)"] == 0
    data = data.assign(yes=np.where(data.x < 0.1, 1, data.yes))
    fit = pyome.GLM.from_formula("yes ~ s(x)", data).fit(constraints="increasing(x)")
    splines = BSpline(np.pad(np.linspace(0, 1, 10), 3, mode="edge"), np.eye(12), 3)
    B, bends, weight = splines(data.x), splines(np.linspace(0, 1, 10), 2) / 81, strength(fit)
    slopes = 3 * np.diff(np.eye(12), axis=0) / (splines.t[4:-1] - splines.t[1:-4])[:, None]

    def loss(c):
        return (
            np.sum(np.logaddexp(0, B @ c) - data.yes * (B @ c))
            + weight * np.sum((bends @ c) ** 2) / 2
        )

    def best(slack):
        rising = optimize.LinearConstraint(slopes, -slack)
        return optimize.minimize(loss, np.zeros(12), method="SLSQP", constraints=rising, tol=1e-13)

    assert_allclose(fit.predict(which="link"), B @ best(0).x, atol=1e-4)
    nu = fit.constraints["multiplier"].sum()
    assert nu > 0 and nu == pytest.approx((best(0).fun - best(1e-4).fun) / 1e-4, rel=0.01)


MODELS = {
    "poisson": lambda d: pyome.GLM.from_formula("count ~ s(x) + s(z)", d, "poisson"),
    "identity": lambda d: pyome.GLM.from_formula("count ~ s(x)", d, "poisson", "identity"),
    "negative binomial": lambda d: pyome.GLM.from_formula("count ~ s(x)", d, "negative_binomial"),
    "gamma": lambda d: pyome.GLM.from_formula("I(1 / time) ~ s(x, k=20)", d, "gamma", "log"),
    "ordinal": lambda d: pyome.Ordinal.from_formula("grade ~ s(x) + s(dose)", d),
    "cox": lambda d: pyome.Cox.from_formula("time ~ s(x) + s(dose)", d, event="dead"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_shape_holds_on_the_whole_range(name, data):
    fit = MODELS[name](data).fit(constraints="increasing(x); convex(x)")
    curve = np.ravel(fit.predict({"x": GRID, "z": 0 * GRID, "dose": 0 * GRID}, which="link"))
    assert np.diff(curve).min() > -1e-9 and np.diff(curve, 2).min() > -1e-9
    assert np.ptp(curve) > 0.5
    assert fit.df_resid == pytest.approx(240 - fit.edf.drop("alpha", errors="ignore").sum())


@pytest.mark.parametrize("by", ["g", "coded"])
def test_by_gives_each_level_its_own_curve_and_smoothness(by, data):
    first = data[by] == data[by].min()
    # The first level covers only half the range, where its own rows could not fit every B-spline.
    table = data.assign(y=np.where(first, 5 + data.x, np.sin(8 * data.x)) + 0.1 * data.z)
    table = table[~first | (table.x < 0.5)]
    fit = gaussian(f"y ~ {by} + s(x, by={by})", table)
    straight, wavy = fit.edf.filter(like="s(x)")
    assert straight < 3 < 7 < wavy
    assert fit.scale == pytest.approx(0.01, rel=0.3)
    assert_allclose(gaussian(f"y ~ s(x, by={by})", table).predict(), fit.predict(), atol=1e-8)


def test_the_units_of_the_data_change_nothing(data):
    fit = gaussian("y ~ s(x)", data, constraints="increasing(x)")
    scaled = data.assign(x=2000 + 1e3 * data.x, y=1e-6 * data.y)
    other = gaussian("y ~ s(x)", scaled, constraints="increasing(x)")
    assert_allclose(1e6 * other.predict(), fit.predict(), atol=1e-6)


def test_an_ill_conditioned_column_beside_a_smooth(data):
    years = data.assign(year=2000 + data.z)
    raw = gaussian("y ~ s(dose) + s(x) + year + I(year**2)", years)
    assert_allclose(
        raw.predict(), gaussian("y ~ s(dose) + s(x) + z + I(z**2)", years).predict(), atol=1e-6
    )


def test_doses_that_are_powers_of_ten_can_each_have_their_own_mean():
    dose, means = np.repeat([0, 0.1, 1, 10, 100, 1000], 4), np.repeat([0, 1, 2, 3, 4, 5], 4)
    table = {"dose": dose, "y": means + np.tile([-0.1, 0.1], 12)}
    fit = gaussian("y ~ s(dose)", table, constraints="increasing(dose)")
    assert_allclose(fit.predict(), means, atol=0.05)


def test_one_row_for_each_dose_is_not_interpolated_with_certainty():
    table = {"dose": [0, 1, 3, 10, 30], "y": [0.1, 0.9, 1.3, 2.9, 3.2]}
    fit = gaussian("y ~ s(dose)", table)
    band = fit.predict(interval=True)
    assert fit.df_resid > 0.1 and (band["upper"] - band["lower"]).min() > 0.5


def test_skewed_values_get_knots_where_they_are():
    random = np.random.default_rng(0)
    x = np.exp(1.5 * random.normal(size=500))
    fit = gaussian("y ~ s(x)", {"x": x, "y": x / (x + 0.3) + random.normal(0, 0.05, 500)})
    assert np.std(fit.predict() - x / (x + 0.3)) < 0.015


def test_only_a_straight_line_can_separate(data):
    inside = data.assign(yes=1 * (abs(data.x - 0.5) < 0.2), above=1 * (data.x > 0.5))
    assert not pyome.GLM.from_formula("yes ~ s(x) + s(dose)", inside).separation()
    with pytest.warns(SeparationWarning):
        assert pyome.GLM.from_formula("above ~ s(x)", inside).fit().method == "penalized"


def test_a_prediction_outside_the_range_goes_on_straight_and_says_so(data):
    fit = gaussian("y ~ s(x)", data)
    with pytest.warns(DataWarning, match="x = 2 is outside .* 0 to 1.* straight line"):
        near, end, far = fit.predict({"x": [1 - 1e-7, 1, 2]})
    assert far - end == pytest.approx((end - near) / 1e-7, rel=1e-4)


def test_the_test_of_a_shape_at_few_doses_is_that_of_ordered_means():
    """At doses so far apart, a monotone spline can take nearly any ordered means."""
    table = {"dose": np.repeat([0, 1e-6, 1e-3, 1, 1000], 6)}
    table["y"] = np.random.default_rng(3).normal(np.repeat([0, 0.5, 0, 0.8, 1], 6))
    smooth, means = (
        gaussian(f"y ~ {term}(dose)", table, constraints="increasing(dose)").test_constraints()
        for term in "sC"
    )
    assert smooth.type_a.pvalue == pytest.approx(means.type_a.pvalue, abs=0.02)
    assert smooth.type_b.pvalue == pytest.approx(means.type_b.pvalue, abs=0.02)


def test_a_fall_is_found_although_the_constrained_curve_is_flat(data):
    fit = gaussian(
        "y ~ s(x)", data.assign(y=data.z + 12 * (data.x - 0.5) ** 2), constraints="concave(x)"
    )
    assert fit.test_constraints(draws=500).type_b.pvalue < 0.01


def test_with_few_events_only_the_bootstrap_tests_a_shape():
    table = {"x": np.linspace(0, 1, 100), "y": 1 * (np.arange(100) % 14 == 3)}
    fit = pyome.GLM.from_formula("y ~ s(x)", table).fit(constraints="increasing(x)")
    with pytest.raises(ArgumentError, match=r"too few events .* s\(x\).*bootstrap=999"):
        fit.test_constraints()
    assert fit.test_constraints(bootstrap=19).type_a.pvalue > 0.2


def test_every_table_has_one_line_for_a_smooth(data):
    fit = pyome.Cox.from_formula("time ~ s(x) + g", data, event="dead").fit()
    line = f"EDF {fit.edf['s(x)']:.2f}"
    for text in fit.summary(), fit.to_markdown(ratios=True), fit.to_markdown(style="paper"):
        assert str(text).count(line) == 1 and "s(x)[" not in str(text)
    table = fit.to_frame()
    assert list(table.index) == ["s(x)", "g[T.b]"] and table["edf"].iloc[0] == fit.edf["s(x)"]
    assert list(fit.ratios().index) == ["g[T.b]"]
    assert f"{strength(fit):.4g} for s(x)" in " ".join(str(fit.explain()).split())


def test_a_saved_fit_keeps_its_smoothness(data, monkeypatch):
    fit, file = gaussian("y ~ s(x, by=g)", data, constraints="increasing(x)"), io.BytesIO()
    monkeypatch.delattr("pyome.fitting.smoothing.Evidence")
    fit.save(file)
    for loaded in pyome.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fit)):
        assert loaded.to_json() == fit.to_json()
        assert_allclose(loaded.predict(interval=True), fit.predict(interval=True))


def test_a_compiled_model_chooses_again_under_new_bounds_and_responses(data):
    model = pyome.GLM.from_formula("y ~ s(x)", data, "gaussian").compile()
    found = pyome.solve(model, response=data.z.to_numpy())
    assert_allclose(found.params, gaussian("z ~ s(x)", data).params, atol=1e-8)


def test_the_command_line(data, tmp_path, capsys):
    data.to_csv(path := tmp_path / "data.csv", index=False)
    formula = "count ~ s(x, k=8, by=g)"
    arguments = ["fit", str(path), formula, "--family", "poisson"]
    assert main([*arguments, "--constraint", "increasing(x)"]) == 0
    fit = pyome.GLM.from_formula(formula, data, "poisson").fit(constraints="increasing(x)")
    assert f"EDF {fit.edf['s(x, k=8):g[b]']:.2f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(g)", "g holds labels"),
        ("s(coded)", "at least 4 distinct values, and coded has 2"),
        ("s(dose, k=8)", "k=8 is too large for the 5 distinct values of dose"),
        ("s(x, k=3)", "whole number from 4"),
        ("s(x, k=5.5)", "whole number from 4"),
        ("s(x, z)", "is of one number"),
        ("s(x, bs='mpi')", "only k and by"),
        ("s(x):s(z)", "multiplies two smooths"),
        ("I(2 * s(x))", "a term of its own"),
        ("s(x) + x", r"x is a linear combination of s\(x\)"),
        ("s(x, by=sex)", "no column 'sex'"),
    ],
)
def test_bad_terms(term, message, data):
    with pytest.raises(DataError, match=message):
        gaussian(f"y ~ {term}", data)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, _: model.fit(method="firth"),
        lambda model, _: model.fit(method="penalized", penalty="auto"),
        lambda model, _: model.compile("algebraic"),
        lambda model, _: model.compare_constraints({"rising": "increasing(x)"}),
        lambda model, _: model.fit().compare_lr_test(model.fit()),
        lambda _, data: pyome.GME.from_formula("y ~ s(x)", data).fit(),
        lambda _, data: pyome.GLM.from_formula("y ~ s(x) + (1 | dose)", data, "gaussian").fit(),
    ],
)
def test_what_cannot_allow_for_the_penalty_is_refused(ask, data):
    with pytest.raises(ArgumentError, match=r"not offered .* s\(x\).*bs\(x, df=5\)"):
        ask(pyome.GLM.from_formula("yes ~ s(x)", data), data)
