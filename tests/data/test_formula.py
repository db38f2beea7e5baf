import tracemalloc
from unittest.mock import patch

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pyome.data.build import design_from_formula
from pyome.errors import DataError

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "y": RNG.normal(size=60),
        "x": np.arange(1.0, 61),
        "z": RNG.normal(size=60),
        "k": np.tile([4, 6, 10], 20),
        "g": np.repeat(list("abc"), 20),
        "h": pd.Categorical(np.tile(["low", "high"], 30), ["low", "high"]),
        "flag": RNG.random(60) < 0.5,
        "body mass": RNG.random(60),
    }
)


def design(formula, data=TABLE, **extras):
    return design_from_formula(formula, data, binary=False, **extras)


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "log(x)+np.sqrt( x ) + exp(z) + I(x**2) + {x/2}",
        "g*h + flag",
        "0 + g + h",
        "-1 + g:h",
        "x:g + z",
        "g/x",
        "x %in% g",
        "(x + g + z)**2 - x:z",
        "(x + z + h)^3",
        "(x + z)*(x + h)",
        "C(k) + C(g, contr.sum)",
        'C(k, Treatment(6)):x + C(g, contr.treatment(base="c"))',
        "C(g, levels=['c', 'a', 'b']) + C(k, contr.poly) + C(h, Helmert)",
        "poly(x, 3) + bs(z, df=4):h + cr(k, df=3) + poly(z, 2, raw=True)",
        "center(x) + scale(log(x))",
        "`body mass` + log(`body mass`) + log(`x`) + Q('z')",
        "I(x > 30) + C(z > 0) + np.where(z > 0, x, 0)",
    ],
)
def test_matrix_and_names_are_formulaics(right):
    d, expected = design(f"y ~ {right}"), formulaic.model_matrix(right, TABLE)
    assert d.names == tuple(expected.columns)
    assert_allclose(d.X.dense(), expected.to_numpy(float), rtol=1e-14, atol=1e-14)
    assert_allclose(
        d.new_rows(TABLE[7:9].drop(columns="y")).X.dense(), d.X.dense()[7:9], atol=1e-12
    )


@settings(max_examples=25)
@given(
    st.lists(
        st.sets(st.sampled_from(["g", "h", "C(k)", "x", "poly(z, 2)"]), min_size=1), min_size=1
    ),
    st.sampled_from("01"),
)
def test_columns_are_counted_exactly_before_they_are_built(terms, intercept):
    right = " + ".join([intercept, *(":".join(sorted(term)) for term in terms)])
    rows = pd.concat([TABLE.iloc[[0, 25, 50]]] * 40)
    width = formulaic.model_matrix(right, rows).shape[1]
    if width > 3:
        assert design(f"y ~ {right}", rows[:width]).X.shape == (width, width)
        limit = patch("pyome.data.design.MAX_PARAMETERS", width - 1)
        with limit, pytest.raises(DataError, match=f"has {width} parameters"):
            design(f"y ~ {right}", rows)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"xzg012.+-*:/^()[]{}`'~, ", "log(", "C(", "%in%"]), max_size=8))
def test_any_text_gives_a_design_or_a_data_error(pieces):
    try:
        d = design("y ~ " + "".join(pieces))
    except DataError as error:
        assert "_v" not in str(error)
    else:
        assert d.X.shape == (60, len(d.names)) and np.isfinite(d.X.dense()).all()


