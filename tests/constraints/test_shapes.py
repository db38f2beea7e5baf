"""Shapes and levels by name, against solvers and splines that share no code with pyome's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import LinearConstraint, minimize

import pyome
from pyome.cli.main import main
from pyome.errors import ConstraintError, ConstraintWarning

pytestmark = pytest.mark.filterwarnings("error::pyome.errors.ConstraintWarning")

glm = pyome.GLM.from_formula
KINDS = ["increasing", "decreasing", "convex", "concave", "umbrella"]


def differences(kind, places, peak):
    """Rows that are ≥ 0 on values at these places if the values have the shape."""
    slopes = np.diff(np.eye(len(places)), axis=0) / np.diff(places)[:, None]
    if kind == "umbrella":
        return np.where(places[1:, None] <= peak, slopes, -slopes)
    rows = np.diff(slopes, axis=0) if kind in ("convex", "concave") else slopes
    return rows if kind in ("increasing", "convex") else -rows


def by_slsqp(X, y, family, rows):
    """The linear predictor of the canonical link, for the best β with rows·β ≥ 0."""

    def loss(beta):
        eta = X @ beta
        total, mean = (eta**2 / 2, eta) if family == "gaussian" else (np.exp(eta), np.exp(eta))
        return (total - y * eta).mean(), (mean - y) @ X / len(y)

    limit, options = LinearConstraint(rows, 0), {"ftol": 1e-15, "maxiter": 500}
    start = np.zeros(X.shape[1])
    return X @ minimize(loss, start, jac=True, method="SLSQP", constraints=limit, options=options).x


def response(random, size, family):
    wave = np.sin(np.linspace(0, random.uniform(2, 9), size))
    return random.normal(wave) if family == "gaussian" else random.poisson(8 * np.exp(wave / 2))


@pytest.mark.parametrize("seed", range(20))
def test_random_shapes_of_a_factor(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % 5]
    family = random.choice(["gaussian", "poisson"])
    doses = np.sort(random.choice(30, random.integers(4, 7), replace=False))
    codes, sex = np.indices((len(doses), 2, 3)).reshape(3, -1)[:2]
    data = pd.DataFrame({"dose": doses[codes], "sex": np.array(["f", "m"])[sex]})
    data["y"], peak = response(random, len(data), family), random.choice(doses)
    coding = random.choice(["", ", Sum", ", Helmert", ", Poly", f", Treatment({doses[2]})"])
    text = f"{kind}(dose, peak={peak})" if kind == "umbrella" else f"{kind}(dose)"
    rows, dummies = differences(kind, doses, peak), np.eye(len(doses))[codes]
    if seed < 10:
        terms, X, rows = "+ sex", np.c_[dummies, sex], np.c_[rows, np.zeros(len(rows))]
    else:
        terms, rows = "* sex", np.kron(np.eye(2), rows)
        X = np.c_[dummies * (sex == 0)[:, None], dummies * (sex == 1)[:, None]]
    fit = glm(f"y ~ C(dose{coding}) {terms}", data, str(family)).fit(constraints=text)
    expected = by_slsqp(X, data["y"].to_numpy(), family, rows)
    assert_allclose(fit.predict(which="link"), expected, atol=2e-6)


@pytest.mark.parametrize("seed", range(15))
def test_random_shapes_of_a_spline(seed):
    random, kind, degree = np.random.default_rng(seed), KINDS[seed % 5], 1 + seed // 5
    family, x = random.choice(["gaussian", "poisson"]), np.sort(random.uniform(0, 10, 120))
    inner, y = (
        sorted(random.choice([2, 3, 5, 6, 8], 3, replace=False)),
        response(random, 120, family),
    )
    knots = np.r_[[x[0]] * (degree + 1), inner, [x[-1]] * (degree + 1)]
    spline = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    if kind == "umbrella":
        finer = spline.insert_knot(4.0, degree)
        steps = np.diff(finer.c, axis=0)
        rows = np.where(finer.t[1 : len(steps) + 1, None] < 4, steps, -steps)
    else:
        slope = spline.derivative()
        rows = slope.c[: len(spline.c) - 1]
        rows = np.diff(rows, axis=0) if kind in ("convex", "concave") else rows
        rows = rows if kind in ("increasing", "convex") else -rows
    formula = f"y ~ bs(x, knots={[int(knot) for knot in inner]}, degree={degree})"
    text = "umbrella(x, peak=4)" if kind == "umbrella" else f"{kind}(x)"
    fit = glm(formula, {"x": x, "y": y}, str(family)).fit(constraints=text)
    assert_allclose(fit.predict(which="link"), by_slsqp(spline(x), y, family, rows), atol=1e-5)


@pytest.fixture(scope="module")
def table():
    random, size = np.random.default_rng(1), 150
    x, z = random.uniform(1, 10, size), random.normal(size=size)
    dose = random.choice(["placebo", "drug", "both"], size)
    y = x / 4 + np.sin(x) + (dose == "drug") * (1 + z) + random.normal(size=size)
    grade = np.digitize(y + random.normal(size=size), [1, 2.5])
    more = {"grade": grade, "time": random.exponential(np.exp(-y / 3)), "dead": 1}
    return pd.DataFrame({"x": x, "z": z, "dose": dose, "y": y, "year": 2000 + x} | more)


@pytest.mark.parametrize(
    ("terms", "kind"),
    [
        ("x", "decreasing"),
        ("I(1/x)", "decreasing"),
        ("log(x)", "convex"),
        ("I(-sqrt(x))", "convex"),
        ("x + I(x**2)", "increasing"),
        ("poly(x, 5)", "increasing"),
        ("poly(x, 4)", "umbrella"),
        ("log(x) + I(log(x)**2) + I(log(x)**3)", "increasing"),
        ("cr(x, df=6, constraints='center')", "increasing"),
        ("cr(x, df=6, constraints='center')", "concave"),
        ("bs(log(x), df=7)", "umbrella"),
        ("bs(-x, df=7)", "increasing"),
        ("bs(scale(x), df=7)", "convex"),
        ("bs(x, df=6) * z", "increasing"),
        ("bs(x, df=4) * poly(z, 2)", "increasing"),
    ],
)
def test_a_shape_holds_between_the_data(table, terms, kind):
    model, grid = (
        glm(f"y ~ {terms}", table, "gaussian"),
        np.linspace(*table.x.agg(["min", "max"]), 400),
    )
    grid[np.searchsorted(grid, 4)] = 4
    rows = differences(kind, grid, 4)

    def worst(fit):
        settings = np.linspace(table.z.min(), table.z.max(), 5 if "z" in terms else 1)
        return min((rows @ fit.predict({"x": grid, "z": z})).min() for z in settings)

    assert worst(model.fit()) < -1e-4
    text = "umbrella(x, peak=4)" if kind == "umbrella" else f"{kind}(x)"
    assert worst(model.fit(constraints=text)) > -1e-8


def test_a_shape_that_the_free_fit_has_changes_nothing(table):
    for terms in ["log(x)", "poly(x, 3)", "year + I(year**2)"]:
        data = table.assign(y=np.log(table.x) + table.z / 100)
        model, column = glm(f"y ~ {terms}", data, "gaussian"), "year" if "year" in terms else "x"
        text = f"concave({column})" if "year" in terms else f"increasing({column})"
        assert_allclose(model.fit(constraints=text).params, model.fit().params, rtol=1e-7)


def test_a_spline_keeps_its_shape_out_to_its_declared_bounds(table):
    model = glm("y ~ bs(x, df=6, lower_bound=0, upper_bound=14)", table, "gaussian")
    curve = model.fit(constraints="increasing(x)").predict({"x": np.linspace(0, 14, 300)})
    assert np.diff(curve).min() > -1e-9


@pytest.mark.parametrize("term", ["dose", "0 + dose", "C(dose, Sum)", "C(dose, Treatment('drug'))"])
@pytest.mark.parametrize(
    "text",
    [
        "dose[placebo] <= dose[drug] <= dose[both]",
        "# the plan\nincreasing(dose, order=[placebo, # first\n 'drug', `both`])  # as agreed",
        "decreasing(dose, order=[both, drug])",
        "dose[drug] == mean(dose[drug], dose[both])",
    ],
)
def test_levels_by_name_under_any_coding(term, text):
    data = {"dose": ["placebo", "drug", "both"], "k": [3, 11, 7]}
    fit = glm(f"k ~ {term}", data, trials=20).fit(constraints=text)
    assert_allclose(fit.predict(), [0.15, 0.45, 0.45], atol=1e-7)
    assert abs(fit.constraints["multiplier"]).max() == pytest.approx(4 if "mean" in text else 2)


def test_rows_are_in_the_users_words(table):
    model = glm("y ~ dose * C(x > 5)", table, "gaussian")
    texts = ["increasing(dose, order=[drug, both])", "C(x > 5)[T.True]:dose[T.drug] <= log(2)"]
    fit = model.fit(constraints=texts)
    assert list(fit.constraints.index) == [
        "dose[drug] <= dose[both] where C(x > 5) = False",
        "dose[drug] <= dose[both] where C(x > 5) = True",
        texts[1],
    ]
    slack = np.log(2) - fit.params["dose[T.drug]:C(x > 5)[T.True]"]
    assert fit.constraints["slack"].iloc[2] == pytest.approx(slack)


def test_levels_are_ordered_at_both_ends_of_a_number(table):
    model, ends = glm("y ~ dose * z", table, "gaussian"), [table.z.min(), table.z.max()]
    fit = model.fit(constraints="dose[placebo] <= dose[drug]")
    drug, placebo = (fit.predict({"dose": dose, "z": ends}) for dose in ("drug", "placebo"))
    assert_allclose(fit.constraints["slack"], drug - placebo, atol=1e-9)
    assert fit.constraints["binds"].tolist() == [True, False]


def test_levels_with_brackets_and_units():
    data = {"age": ["(0, 10]", "(10, 20]", "(20, 40]"], "k": [3, 11, 7]}
    for text in ["age[(10, 20]] <= age[(20, 40]]", "increasing(age, order=[(10, 20], (20, 40]])"]:
        fit = glm("k ~ age", data, trials=20).fit(constraints=text)
        assert_allclose(fit.predict(), [0.15, 0.45, 0.45], atol=1e-7)
    model = glm("k ~ dose", {"dose": ["0 mg", "1 mg", "10 mg"], "k": [3, 6, 15]}, trials=20)
    assert not model.fit(constraints="concave(dose)").constraints["binds"].any()


@pytest.mark.parametrize(
    ("build", "shape", "by_name"),
    [
        (lambda d: pyome.Ordinal.from_formula("grade ~ dose + x", d), "", ""),
        (lambda d: pyome.Cox.from_formula("time ~ dose + x", d, event="dead"), "", ""),
        (
            lambda d: pyome.Multinomial.from_formula("grade ~ dose + x", d),
            ", category=2",
            "grade[2]:",
        ),
    ],
)
def test_other_regressions(table, build, shape, by_name):
    model = build(table)
    fit = model.fit(
        constraints=f"increasing(dose, order=[drug, both]{shape}); decreasing(x{shape})"
    )
    assert fit.constraints["binds"].all()
    for text in ("{0}dose[T.drug] <= 0; {0}x <= 0", "{0}dose[drug] <= {0}dose[both]; {0}x <= 0"):
        assert_allclose(fit.params, model.fit(constraints=text.format(by_name)).params, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "text", "at", "message"),
    [
        (
            "y ~ dose",
            "dose[drug] <= dose[bothe]",
            "bothe",
            "not a level of dose. Did you mean 'both'",
        ),
        ("y ~ dose", "increasing(dose, order=[drug, none])", "none", "levels are: 'both'"),
        ("y ~ dose", "increasing(dose, order=[drug, drug])", "drug]", "twice"),
        ("y ~ dose", "increasing(dose, order=[drug])", "]", "at least two"),
        ("y ~ dose", "increasing(dose, peak=drug)", "peak", "takes order="),
        ("y ~ dose", "increasing(dose, category=1)", "category", "takes order="),
        ("y ~ dose", "umbrella(dose, peak=high)", "high", "not a level"),
        ("y ~ dose", "umbrella(dose, peak=drug, order=[both, placebo])", "drug", "in order="),
        ("y ~ dose", "umbrella(dose)", ")", "peak="),
        ("y ~ dose", "convex(dose)", "convex", "no spacing"),
        ("y ~ dose", "dose[drug] >= log(0)", "log", "not a finite number"),
        ("y ~ x", "convex(x)", "convex", r"cannot bend.*bs\(x"),
        ("y ~ x", "umbrella(x, peak=4)", "umbrella", "unless it is flat"),
        ("y ~ log(x)", "increasing(log(x))", "log", "Write x"),
        ("y ~ bs(x, df=4)", "umbrella(x, peak=40)", "umbrella", "outside the range"),
        ("y ~ x + log(x)", "increasing(x)", "increasing", r"guarantee.*bs\(x"),
        ("y ~ sin(x)", "increasing(x)", "increasing", "guarantee"),
        ("y ~ bs(log(x), df=4)", "convex(x)", "convex", "guarantee"),
        ("y ~ bs(x, df=3, degree=0)", "convex(x)", "convex", "jumps"),
        ("y ~ 0 + cc(x, df=4)", "increasing(x)", "increasing", "cyclic"),
        ("y ~ x + I(x * z)", "increasing(x)", "increasing", "x:z"),
        ("grade ~ dose", "increasing(dose)", ")", "category=2"),
        ("grade ~ dose", "increasing(dose, category=0)", "0", "reference category"),
        ("grade ~ dose", "dose[drug] <= 0", "dose", r"grade\[2\]:dose\["),
    ],
)
def test_errors_point_at_the_place(table, formula, text, at, message):
    is_glm = formula.startswith("y")
    model = (
        glm(formula, table, "gaussian")
        if is_glm
        else pyome.Multinomial.from_formula(formula, table)
    )
    with pytest.raises(ConstraintError, match=message) as caught:
        model.fit(constraints=text)
    line, caret = str(caught.value).splitlines()[-2:]
    assert line[caret.index("^") :].startswith(at)


def test_doubtful_meanings_are_said(table):
    with pytest.warns(
        ConstraintWarning, match=r"increasing\(dose, order=\[both, drug, placebo\]\)"
    ):
        glm("y ~ dose * z", table, "gaussian").fit(constraints="increasing(dose)")
    with pytest.warns(ConstraintWarning, match="name of a parameter"):
        glm("y ~ 0 + dose * z", table, "gaussian").fit(constraints="dose[drug] <= dose[both]")
    with pytest.warns(ConstraintWarning, match="smaller mean"):
        glm("time ~ dose", table, "gamma").fit(constraints="dose[drug] <= dose[both]")


def test_from_the_command_line(tmp_path, capsys):
    (path := tmp_path / "d.csv").write_text("dose,k\nplacebo,3\ndrug,11\nboth,7\n")
    shape = "umbrella(dose, peak=both, order=[placebo, drug, both])"
    assert not main(["fit", str(path), "k ~ dose", "--trials", "20", "--constraint", shape])
    assert "dose[drug] <= dose[both] yes 0 2" in " ".join(capsys.readouterr().out.split())
