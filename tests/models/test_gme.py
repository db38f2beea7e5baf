"""Generalized maximum entropy, against its primal and its dual as solved by hand."""

import json
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from gme_by_hand import dual, primal
from numpy.testing import assert_allclose
from samples import ROOT, with_ones
from scipy.special import entr

import pyome
from pyome.cli.main import main
from pyome.solvers.registry import installed

FILE = ROOT / "models" / "data" / "trees.csv"
TREES = pd.read_csv(FILE)
Y, X = TREES["Volume"].to_numpy(), with_ones(TREES["Girth"], TREES["Height"])
Z, V = np.tile(np.linspace(-100, 100, 5), (3, 1)), np.array([-45.0, 0, 45])
WIDE = {"support": (-100, 100), "points": 5}
FORMS = pytest.mark.parametrize("form", ["kernel", "algebraic"])


def trees(error_support=V, **arguments):
    return pyome.GME.from_formula("Volume ~ Girth + Height", TREES, error_support, **arguments)


def total(fit):
    return fit.entropy + fit.error_entropy


def assert_solves_the_dual(fit, y, X, **priors):
    v = fit.error_probabilities.columns.to_numpy()
    theta, p, w, rows = dual(y, X, fit.support.to_numpy(), v, **priors)
    assert_allclose(fit.params, theta, rtol=1e-6, atol=1e-7)
    assert_allclose(fit.probabilities, p, atol=1e-7)
    assert_allclose(fit.error_probabilities, w, atol=1e-7)
    assert_allclose(fit.multipliers.rows, rows, rtol=1e-5, atol=1e-6 * abs(rows).max())
    assert_allclose(fit.multipliers.expectation, rows @ X, rtol=1e-5, atol=1e-8)


@FORMS
def test_against_the_dual(form):
    fit = trees().fit(**WIDE, form=form)
    assert_solves_the_dual(fit, Y, X)
    _, p, w, _ = dual(Y, X, Z, V)
    shares = fit.normalized_entropy
    assert fit.error_entropy == pytest.approx(entr(w).sum())
    assert shares.signal == pytest.approx(entr(p).sum() / (3 * np.log(5)))
    assert shares.noise == pytest.approx(entr(w).sum() / (31 * np.log(3)))
    assert_allclose(shares.parameters, entr(p).sum(axis=1) / np.log(5))


@FORMS
def test_priors_and_uneven_points_against_the_dual(form):
    q, u, v = np.array([1, 2, 9, 5, 3]) / 20, np.array([1, 6, 12, 1]) / 20, [-40, -1, 3, 25]
    fit = trees(v, error_prior=20 * u).fit(**WIDE, prior=q, form=form)
    assert_solves_the_dual(fit, Y, X, q=q, u=u)
    w = fit.error_probabilities.to_numpy()
    assert fit.error_entropy == pytest.approx(-(w * np.log(w / u)).sum())
    assert "cross entropy" in str(fit.summary()) and "q_jk" in str(fit.explain())


@FORMS
def test_a_constraint_against_the_primal(form):
    y, x, z = Y[::4], X[::4], Z * [[1], [0.1], [0.02]]
    model = pyome.GME(y, x, V)
    fit = model.fit(dict(zip(model.names, z, strict=True)), constraints="x2 >= 0.5", form=form)
    theta, _, w, height = primal(y, x, z, V, inequalities=(np.array([[0, 0, 1]]), 0.5))
    assert_allclose(fit.params, theta, rtol=1e-4)
    assert_allclose(fit.error_probabilities, w, atol=1e-5)
    assert total(fit) == pytest.approx(height, abs=1e-8)
    ends = [primal(y, x, z, V, inequalities=(np.array([[0, 0, 1]]), b))[3] for b in (0.49, 0.51)]
    assert fit.multipliers.constraints.iloc[0] == pytest.approx(-np.diff(ends) / 0.02, rel=1e-3)


def test_a_rows_multiplier_is_the_price_of_its_response():
    model, step = pyome.GME(Y, X, V), 1e-3 * np.eye(len(Y))[30]
    lower, higher = (total(pyome.GME(Y + s, X, V).fit(**WIDE)) for s in (-step, step))
    m = model.compile("algebraic", **WIDE)
    price = pyome.solve(m).multipliers.rows[30]
    assert price == m.dual[m.observation[30]] == pytest.approx((lower - higher) / 2e-3, rel=1e-6)