@pytest.mark.parametrize(
    ("right", "effects"),
    [
        ("x + g", [[0, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]),
        ("0 + g", np.eye(3)),
        ("C(g, Treatment('b'))", [[0, 1, 0], [0, 0, 0], [0, 0, 1]]),
        ("C(g, contr.sum)", [[0, 1, 0], [0, 0, 1], [0, -1, -1]]),
        ("C(g, [[1], [2], [5]])", [[0, 1], [0, 2], [0, 5]]),
    ],
)
def test_factor_effects(right, effects):
    (factor,) = design(f"y ~ {right}").factors.values()
    assert factor.levels == ("a", "b", "c") and not factor.in_interaction
    assert_array_equal(factor.effects, effects)


def test_factors_are_the_main_effects():
    factors = design("y ~ h*x + C(k) + g:z").factors
    assert {name: f.in_interaction for name, f in factors.items()} == {"h": True, "C(k)": False}
    assert factors["h"].levels == ("low", "high")


def test_missing_values_count_only_in_columns_in_use():
    data = TABLE.assign(w=TABLE.x * 2, o=-TABLE.x, n=TABLE.x + 100).set_axis([7] * 60)
    for row, column in enumerate(["y", "g", "w", "o", "n", "z"]):
        data.iloc[row, data.columns.get_loc(column)] = None
    before = data.copy()
    d = design("y ~ center(x) + g", data, weights="w", offset=data.o, trials="n")
    x = np.arange(6.0, 61)
    assert (d.dropped, d.row(0)) == (5, "row 7 (position 5)")
    assert_array_equal(
        [d.y, d.X.dense()[:, 1], d.weights, d.offset, d.trials],
        [TABLE.y[5:], x - 33, 2 * x, -x, x + 100],
    )
    pd.testing.assert_frame_equal(data, before)


def test_a_function_cannot_write_to_the_table():
    data = TABLE.copy()
    design("y ~ np.add(x, 1, out=z)", data)
    pd.testing.assert_frame_equal(data, TABLE)


def test_levels_emptied_by_dropped_rows_go():
    d = design("y ~ g + C(k, levels=[99, 10, 6, 4])", TABLE.assign(y=TABLE.y.where(TABLE.g != "a")))
    assert [f.levels for f in d.factors.values()] == [("b", "c"), ("10", "6", "4")]
    assert len(d.names) == 4


def test_empty_cells_of_an_interaction_stay_as_zero_columns():
    d = design("y ~ g*h", TABLE[(TABLE.g != "c") | (TABLE.h == "low")])
    assert not d.X.dense()[:, d.names.index("g[T.c]:h[T.high]")].any()


def test_arithmetic_is_that_of_real_numbers():
    data = {"y": [1, 2], "small": np.int8([100, 120]), "big": [10**10, 1], "b": [True, False]}
    for term, expected in {
        "I(small * small)": [1e4, 14400],
        "I(big**2)": [1e20, 1],
        "I(small**-1)": [1 / 100, 1 / 120],
        "I(b + b)": [2, 0],
        "I(~b)": [0, 1],
        "sqrt(big)": [1e5, 1],
    }.items():
        assert_allclose(design(f"y ~ 0 + {term}", data).X.dense()[:, 0], expected, rtol=1e-15)


def test_habits_from_r():
    data = TABLE[["y", "x", "z", "k"]]
    assert design("log(x) ~ .", data, weights="k").names == ("Intercept", "y", "z")
    assert design("y~.-z-1", data).names == ("x", "k")
    assert design("y~-1+x", data).names == ("x",)
    assert design("y ~ factor(k)").names[1:] == ("factor(k)[T.6]", "factor(k)[T.10]")
    assert_array_equal(design("y ~ 0 + poly(x, 2, raw=TRUE)").X.dense().T, [TABLE.x, TABLE.x**2])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"write I\(x\*\*2\)"),
        ("y ~ log(x)**3", r"write I\(log\(x\)\*\*3\)"),
        ("y ~ x*x", r"write I\(x\*\*2\)"),
        ("y ~ I(k^2)", r"Write \*\*"),
        ("y ~ (x + z)**0.5", "whole number"),
        ("y ~ x/100", r"I\(\)"),
        ("y ~ 2:x", r"I\(\)"),
        ("y ~ x + offset(log(k))", "takes no offset"),
        ("cbind(k, x) ~ z", "trials"),
        ("np.c_[k, x] ~ z", "trials"),
        ("y + z ~ x", "one response"),
        ("y - z ~ x", "one response"),
        ("k/x ~ z", "one response"),
        ("y ~ y + x", "both sides"),
        ("y ~ x + (1 | g)", "random effects"),
        ("y ~ as.factor(k)", r"C\("),
        ("x + z", "one ~"),
        ("~ x", "one ~"),
        ("y ~", "one ~"),
        ("y ~ x ~ z", "one ~"),
        ("y ~ 0", "no terms"),
        ("y ~ x +", "Cannot read"),
        ("y ~ x z", "Cannot read.* `x` and `z`"),
        ("y ~ log(x", "Cannot read"),
        ("y ~ (x + z", "Cannot read"),
        ("y ~ log(x +)", "Cannot read"),
        ("y ~ body mass", "backticks: `body mass`"),
        ("y ~ flagg", "no column 'flagg'. Did you mean 'flag'"),
        ("y ~ log(X)", "no column 'X'. Did you mean 'x'"),
        ("y ~ . - flagg", "no column 'flagg'"),
        ("y ~ lgo(x)", "no function 'lgo'.* Did you mean 'log'"),
        ("y ~ log(x, z)", "one argument"),
        ("y ~ log(g)", "column 'g' holds labels"),
        ("y ~ I(x.fillna(0))", "dropped first"),
        ("y ~ I(3)", "uses no column"),
        ("y ~ np.mean(x)", "for each row"),
        ("y ~ np.diff(x)", "for each row"),
        ("y ~ log(x - 1)", r"row 0, log\(x - 1\) is -inf"),
        ("log(5 - x) ~ z", r"row 4, log\(5 - x\) is -inf"),
        ("y ~ sqrt(5 - x)", r"row 5, sqrt\(5 - x\) is nan"),
        ("y ~ center(sqrt(5 - x))", r"row 5, sqrt\(5 - x\) is nan"),
        ("y ~ I(sqrt(5 - x) > 1)", r"row 5, sqrt\(5 - x\) is nan"),
        ("y ~ C(sqrt(5 - x))", "row 5, .* is undefined"),
        ("y ~ C(log(k - 4))", "row 0, .* is -inf"),
        ("y ~ exp(20*x)", "row 35, .* is inf"),
        ("y ~ exp(10*x):exp(11*x)", "row 33, column .* is inf"),
        ("y ~ C(g, levels=['a', 'b'])", "row 40, .* level 'c'"),
        ("y ~ C(g, Treatment('d'))", "reference level"),
        ("y ~ C(g, [[1], [2]])", "Cannot make columns"),
        ("y ~ poly(x, 1000000000)", "limit"),
        (None, "text"),
    ],
)
def test_bad_formula_is_explained(formula, message):
    with pytest.raises(DataError, match=message):
        design(formula)


