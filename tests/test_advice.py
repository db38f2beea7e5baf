"""The advice in a message works when it is followed."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyome

X = np.linspace(0.5, 10, 60)
DATA = pd.DataFrame({"x": X, "z": np.cos(X), "y": np.sqrt(X) + np.sin(7 * X) / 5, "dead": 1})
DATA = DATA.assign(k=[1, 2, 3, 4] * 15, g=["u", "v", "w"] * 20, **{"x y": np.sin(X)})


def glm(formula, family="gaussian", **arguments):
    return pyome.GLM.from_formula(formula, DATA, family, **arguments)


def advice(call, pattern):
    with pytest.raises(pyome.PyomeError) as error:
        call()
    return re.search(pattern, str(error.value))[1]


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("k", "poisson")])
def test_a_response_that_does_not_suit_the_default_family(response, family):
    assert advice(lambda: glm(f"{response} ~ x", "binomial"), r'family="(\w+)"') == family
    glm(f"{response} ~ x", family).fit()


@pytest.mark.parametrize("build", [glm, lambda f: pyome.Cox.from_formula(f, DATA, "dead")])
@pytest.mark.parametrize("spline", ["cr", "cc", "cs"])
def test_a_spline_that_holds_a_constant(build, spline):
    argument = advice(lambda: build(f"y ~ {spline}(x, df=4)"), r"add (\S+) to")
    assert len(build(f"y ~ {spline}(x, df=4, {argument})").names) >= 4


def test_prediction_beyond_a_spline():
    argument = advice(lambda: glm("y ~ bs(x, df=4)").fit().predict({"x": [20]}), r"with (\S+),")
    at_end, beyond = glm(f"y ~ bs(x, df=4, {argument})").fit().predict({"x": [10, 20]})
    assert beyond == pytest.approx(at_end)


@pytest.mark.parametrize(
    ("term", "values"), [("(x:z)^2", (X * DATA.z) ** 2), ("`x y`^2", DATA["x y"] ** 2)]
)
def test_a_power(term, values):
    written = advice(lambda: glm(f"y ~ {term}"), r"write (I\(.*\))")
    assert_allclose(glm(f"y ~ {written}").fit().params, np.polyfit(values, DATA.y, 1)[::-1])


@pytest.mark.parametrize("function", ["pd.cut(x, 3)", "math.log(x)", "stats.norm.cdf(`x y`)"])
def test_a_function_of_another_package_is_not_called_a_column(function):
    assert advice(lambda: glm(f"y ~ {function}"), "no (function|column)") == "function"


@pytest.mark.parametrize("column", ["x", "k", "`x y`"])
def test_a_line_that_cannot_bend(column):
    shape = f"convex({column})"
    term = advice(lambda: glm(f"y ~ {column}").fit(constraints=shape), "with (.*) in place")
    assert len(glm(f"y ~ {term}").fit(constraints=shape).constraints) > 1


def test_a_shape_of_a_product():
    model = glm("y ~ I(x * z)")
    text = advice(lambda: model.fit(constraints="increasing(I(x*z))"), "as in (.*), or")
    assert model.fit(constraints=text).params.iloc[1] >= 0


def test_the_order_of_a_computed_factor():
    formula = "C(np.where(x > 3, 'v', 'u')) ~ z"
    response = advice(lambda: pyome.Ordinal.from_formula(formula, DATA), "write (.*) in the form")
    model = pyome.Ordinal.from_formula(response.replace("['u', 'v']", "['v', 'u']") + " ~ z", DATA)
    assert list(model.fit().predict().columns) == ["v", "u"]


def test_new_data_without_the_strata():
    fit = pyome.Cox.from_formula("y ~ z", DATA, "dead", strata="g").fit()
    assert advice(lambda: fit.survival({"z": [1]}), "the argument (strata)")
    assert_allclose(fit.survival({"z": [1]}, strata="v"), fit.survival({"z": [1], "g": ["v"]}))
