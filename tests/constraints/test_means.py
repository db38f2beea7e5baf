"""fitted(), valley, max_step and where, against closed forms, SLSQP and moved bounds."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize
from scipy.special import expit

import pyome
from pyome.cli.main import main
from pyome.constraints.read import fitted_equals, read_constraints
from pyome.errors import ConstraintError, ConstraintWarning

pytestmark = pytest.mark.filterwarnings("error::pyome.errors.ConstraintWarning")

glm = pyome.GLM.from_formula
DOSES = ["low", "mid", "high"]


@pytest.fixture(scope="module")
def data():
    random, size = np.random.default_rng(0), 240
    x, z, dose = random.uniform(0, 2, size), random.normal(size=size), np.arange(size) % 3
    mean = 0.2 + 0.15 * dose + 0.08 * x
    years = random.uniform(0.5, 2, size)
    columns = {
        "x": x,
        "z": z,
        "dose": np.array(DOSES)[dose],
        "sex": random.choice(["f", "m"], size),
        "years": years,
        "y": random.gamma(8, mean / 8),
        "b": random.binomial(1, mean),
        "k": random.poisson(10 * mean * years),
        "grade": random.binomial(2, mean),
        "wave": np.sin(3 * x) + z / 4 + random.normal(size=size) / 4,
    }
    return pd.DataFrame(columns)


def corners(data, **fixed):
    """Every combination of the levels, and of the two ends of x."""
    values = {"dose": DOSES, "sex": ["f", "m"], "x": [data.x.min(), data.x.max()]}
    values |= {name: [value] for name, value in fixed.items()}
    return pd.DataFrame(product(*values.values()), columns=list(values))


def least_squares(X, y, matrix, low=0, high=np.inf):
    def loss(beta):
        return ((X @ beta - y) ** 2).mean(), 2 * (X @ beta - y) @ X / len(y)

    limit, options = LinearConstraint(matrix, low, high), {"ftol": 1e-15, "maxiter": 500}
    start = np.zeros(X.shape[1])
    return X @ minimize(loss, start, jac=True, method="SLSQP", constraints=limit, options=options).x


def test_a_line_through_a_point(data):
    model, x, y = glm("y ~ x", data, "gaussian"), data.x - 1, data.y - 3
    fit = model.fit(constraints="fitted(x=1) == 3")
    assert fit.params["x"] == pytest.approx(x @ y / (x @ x))
    arrays = pyome.GLM(data.y, np.c_[np.ones(len(data)), data.x], family="gaussian")
    assert_allclose(arrays.fit(constraints="2*fitted(x1=2/2) == 6").params, fit.params)
    built = fitted_equals(model._likelihood, {"x": 1}, 3)
    assert built.among(read_constraints("Intercept + x == 3", model._likelihood)).all()


def test_a_bound_on_a_risk_by_slsqp(data):
    fit = glm("b ~ dose + sex + x", data).fit(constraints="fitted(dose=high) <= 0.5")

    def design(rows):
        dummies = [rows.dose == each for each in DOSES]
        return np.column_stack([*dummies, rows.sex == "m", rows.x]).astype(float)

    X, bounded = design(data), design(corners(data, dose="high"))
    best = minimize(
        lambda beta: (np.logaddexp(0, X @ beta) - data.b * (X @ beta)).mean(),
        np.zeros(5),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda beta: 0.5 - expit(bounded @ beta)},
        options={"ftol": 1e-15},
    )
    assert_allclose(fit.predict(), expit(X @ best.x), atol=1e-6)
    assert list(fit.constraints.index) == ["fitted(dose=high) <= 0.5"]
    assert "levels or the observed range of sex, x" in " ".join(str(fit.summary()).split())
    assert "fitted(dose=high) <= 0.5" in " ".join(str(fit.explain()).split())


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        ("b", "binomial", "logit"),
        ("b", "binomial", "cloglog"),
        ("b", "binomial", "log"),
        ("y", "gamma", "inverse"),
        ("y", "inverse_gaussian", "inverse_squared"),
        ("y", "gaussian", "identity"),
        ("b", "poisson", "sqrt"),
    ],
)
@pytest.mark.parametrize(("sign", "dose", "bound"), [(1, "high", 0.5), (-1, "low", 0.35)])
def test_slack_and_multiplier_are_in_the_units_of_the_mean(
    data, response, family, link, sign, dose, bound
):
    model, rows = glm(f"{response} ~ dose + sex + x", data, family, link), corners(data, dose=dose)

    def fit_at(value):
        return model.fit(constraints=f"fitted(dose={dose}) {'<=' if sign > 0 else '>='} {value!r}")

    fit, step = fit_at(bound), 1e-5 * sign
    assert (sign * (bound - fit.predict(rows))).min() == pytest.approx(0, abs=1e-8)
    gain = (fit_at(bound - step).deviance - fit_at(bound + step).deviance) / (4 * abs(step))
    assert fit.constraints["multiplier"].item() == pytest.approx(
        gain / fit._estimate.dispersion, rel=1e-4
    )
    loose = fit_at(far := 0.95 if sign > 0 else 0.05)
    slack = (sign * (far - loose.predict(rows))).min()
    assert loose.constraints["slack"].item() == pytest.approx(slack)


@pytest.mark.parametrize(
    "terms",
    ["bs(x, df=6)", "poly(x, 3) * sex", "I((x - 1)**2) + z", "bs(x, df=5) + cr(z, df=3) - 1"],
)
def test_a_bound_holds_between_the_data_and_is_nearly_reached(data, terms):
    model = glm(f"wave ~ {terms}", data, "gaussian")
    x, z = (np.linspace(data[name].min(), data[name].max(), 201) for name in "xz")
    grid = pd.DataFrame(product([*x, 1], z[::4], "fm"), columns=["x", "z", "sex"])
    assert model.fit().predict(grid).max() > 0.5
    assert 0.297 < model.fit(constraints="fitted() <= 0.3").predict(grid).max() < 0.3 + 1e-9


def test_an_additive_model_with_a_million_combinations(tmp_path):
    random = np.random.default_rng(0)
    codes = random.integers(10, size=(6, 600))
    data = pd.DataFrame(dict(zip("abcdef", codes, strict=True)))
    data["y"] = y = 1 + random.normal(size=600) + codes[0] / 9
    model = glm("y ~ C(a) + C(b) + C(c) + C(d) + C(e) + C(f)", data, "gaussian")
    fit = model.fit(constraints="fitted() >= 1")
    # Each factor's effects are at least its t, and the six t add up to at least 1.
    X = np.hstack([*np.eye(10)[codes], np.zeros((600, 6))])
    above = np.c_[np.eye(60), -np.repeat(np.eye(6), 10, axis=0)]
    matrix = np.vstack([above, np.arange(66) >= 60])
    assert_allclose(fit.predict(), least_squares(X, y, matrix, np.arange(61) // 60), atol=1e-5)
    gain = (model.fit(constraints="fitted() >= 1.00001").deviance - fit.deviance) / 2e-5
    assert fit.constraints["multiplier"].item() == pytest.approx(
        gain / fit._estimate.dispersion, rel=1e-3
    )
    fit.save(tmp_path / "fit")
    assert str(pyome.load(tmp_path / "fit").summary()) == str(fit.summary())


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
def test_one_mean_against_another(data, family):
    model = glm("y ~ dose * x + sex + sin(z)", data, family)
    fit = model.fit(constraints="fitted(dose=low) >= fitted(dose=mid)")
    low, mid = (fit.predict(corners(data, dose=dose, z=0)) for dose in DOSES[:2])
    assert_allclose(low, mid, rtol=1e-7)
    fit = model.fit(constraints="fitted(dose=low, x=1) == fitted(x=1, dose=high)")
    assert_allclose(*(fit.predict(corners(data, dose=d, x=1, z=2)) for d in ("low", "high")))


def test_ratios_and_differences(data):
    fit = glm("k ~ dose + x", data, "poisson", exposure="years").fit(
        constraints="fitted(dose=high) <= 1.1*fitted(dose=low)"
    )
    assert fit.params["dose[T.low]"] == pytest.approx(-np.log(1.1))
    fit = glm("y ~ dose + x", data, "gaussian").fit(
        constraints="fitted(dose=high) - fitted(dose=low) <= 0.1"
    )
    assert fit.params["dose[T.low]"] == pytest.approx(-0.1)


@pytest.mark.parametrize(
    ("term", "given", "named"),
    [
        ("", {"exposure": "years"}, "exposure=2"),
        ("", {"exposure": "years"}, "years=2"),
        ("+ offset(log(years))", {}, "years=2"),
        ("", {"offset": "logs"}, "offset=log(2)"),
    ],
)
def test_exposures_and_offsets_are_columns_too(data, term, given, named):
    data = data.assign(logs=np.log(data.years))
    model = glm(f"k ~ dose {term}", data, "poisson", **given)
    fit = model.fit(constraints=f"fitted(dose=high, {named}) == 6")
    assert np.exp(fit.params["Intercept"]) == pytest.approx(3)
    with pytest.warns(ConstraintWarning, match="every observed value of"):
        fit = model.fit(constraints="fitted(dose=high) <= 6")
    assert np.exp(fit.params["Intercept"]) == pytest.approx(6 / data.years.max())
    with pytest.raises(ConstraintError, match="must name every predictor"):
        model.fit(constraints="fitted(dose=high) == 6")


@pytest.mark.filterwarnings("ignore:Aliased")
def test_an_empty_cell_is_passed_over_unless_it_is_named(data):
    model = glm("y ~ dose * sex", data.query("dose != 'mid' or sex == 'f'"), "gaussian")
    assert_allclose(
        model.fit(constraints="fitted() <= 0.5").predict(), model.fit().predict().clip(upper=0.5)
    )
    with pytest.raises(ConstraintError, match="cannot estimate"):
        model.fit(constraints="fitted(dose=mid, sex=m) <= 0.5")


def test_other_regressions_compare_two_settings(data):
    ordinal = pyome.Ordinal.from_formula("grade ~ dose + x", data)
    cox = pyome.Cox.from_formula("y ~ dose + x", data.assign(dead=1), event="dead")
    for model, sign in ((ordinal, ">="), (cox, "<=")):
        fit = model.fit(constraints=f"fitted(dose=low) {sign} fitted(dose=high)")
        assert fit.constraints["binds"].all()
        assert_allclose(fit.params, model.fit(constraints="dose[T.low] == 0").params, atol=1e-8)
        with pytest.raises(ConstraintError, match="no single fitted mean"):
            model.fit(constraints="fitted() <= 0.5")
    with pytest.raises(ConstraintError, match="category=2"):
        pyome.Multinomial.from_formula("grade ~ x", data).fit(constraints="fitted() <= 0.5")
    with pytest.raises(ConstraintError, match="needs a regression"):
        pyome.Poisson([1, 2]).fit(constraints="fitted() <= 0.5")


@pytest.mark.parametrize(
    ("text", "signs", "most"),
    [
        ("increasing(g, max_step=0.4)", [1, 1, 1, 1], 0.4),
        ("decreasing(g, max_step=log(1.1))", [-1, -1, -1, -1], np.log(1.1)),
        ("valley(g, trough=1)", [-1, 1, 1, 1], np.inf),
        ("valley(g, max_step=1/2, trough=3)", [-1, -1, -1, 1], 0.5),
    ],
)
def test_valleys_and_capped_steps(text, signs, most):
    y = np.array([2.0, 2.2, 0, 0.4, 1.5, 1.1, 0.2, 0, 3, 3.1])
    codes = np.repeat(range(5), 2)
    fit = glm("y ~ C(g)", {"g": codes, "y": y}, "gaussian").fit(constraints=text)
    steps = np.diff(np.eye(5), axis=0) * np.c_[signs]
    assert_allclose(fit.predict(), least_squares(np.eye(5)[codes], y, steps, 0, most), atol=1e-6)


def test_a_valley_is_an_umbrella_upside_down(data):
    valley = glm("wave ~ bs(x, df=6)", data, "gaussian").fit(constraints="valley(x, trough=1)")
    mirror = glm("I(-wave) ~ bs(x, df=6)", data, "gaussian").fit(constraints="umbrella(x, peak=1)")
    assert valley.constraints["binds"].any()
    assert_allclose(valley.params, -mirror.params, atol=1e-8)


@pytest.mark.parametrize(("term", "column"), [("dose", "dose"), ("bs(x, df=4)", "x")])
def test_a_shape_in_one_subgroup(data, term, column):
    model, women = glm(f"y ~ {term} * sex", data, "gaussian"), data.sex == "f"
    fit = model.fit(constraints=f"decreasing({column}, where=sex[f])")
    everywhere = model.fit(constraints=f"decreasing({column})").predict()
    assert_allclose(fit.predict(), np.where(women, everywhere, model.fit().predict()), atol=1e-8)
    assert all(label.endswith("where sex = f") for label in fit.constraints.index)


def test_a_subgroup_of_two_columns(data):
    model = glm("y ~ dose * sex * x", data, "gaussian")
    fit = model.fit(constraints="decreasing(dose, where=[x[1], sex[m]])")
    assert_allclose(np.diff(fit.predict({"dose": DOSES, "sex": "m", "x": 1})), 0, atol=1e-9)
    assert len(fit.constraints) == 2


def test_the_constraints_of_one_statement_can_be_picked_out(data):
    likelihood = glm("y ~ dose + x", data, "gaussian")._likelihood
    stated = read_constraints("x >= 0; increasing(dose); fitted(x=0) >= 0", likelihood)
    only = read_constraints("dose[low] <= dose[mid] <= dose[high]", likelihood)
    assert np.flatnonzero(stated.among(only)).tolist() == [1, 2]


def test_a_coefficients_name_wins():
    X = pd.DataFrame({"one": 1.0, "fitted(x=1)": [0.0, 1, 2], "valley(x)": [0.0, 1, 5]})
    fit = pyome.GLM([1, 2, 4], X, family="poisson").fit(
        constraints="fitted(x=1) == 2*valley(x) == 1"
    )
    assert_allclose(fit.params.iloc[1:], [1, 0.5])


def test_a_saved_fit_and_the_command_line(data, tmp_path, capsys):
    text = "fitted(dose=high) <= 0.9; increasing(dose, max_step=0.2, where=sex[f])"
    (fit := glm("b ~ dose * sex", data).fit(constraints=text)).save(tmp_path / "fit")
    assert pyome.load(tmp_path / "fit").constraints.equals(fit.constraints)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    assert not main(["fit", str(path), "b ~ dose * sex", "--constraint", text])
    assert "dose[mid] - dose[low] <= 0.2 where sex = f" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "at", "message"),
    [
        ("fitted(dose=hihg) <= 0.5", "hihg", "not a level of dose. Did you mean 'high'"),
        ("fitted(dos=high) <= 0.5", "dos", "no column 'dos'. Did you mean 'dose'"),
        ("fitted(dose) <= 0.5", "dose", r"as in dose=\.\.\."),
        ("fitted(x=high) <= 0.5", "high", "numeric column x is a number"),
        ("fitted(x=inf) <= 0.5", "inf", "is a number"),
        ("fitted(x=1, x=2) <= 0.5", "x=2", "named twice"),
        ("fitted() <= 30", "<=", "between 0 and 1, so it cannot reach 30"),
        ("fitted() >= 0", ">=", "cannot reach 0"),
        ("fitted(dose=low) == 0.2", "==", "Give a value to sex, x"),
        ("fitted(x=1) >= fitted(x=0) + 0.1", ">=", "not linear"),
        ("fitted(x=1) >= 2*fitted(x=0)", ">=", "not linear"),
        ("fitted(x=1) >= fitted(x=1)", ">=", "cancel"),
        ("fitted(x=1) >= x", ">=", "only with numbers"),
        ("fited(x=1) >= 0.5", "fited", "Did you mean 'fitted'"),
        ("increasing(dose, where=sex[f])", "increasing", "does not interact with sex"),
        ("increasing(dose, where=sex[x])", "x]", "not a level of sex"),
        ("increasing(dose, where=sex)", "sex", r"sex\[\.\.\.\]"),
        ("increasing(dose, max_step=0)", "0", "above 0"),
        ("increasing(x, max_step=1)", "1", r"C\(x\)"),
        ("valley(dose)", ")", "trough="),
    ],
)
def test_errors_point_at_the_place(data, text, at, message):
    with pytest.raises(ConstraintError, match=message) as caught:
        glm("b ~ dose + sex + x", data).fit(constraints=text)
    line, caret = str(caught.value).splitlines()[-2:]
    assert line[caret.index("^") :].startswith(at)


def test_constraints_on_means_that_contradict_each_other(data):
    with pytest.raises(pyome.InfeasibleError, match=r"fitted\(\) <= 0.3 \[case \d: dose = low"):
        glm("b ~ dose", data).fit(constraints="fitted() <= 0.3; fitted(dose=low) >= 0.4")