def test_extras_name_their_column():
    with pytest.raises(DataError, match="row 4, the weights column 'w' is -1"):
        design("y ~ x", TABLE.assign(w=4 - TABLE.x), weights="w")
    with pytest.raises(DataError, match="Did you mean 'body mass'"):
        design("y ~ x", weights="bodymass")
    with pytest.raises(DataError, match="index of the offset"):
        design("y ~ x", offset=TABLE.x[::-1])


def test_a_column_cannot_pass_for_the_intercept():
    with pytest.raises(DataError, match="2 columns named 'Intercept'"):
        design("y ~ Intercept", TABLE.assign(Intercept=TABLE.x))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("id", "'id' has a different level in each of the 5,000 rows"),
        ("C(n)", r"'C\(n\)' has a different level"),
        ("n:id", "'id' has a different level"),
        ("C(n % 4500)", r"4,500 parameters.*'C\(n % 4500\)' has 4,500 levels"),
        ("C(a)*C(b)", r"5,000 parameters.*'C\(a\)' has 100 levels and 'C\(b\)' has 50"),
        ("C(n % 3600) + C(n % 402)", "4,001 parameters"),
    ],
)
def test_oversized_design_is_refused_before_it_is_built(right, message):
    n = np.arange(5000)
    data = pd.DataFrame({"y": n, "n": n, "id": [f"p{i}" for i in n], "a": n % 100, "b": n // 100})
    tracemalloc.start()
    with pytest.raises(DataError, match=message):
        design(f"y ~ {right}", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6  # the smallest of these matrices would take 40 MB


def test_a_level_for_each_row_can_be_intended():
    assert design("y ~ C(x)", trials=5).X.shape == (60, 60)
    assert design("y ~ x", TABLE.assign(x=pd.Categorical(TABLE.x, ordered=True))).X.shape == (
        60,
        60,
    )


@pytest.mark.parametrize("right", ["*".join(f"x{j}" for j in range(40)), ".**30"])
def test_expansion_stops_at_the_limit(right):
    with pytest.raises(DataError, match="limit is 4,000"):
        design(f"y ~ {right}", {"y": [1], **{f"x{j}": [1] for j in range(40)}})


def test_the_limit_itself_is_allowed(monkeypatch):
    for module in ("design", "formula.encode", "formula.parse"):
        monkeypatch.setattr(f"pyome.data.{module}.MAX_PARAMETERS", 1000)
    data = pd.DataFrame(np.eye(1000)).add_prefix("x")
    assert design("x0 ~ .", data).X.shape == (1000, 1000)


def test_too_many_terms_are_refused_before_any_column_is_read():
    data = pd.DataFrame(np.full((2, 4002), 1j)).add_prefix("x")
    with pytest.raises(DataError, match="has 4,002 terms, and the limit is 4,000"):
        design("x0 ~ .", data)


def test_levels_that_give_two_columns_one_name_are_refused():
    data = {"y": range(8), "a": ["p", "p]:b[q"] * 4, "b": ["q]:b[r"] * 4 + ["r"] * 4}
    with pytest.raises(DataError, match="Two columns of a:b have the same name"):
        design("y ~ 0 + a:b", data)
