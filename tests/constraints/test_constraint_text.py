import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyome.constraints.shapes.effects import Subjects
from pyome.constraints.text.compile import MAX_COMPARISONS, MAX_LENGTH, parse_text
from pyome.constraints.text.lexer import MAX_NESTING
from pyome.data.design import Factor
from pyome.errors import ConstraintError

NAMES = ["a", "b", "c", "d", "g[T.mid]", "g[T.>=65]", "log(Volume)", "x1", "x10"]
AWKWARD = [
    "C(g, contr.treatment(base='b'))[T.a]",
    "I(x ** 2)",
    "g[T.>=65]",
    "g[T.a; b]",
    "a:b",
    "a",
    "log(`body mass`)",
    "body mass",
    "body",
    "größe",
    "体重",
    "%fat",
    "2nd",
    "increasing",
]


def factor(effects, levels=("low", "mid", ">=65"), in_interaction=False):
    return Factor(levels=levels, effects=np.array(effects, float), in_interaction=in_interaction)


FACTORS = {"g": factor([np.zeros(9), np.eye(9)[4], np.eye(9)[5]])}


def parse(text, names=NAMES, factors=FACTORS):
    return parse_text(text, names, Subjects(factors))


def table(constraints):
    return np.column_stack([constraints.matrix, constraints.constant, constraints.equality])


def assert_labels_read_back(constraints, names):
    again = parse(list(constraints.labels), names, {})
    assert np.array_equal(table(again), table(constraints))
    assert again.labels == constraints.labels


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("a >= b", [1, -1, 0, 0]),
        ("a>b", [1, -1, 0, 0]),
        ("a <= 3", [-1, 0, 3, 0]),
        ("a ≤ −3e−1", [-1, 0, -0.3, 0]),
        ("a = b", [1, -1, 0, 1]),
        ("a >= 2*b + 0.5", [1, -2, -0.5, 0]),
        ("-(a - b*3)/2 ≥ --.5E1", [-0.5, 1.5, -5, 0]),
        ("(a + b) * 2 < 1 - 2 - 3", [-2, -2, -4, 0]),
        ("8/4/2*a == 0.1 + 0.2", [1, 0, -0.3, 1]),
        ("(a +\n b) >= 0e999999999;", [1, 1, 0, 0]),
    ],
)
def test_arithmetic(text, row):
    assert table(parse(text, ["a", "b"], {})).tolist() == [row]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("0 <= a<b <= c", ["0 <= a", "a <= b", "b <= c"]),
        ("(a, b) >= (c, d)", ["a >= c", "a >= d", "b >= c", "b >= d"]),
        ("0 <= (a, 2*b) <= c", ["0 <= a", "0 <= 2*b", "a <= c", "2*b <= c"]),
        (["a=b; a=b\r\n\nx10 > x1", "c<1"], ["a == b", "a == b", "x10 >= x1", "c <= 1"]),
        ("increasing(g)", ["g[T.mid] >= 0", "g[T.>=65] >= g[T.mid]"]),
        ("decreasing( `g` )", ["g[T.mid] <= 0", "g[T.>=65] <= g[T.mid]"]),
    ],
)
def test_rows_come_in_written_order(text, labels):
    constraints = parse(text)
    assert list(constraints.labels) == labels
    assert_labels_read_back(constraints, NAMES)


def test_ordering_under_other_contrasts():
    effects = np.array([[1, 0], [0.1, 1 / 3], [-1, -1]])
    constraints = parse("increasing(g)", ["u", "0"], {"g": factor(effects)})
    np.testing.assert_allclose(constraints.matrix, np.diff(effects, axis=0), rtol=1e-15)
    assert_labels_read_back(constraints, ["u", "0"])


def test_an_interaction_needs_its_design():
    with pytest.raises(ConstraintError, match=r"interaction.*by name"):
        parse("increasing(g)", factors={"g": factor(FACTORS["g"].effects, in_interaction=True)})


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("template", ["{}>=1", "`{}` >= 1", "1 <= ({})"])
def test_names_as_printed(name, template):
    constraints = parse(unicodedata.normalize("NFD", template.format(name)), AWKWARD, {})
    assert constraints.matrix.tolist() == [[float(each == name) for each in AWKWARD]]


@pytest.mark.parametrize("name", ["2020", "1e3", "-1", "18-24"])
def test_a_name_that_looks_like_a_number_needs_backticks(name):
    with pytest.raises(ConstraintError, match="both a number and the name"):
        parse(f"a >= {name}", ["a", name], {})
    assert table(parse(f"`{name}` >= 2020.0", ["a", name], {})).tolist() == [[0, 1, -2020, 0]]


def test_a_label_does_not_spell_another_name():
    assert parse("a>=b", ["a", "b", "a >= b"], {}).labels == ("`a` >= `b`",)