@FORMS
@pytest.mark.parametrize(("rows", "columns"), [(20, 4), (6, 15)])
def test_collinear_and_wide_designs(rows, columns, form):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, columns))
    x[:, -1] = x[:, 0] - x[:, 1]
    y = x[:, 0] + random.normal(size=rows)
    fit = pyome.GME(y, x).fit(support=(-3, 4), form=form)
    assert_solves_the_dual(fit, y, x)
    assert f"only {min(rows, columns - 1)} combinations" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("how", [{}, {"form": "algebraic"}, {"start": "uniform"}])
def test_an_outlier_pressed_against_the_end_of_its_support(how):
    y = np.append(np.random.default_rng(1).normal(size=200), 9.0)
    x = np.ones((len(y), 1))
    fit = pyome.GME(y, x, 6.5).fit(support=(-10, 10), **how)
    assert fit.params.iloc[0] == pytest.approx(9 - 6.5, abs=1e-7)
    assert_solves_the_dual(fit, y, x)
    assert "row 200" in " ".join(str(fit.summary()).split())


def test_the_multiplier_of_an_equality_on_collinear_columns_beside_an_outlier():
    """Here the first start, the fit with no predictors, is far outside the support."""
    random = np.random.default_rng(2)
    a, b = 5 + random.normal(size=(2, 100))
    y = 9 * a + np.append(np.sin(np.arange(99)), 9.0)
    model = pyome.GME(y, with_ones(a, b, a + b), 5)
    kernel, algebraic = (
        model.fit(constraints="x1 + x2 + x3 == 0", form=form) for form in ("kernel", "algebraic")
    )
    assert kernel.residuals().max() == pytest.approx(5)
    assert_allclose(kernel.multipliers.constraints, algebraic.multipliers.constraints, rtol=1e-6)


def test_the_default_error_support_and_units():
    fit = trees(None).fit()
    assert_allclose(fit.error_probabilities.columns, 3 * Y.std(ddof=1) * np.array([-1, 0, 1]))
    other = pyome.GME(1e6 * Y + 5e8, X * [1, 1e-3, 1]).fit()
    assert_allclose(other.predict(), 1e6 * fit.predict() + 5e8, rtol=1e-10)
    shifted = pyome.GME(Y + X[:, 2], X, offset=X[:, 2]).fit(form="algebraic")
    assert_allclose(shifted.params, fit.params, rtol=1e-7)


def test_shapes_and_prediction():
    data = TREES.assign(third=pd.qcut(TREES["Height"], 3, ["low", "mid", "high"]))
    fit = pyome.GME.from_formula("Volume ~ third", data).fit(constraints="decreasing(third)")
    z, v = fit.support.to_numpy()[:1], fit.error_probabilities.columns.to_numpy()
    pooled = dual(Y, X[:, :1], z, v)[0][0]
    assert_allclose(fit.predict(data), pooled)
    assert_allclose(fit.effects("third")["mean"], pooled)
    assert_allclose(fit.residuals(), fit.error_probabilities @ fit.error_probabilities.columns)
    assert fit.bse.isna().all()


def test_only_the_algebraic_form_grows_with_the_rows():
    def size(form, repeats):
        m = pyome.GME(np.tile(Y, repeats), np.tile(X, (repeats, 1))).compile(form, points=5)
        return m.nvariables(), m.nconstraints()

    assert size("kernel", 1) == size("kernel", 20) == (18, 6)
    assert size("algebraic", 2) == (18 + 62 * 3, 6 + 62 * 2)


@FORMS
def test_every_solver_from_a_start_outside_the_error_support(form):
    names = [name for name in installed() if form == "algebraic" or ":" not in name]
    model = pyome.GME(Y[::3], X[::3], V)
    table = pyome.compare_solvers(model, names, form=form, repeats=1, isolate=False, **WIDE)
    # Rounding decides whether NLopt's line search gives up here. If it does, its row says so.
    assert table["certified"].drop("auglag", errors="ignore").all(), table["note"]
    assert ((table["estimate_error"] < 1e-5) | ~table["certified"]).all()


def test_a_model_that_stands_alone():
    pytest.importorskip("pyomo_pounce")
    model, settings = trees(), WIDE | {"constraints": "Height >= 0"}
    m = pyome.standalone(model.compile("algebraic", **settings))
    pyo.SolverFactory("pounce").solve(m)
    fit = model.fit(**settings)
    assert_allclose([v.value for v in m.theta.values()], fit.params, atol=1e-4)
    assert_allclose([v.value for v in m.w.values()], np.ravel(fit.error_probabilities), atol=1e-5)