@pytest.mark.parametrize(
    ("text", "at", "message"),
    [
        ("a >= log(Volum)", "log", r"Did you mean 'log\(Volume\)'"),
        ("a >= 0\nb >= x1z", "x1z", "'x1z' is not a parameter.*'x1'"),
        ("`x 1` >= 0", "`", "Did you mean 'x1'"),
        ("a:b >= 0", "a:b", "'a:b' is not a parameter"),
        ("a*b >= 0", "*", r"Pyomo constraint on m\.theta"),
        ("1/a >= 0", "/", r"m\.theta"),
        ("a**2 >= 1", "**", r"m\.theta"),
        ("exp(a) >= 1", "exp", r"m\.theta"),
        ("a != b", "!=", "Not equal"),
        ("a => b", "=>", "Write >="),
        ("a + b; c >= 0", ";", "compares nothing"),
        ("1 >= 0", ">=", "No parameter"),
        ("0.1*a + 0.2*a >= 0.3*a", ">=", "No parameter"),
        ("a <= inf", "inf", "not a finite number"),
        ("a <= 1e999", "1e", "range"),
        ("a >= 1e-999", "1e", "range"),
        ("a <= 1e200*1e200", "1e", "range"),
        ("a + 1e308 >= -1e308", ">=", "range"),
        ("a/(1 - 1) >= 0", "/", "divides by zero"),
        ("g >= 0", "g", r"is a factor.*increasing\(g\)"),
        ("a >= g[T.low]", "g", "reference level"),
        ("increasing(a)", "a)", "not a factor.*factors are: g"),
        ("incresing(g)", "inc", "Did you mean 'increasing'"),
        ("a >= 2b", "b", r"Write \*"),
        ("a >= 0,5", ",", "decimals with a point"),
        ("2*(a, b) >= 0", ",", "whole side"),
        ("a >= (b", "(", "never closed"),
        ("a >= b c", "c", "Expected an operator"),
        ("__import__('os').getcwd() >= 0", "__", "not a parameter"),
    ],
)
def test_errors_point_at_the_place(text, at, message):
    with pytest.raises(ConstraintError, match=message) as caught:
        parse(text)
    line, caret = str(caught.value).splitlines()[-2:]
    assert line[caret.index("^") :].startswith(at)


@pytest.mark.parametrize("text", ["", " ;\n", ["a >= 0", " "], 3, b"a>=0", [None], {"a": 1}, True])
def test_blank_or_not_text(text):
    with pytest.raises(ConstraintError, match=r"blank|must be a string"):
        parse(text)


@pytest.mark.parametrize("text", [None, [], ()])
def test_no_constraints(text):
    assert parse(text).matrix.shape == (0, len(NAMES))


def test_limits():
    assert len(parse("(" * MAX_NESTING + "a" + ")" * MAX_NESTING + ">= 0")) == 1
    many = "(" + ",".join("a" * MAX_COMPARISONS) + ") >= (b, c)"
    for text in ("(" * (MAX_NESTING + 1), " " * (MAX_LENGTH + 1), many, "a >= " + "1" * 5000):
        with pytest.raises(ConstraintError, match="limit"):
            parse(text)


def test_a_chain_of_a_thousand_long_names():
    names = [f"C(region, contr.treatment(base='north'))[T.district {i}]" for i in range(1000)]
    constraints = parse(" <= ".join(names), names, {})
    assert np.array_equal(constraints.matrix, np.diff(np.eye(1000), axis=0))


PIECES = [*NAMES, *"+-*/(),;`\n <=g0", ">=", "1e308", "1e-308", "2.5", "increasing(", "**"]
PIECES += ["fitted(", "valley(g, trough=", ", max_step=", ", where=", "g[", "]", "mid", "#"]


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join), st.booleans())
def test_any_text_gives_constraints_or_a_constraint_error(text, compared):
    try:
        constraints = parse(f"d >= {text}" if compared else text)
    except ConstraintError:
        return
    assert np.isfinite(table(constraints)).all() and constraints.matrix.any(axis=1).all()
    assert_labels_read_back(constraints, NAMES)


@settings(max_examples=200)
@given(
    st.lists(st.text("ab01e.-+*>= ;,()[]é", min_size=1, max_size=6), min_size=2, unique=True),
    st.floats(1e-30, 1e30),
)
def test_labels_read_back_whatever_the_names(names, size):
    effects = np.vstack([np.zeros(len(names)), np.eye(len(names)), np.full(len(names), -size)])
    factors = {"g": factor(effects, levels=tuple(map(str, range(len(effects)))))}
    constraints = parse(f"increasing(g);`{names[0]}`<`{names[1]}`", names, factors)
    np.testing.assert_allclose(constraints.matrix[:-1], np.diff(effects, axis=0), rtol=1e-15)
    assert_labels_read_back(constraints, names)


def test_hypotheses_take_commas_and_need_no_right_side():
    found = parse_text("a = b, c - d; (a, x1) = 2,", NAMES, Subjects({}), hypotheses=True)
    assert found.labels == ("a == b", "c - d == 0", "a == 2", "x1 == 2")
    assert found.equality.all() and found.constant.tolist() == [0, 0, -2, -2]