def test_edits_of_the_errors_are_honoured():
    m = trees().compile("algebraic", **WIDE)
    m.observation[30].deactivate()
    assert_allclose(pyome.solve(m).params, dual(Y[:30], X[:30], Z, V)[0], rtol=1e-6)
    m.observation[30].activate()
    m.cap = pyo.Constraint(expr=m.w[30, 2] <= 0.4)
    assert pyome.solve(m).error_probabilities.iloc[30, 2] == pytest.approx(0.4, abs=1e-7)


@FORMS
@pytest.mark.parametrize(
    ("reach", "settings", "remedy"),
    [
        (3, {}, "would not be enough"),
        (10, {"support": (-1, 1)}, "supports of the coefficients, first of all for Girth above 1"),
        (10, {"constraints": "Girth <= 0"}, "loosen the constraints"),
    ],
)
def test_supports_that_are_too_narrow(reach, settings, remedy, form):
    with pytest.raises(pyome.SupportError, match=remedy) as caught:
        trees(reach).fit(**settings, form=form)
    least, enough = map(float, re.findall(r"(?:beyond |=)\(\S+ ([\d.]+)\)", str(caught.value)))
    assert trees(enough).fit(**settings).certificate
    assert trees(1.01 * least).fit(**settings).certificate
    with pytest.raises(pyome.SupportError):
        trees(0.99 * least).fit(**settings)


def test_a_nonlinear_constraint_cannot_push_residuals_out_unseen():
    m = trees(10).compile()
    m.small = pyo.Constraint(expr=m.theta["Girth"] ** 2 + m.theta["Height"] ** 2 <= 1)
    with pytest.raises(pyome.SolverError, match="Widen error_support"):
        pyome.solve(m)


@pytest.mark.parametrize(
    "arguments",
    [(0,), ("wide",), ([3, -3],), ([-3, np.nan],), (V, [1, 1]), (V, [1, 0, 1])],
    ids=str,
)
def test_malformed_error_supports(arguments):
    with pytest.raises(pyome.SupportError, match="error"):
        pyome.GME(Y, X, *arguments)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, fit: model.fit(method="exact"),
        lambda model, fit: model.fit(method="penalized"),
        lambda model, fit: model.fit(method="firth"),
        lambda model, fit: model.fit(penalty=2),
        lambda model, fit: model.fit(penalty="auto"),
        lambda model, fit: model.fit(cov_type="HC0"),
        lambda model, fit: model.compare_constraints({"rising": "Girth >= 0"}),
        lambda model, fit: fit.conf_int(method="profile"),
        lambda model, fit: fit.conf_int(method="constrained"),
        lambda model, fit: fit.predict(interval=True),
        lambda model, fit: fit.test_constraints(),
        lambda model, fit: fit.t_test("Girth = 0"),
        lambda model, fit: fit.wald_test("Girth = 0"),
        lambda model, fit: pyome.GLM(Y, X, "gaussian").fit().compare_lr_test(fit),
        lambda model, fit: fit.llnull,
        lambda model, fit: fit.plot_likelihood(),
        lambda model, fit: pyome.GLM(Y, X, "gaussian").fit().error_probabilities,
    ],
)
def test_what_does_not_apply_is_refused(call):
    model = trees()
    with pytest.raises(pyome.ArgumentError, match="GME"):
        call(model, model.fit(constraints="Height >= 0"))


@FORMS
def test_reports_and_saving(form, tmp_path):
    fit = trees().fit(**WIDE, constraints="Height >= 0", form=form)
    record = json.loads(fit.to_json())
    assert record["method"] == "gme"
    assert {record[key] for key in ("llf", "aic", "bic", "deviance", "scale", "penalty")} == {None}
    assert set(record["bse"].values()) == {None}
    assert_allclose(record["errors"]["multipliers"], fit.multipliers.rows)
    for text in (str(fit.summary()), str(fit.explain())):
        assert "GME" in text
        assert not re.search(r"Log-likelihood|Std\. error|MLE|penal|τ|\bnan\b", text)
    fit.save(tmp_path / "fit")
    assert pyome.load(tmp_path / "fit").to_json() == fit.to_json()


def test_a_page_of_two_parameters_has_no_likelihood_plot():
    page = pyome.GME.from_formula("Volume ~ Girth", TREES).fit().explain().html()
    assert "<img" in page and "log-likelihood" not in page


def test_the_command_line(capsys):
    flags = "--model gme --error-support -45 0 45 --support -100 100 --points 5 --json"
    main(["fit", str(FILE), "Volume ~ Girth + Height", *flags.split()])
    found = json.loads(capsys.readouterr().out)["params"]
    assert_allclose(list(found.values()), dual(Y, X, Z, V)[0], rtol=1e-7)
