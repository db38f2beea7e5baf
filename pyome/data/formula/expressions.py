"""The variables of a formula: bare columns, and Python expressions such as log(x).

`expression_variable` parses an expression, and rewrites each column in it as `_inputs[k]`.
`evaluate` later runs that code on the kept rows, with only `FUNCTIONS` in scope. A stateful
transform such as center or bs records what it learns from the fitted data, so that new data are
transformed in the same way.
"""

import ast
import keyword
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS

from pyome._numerics import Floats
from pyome.data.cells import locate, to_number
from pyome.data.columns import (
    NUMERIC_KINDS,
    Rows,
    as_vector,
    listing,
    read_column,
    read_labels,
    recode,
)
from pyome.data.design import MAX_PARAMETERS
from pyome.data.formula.internals import (
    STATE_KEYWORD,
    basis_columns,
    has_reference,
    is_stateful,
    unwrap,
)
from pyome.data.formula.smooth import check_arguments, smooth_basis
from pyome.data.level_order import Declaration, declared_order
from pyome.data.table import Table
from pyome.errors import DataError, did_you_mean

# "value": numbers or labels, as the cells suggest. "labels": labels, whatever the cells hold.
# "key": like "value", but it goes into a factor's levels, so integers stay integers.
Use = Literal["value", "labels", "key"]

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_PLACEHOLDER = re.compile(r"_quoted_(\d+)_")
_FACTOR_MAKERS = ("C", "factor")
_WRAPPED_COLUMN = re.compile(r"(?:C|factor)\((?:data=)?_inputs\[0\][,)]")
_BASES = ("poly", "bs", "cc", "cr", "cs")
_ABOUT_MISSING_VALUES = ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num")
_COMPUTE_FIRST = " Use one of NumPy's, as in np.arcsin(x), or compute the column before the fit."
_R_ADVICE = {
    "offset": "An offset is a term of its own, as in y ~ x + offset(log(n)).",
    "cbind": "It can only be the whole response, as in cbind(k, n - k) ~ x.",
    "ifelse": "Use np.where(condition, a, b).",
    "relevel": "Choose a reference level with C(column, Treatment('level')).",
    "ns": "For a natural cubic spline use cr(x, df=4, constraints='center').",
    **dict.fromkeys(("te", "ti", "t2"), "A smooth is of one number, as in s(a) + s(b)."),
    "c": "Write a list as [1, 2, 3].",
}

State = dict[int, dict[str, Any]]  # what each stateful call in a variable has learnt
#: A row computed alone may differ by this fraction of the column's largest value, for rounding.
SAME_VALUE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class AsFactor:
    """The arguments of C(...), held until the levels have been checked and counted."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _of_one_argument(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Refuse a second argument. NumPy would write its result into the `base` of log(x, base)."""

    def call(*arguments: Any) -> Any:
        if len(arguments) != 1:
            raise TypeError("the function takes one argument")
        return function(arguments[0])

    return call


_ELEMENTARY = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs")
_TRIGONOMETRIC_AND_ROUNDING = ("sin", "cos", "tan", "tanh", "floor", "ceil", "sign")
_FROM_FORMULAIC = ("I", "center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs")
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC + _CONTRASTS},
    **{
        name: _of_one_argument(getattr(np, name))
        for name in _ELEMENTARY + _TRIGONOMETRIC_AND_ROUNDING
    },
    **{builtin.__name__: builtin for builtin in (round, int, float, bool, str)},
    "np": np,
    "s": smooth_basis,
    "C": AsFactor,
    "factor": AsFactor,
}


@dataclass(frozen=True)
class Input:
    """A column that a variable reads, and how it is to be read."""

    column: str  # as the table spells it
    use: Use


@dataclass(frozen=True)
class Variable:
    """A column, or an expression of columns, that terms are products of."""

    name: str  # as formulaic spells it
    inputs: tuple[Input, ...]
    code: str | None = None  # Python that reads `_inputs`; None for a bare column
    is_offset: bool = False

    @property
    def column(self) -> str | None:
        """The column that this is, bare or wrapped in C() or factor(). None if it is computed."""
        unchanged = self.code is None or _WRAPPED_COLUMN.match(self.code)
        return self.inputs[0].column if unchanged else None

    @property
    def is_smooth(self) -> bool:
        """Whether it is a call of s()."""
        return (self.code or "").startswith("s(")


def column_variable(name: str, table: Table) -> Variable:
    """Make the variable for a bare column."""
    return Variable(name, (Input(table.names[table.position(name)], "value"),))


def expression_variable(text: str, table: Table) -> Variable:
    """Make the variable for a Python expression of the table's columns."""
    if text.startswith("as.factor("):
        raise DataError(f"For {text}, write C{text.removeprefix('as.factor')}.")
    tree, quoted = parse_python(text)
    binder = _Binder(quoted, table)
    name = binder.spell(tree)
    if any(_is_smooth(node) for node in ast.walk(tree) if node is not tree.body):
        raise DataError(
            f"In {name}, s() is inside an expression. It must be a term of its own, and may hold"
            " an expression, as in s(log(x))."
        )
    code = ast.unparse(binder.visit(tree))
    if not binder.inputs:
        raise DataError(f"{name} in the formula uses no column of the data.")
    return Variable(name, tuple(binder.inputs), code)


def _is_smooth(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "s"


def with_smooths_by_level(tokens: list[Token], table: Table) -> list[Token]:
    """Rewrite each s(x, by=g) among a formula's tokens as (g + s(x):g).

    The curves all start at 0, so g's own effect must be there too. If g holds numbers, it becomes
    C(g) in the whole formula.
    """
    found, factors = [], {}
    for token in tokens:
        is_call = token.kind is Token.Kind.PYTHON and token.token.startswith("s(")
        tree, quoted = parse_python(token.token if is_call else "0")
        call: Any = tree.body
        if not (_is_smooth(call) and (by := [each for each in call.keywords if each.arg == "by"])):
            found.append(token)
            continue
        call.keywords.remove(by[0])
        text = spell(by[0].value, quoted)
        name, factor = getattr(by[0].value, "value", text.strip("`")), Token(text, kind="python")
        if isinstance(name, str) and name in table:
            factor = Token(name, kind="name")
            if not read_column(table[name], f"column {name!r}", table.rows).is_labels:
                factor = factors[name] = Token(f"C({quote(name)})", kind="python")
        elif not text.startswith(("C(", "factor(")):
            factor = Token(f"C({text})", kind="python")
        opening, closing = (Token(bracket, kind="context") for bracket in "()")
        plus, times = (Token(sign, kind="operator") for sign in "+:")
        curve = Token(spell(call, quoted), kind="python")
        found += [opening, factor, plus, curve, times, factor, closing]
    return [factors.get(t.token, t) if t.kind is Token.Kind.NAME else t for t in found]


def parse_python(text: str) -> tuple[ast.Expression, list[str]]:
    """Return the syntax tree, with placeholders for the names in backticks, and those names."""
    quoted: list[str] = []

    def hide(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted.append(match[2])
        return f" _quoted_{len(quoted) - 1}_ "

    try:
        tree = ast.parse(_QUOTED.sub(hide, text).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError) as error:
        raise DataError(
            f"Cannot read {text!r} in the formula. Inside a function, write Python, and put"
            " backticks around a column name that has spaces or signs or is a Python keyword."
        ) from error
    return tree, quoted


def spell(node: ast.AST, quoted: list[str]) -> str:
    """Convert a part of a tree from `parse_python` back to text."""
    return _PLACEHOLDER.sub(lambda m: f"`{quoted[int(m[1])]}`", ast.unparse(node))


def canonical(text: str) -> str:
    """Return the name that a formula gives this expression, or "". Nothing is evaluated."""
    try:
        return spell(*parse_python(text))
    except (DataError, RecursionError, MemoryError):
        return ""


def quote(name: str) -> str:
    """Write a column's name as a formula needs it, in backticks unless it is an identifier."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


class _Binder(ast.NodeTransformer):
    """Rewrites columns as `_inputs[k]`, and gives each stateful call a state of its own."""

    def __init__(self, quoted: list[str], table: Table) -> None:
        self.inputs: list[Input] = []
        self._quoted, self._table = quoted, table
        self._use: Use = "value"
        self._states = 0

    def spell(self, node: ast.AST) -> str:
        return spell(node, self._quoted)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in FUNCTIONS and node.id not in self._table:
            return node
        if node.id in ("TRUE", "FALSE") and node.id not in self._table:
            return ast.Constant(node.id == "TRUE")
        name = self._column(node) or node.id
        if name not in self._table and not did_you_mean(name, self._table.names):
            raise DataError(
                f"The data have no column {name!r}. The columns are: {listing(self._table.names)}."
                " A formula cannot see your variables, so write a constant's value in it."
            )
        return self._input(name, self._use)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if column := self._column(node):
            return self._input(column, self._use)
        if node.attr in _ABOUT_MISSING_VALUES:
            raise DataError(
                f"{node.attr} has no effect in a formula, since rows with missing values are"
                " dropped first. Compute the column before the fit."
            )
        root = ast.unparse(node).partition(".")[0]
        if root in ("np", "contr"):
            return node
        if root.isidentifier() and root not in self._table and not _PLACEHOLDER.match(root):
            self._table.position(ast.unparse(node))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if column := self._column(node):
            return self._input(column, self._use)
        if not isinstance(node.func, ast.Name):
            # In pd.cut(x, 3) the column is an argument, and in x.clip(0, 3) it comes first.
            root = re.split(r"\W", ast.unparse(node.func))[0]
            is_known = root in FUNCTIONS or any(map(self._column, ast.walk(node.func)))
            if not is_known and any(self._column(part) for a in node.args for part in ast.walk(a)):
                _check_call(ast.unparse(node.func), node, self.spell(node))
            return self.generic_visit(node)
        function = node.func.id
        _check_call(function, node, self.spell(node))
        spelt = [self.spell(argument) for argument in node.args]
        outer = self._use
        if function in _FACTOR_MAKERS:
            self._use = "key"
        node.args = [
            self._operand(argument, as_labels=function in _FACTOR_MAKERS and k == 0)
            for k, argument in enumerate(node.args)
        ]
        self._use = outer
        node.keywords = [self.visit(argument) for argument in node.keywords]
        if is_stateful(FUNCTIONS[function]) and node.args:
            node.args[0] = _call("_finite", node.args[0], ast.Constant(spelt[0]))
            if function == "s":
                node.keywords.append(ast.keyword("name", ast.Constant(spelt[0])))
            state = _call("_state", ast.Constant(self._states))
            node.keywords.append(ast.keyword(STATE_KEYWORD, state))
            self._states += 1
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise DataError("Inside a function ^ is not a power. Write **, as in I(x**2).")
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            # NumPy's True + True is True, where a formula's author means 2.
            node.left = _call("_countable", node.left)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        with_text = any(isinstance(getattr(side, "value", None), str) for side in sides)
        spelt = [ast.Constant(self.spell(side)) for side in sides]
        # A comparison would quietly turn a NaN into False.
        node.left, *node.comparators = (
            _call("_finite", self._operand(side, as_labels=with_text), text)
            for side, text in zip(sides, spelt, strict=True)
        )
        return node

    def _operand(self, node: ast.expr, *, as_labels: bool) -> Any:
        column = self._column(node) if as_labels else None
        return self._input(column, "labels") if column else self.visit(node)

    def _column(self, node: ast.AST) -> str | None:
        """The column that a node names: x, `x y`, Sepal.Length or Q("x y")."""
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                return str(name)
            case ast.Name(id=name) if hidden := _PLACEHOLDER.fullmatch(name):
                return self._quoted[int(hidden[1])]
            case ast.Name() | ast.Attribute() if ast.unparse(node) in self._table:
                return ast.unparse(node)
        return None

    def _input(self, name: str, use: Use) -> ast.expr:
        wanted = Input(self._table.names[self._table.position(name)], use)
        if wanted not in self.inputs:
            self.inputs.append(wanted)
        return ast.Subscript(ast.Name("_inputs"), ast.Constant(self.inputs.index(wanted)))


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(arguments), [])


def _check_call(function: str, node: ast.Call, spelt: str) -> None:
    """Refuse an unknown function, and a basis that would have too many columns."""
    if function not in FUNCTIONS:
        advice = f" {_R_ADVICE[function]}" if function in _R_ADVICE else ""
        raise DataError(
            f"A formula has no function {function!r}, as in {spelt}."
            f"{advice or did_you_mean(function, FUNCTIONS) or _COMPUTE_FIRST}"
        )
    if function == "s":
        check_arguments(node, spelt)
    sizes = [*node.args[1:2], *(k.value for k in node.keywords if k.arg in ("df", "degree"))]
    for size in sizes if function in _BASES else []:
        value = getattr(size, "value", None)
        if isinstance(value, int) and value > MAX_PARAMETERS:
            raise DataError(f"{spelt} has more than the limit of {MAX_PARAMETERS:,} parameters.")


# Evaluating a variable


@dataclass(frozen=True, eq=False)
class Numeric:
    """The values of a numeric variable, which has several columns if it is a basis."""

    values: Any  # as formulaic takes them, with the names of a basis's columns
    columns: list[Floats]
    #: Whether a penalty determines all of the columns' coefficients but one.
    is_smooth: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether it is a single column, which has the name of the variable itself."""
        return type(self.values) is np.ndarray and self.values.ndim == 1


@dataclass(frozen=True, eq=False)
class Categorical:
    """The values of a factor, and the contrasts that C() chose for it, if any."""

    labels: pd.Categorical
    contrasts: Any = None
    #: The order that C(levels=) or a computed Categorical gave.
    declared: Declaration | None = None

    @property
    def levels(self) -> list[str]:
        """The levels as text, in the order in which they are coded."""
        return [str(level) for level in self.labels.categories]

    def declared_in(self, table: Table, column: str | None) -> Declaration | None:
        """Return the order that C(levels=) states, or else that of the variable's `column`."""
        is_firm = self.declared is not None and self.declared.firm
        return self.declared if is_firm or column is None else declared_order(table[column])

    def coding(self, name: str) -> Any:
        """Return the contrasts, with any reference level spelt as it is in `levels`."""
        if not has_reference(self.contrasts):
            return self.contrasts
        position = locate([self.contrasts.base], self.levels)[0]
        if position < 0:
            raise DataError(
                f"The reference level of {name} is in none of the rows used. Its levels are:"
                f" {listing(self.levels)}."
            )
        return replace(self.contrasts, base=self.levels[position])


Value = Numeric | Categorical


def evaluate(variable: Variable, inputs: list[Any], state: State, rows: Rows) -> Value:
    """Compute a variable in the kept rows, from its inputs there. An empty `state` is filled in."""
    if variable.code is None:
        (values,) = inputs
        if isinstance(values, pd.Categorical):
            return Categorical(values)
        return Numeric(values, [values])
    try:
        with np.errstate(all="ignore"):
            result = _run(variable.code, inputs, state, rows)
            value: Any = _interpret(result, variable.name, rows)
            return replace(value, is_smooth=True) if variable.is_smooth else value
    except DataError:
        raise
    except Exception as error:
        labels = [
            f" The column {given.column!r} holds labels, such as {str(values[0])!r}."
            for given, values in zip(variable.inputs, inputs, strict=True)
            if isinstance(values, pd.Categorical) and given.use != "labels"
        ]
        reason = str(error).partition("\n")[0].rstrip(".")
        if "`extrapolation`" in reason:
            reason = (
                "a value lies outside the spline's bounds, which by default are the range of the"
                " fitted data. To go beyond them, fit it with extrapolation='clip', which holds"
                " the curve level there, or with a wider lower_bound= and upper_bound="
            )
        raise DataError(f"Cannot compute {variable.name}: {reason}.{''.join(labels)}") from error


def is_rowwise(variable: Variable, inputs: list[Any], state: State, value: Value) -> bool:
    """Return False if a row's value depends on the other rows, as that of x - x.mean() does.

    The test is whether the rows with the least and the greatest value come out the same alone.
    """
    if variable.code is None:
        return True
    profile = value.labels.codes if isinstance(value, Categorical) else value.columns[0]
    for i in (np.argmin(profile), np.argmax(profile)):
        try:
            alone = evaluate(variable, [x[i : i + 1] for x in inputs], state, Rows.of(1))
        except DataError:
            return False
        if isinstance(value, Categorical):
            if not isinstance(alone, Categorical) or str(alone.labels[0]) != str(value.labels[i]):
                return False
        elif not isinstance(alone, Numeric) or (
            abs(float(alone.columns[0][0]) - float(profile[i]))
            > SAME_VALUE_TOLERANCE * np.abs(profile).max()
        ):
            return False
    return True


def _run(code: str, inputs: list[Any], state: State, rows: Rows) -> Any:
    """Run a variable's code, with the helper functions that `_Binder` has put into it."""

    def finite(values: Any, name: str) -> Any:
        if np.shape(values) == (len(rows),) and getattr(values, "dtype", None) == np.float64:
            _check_defined(np.asarray(values), name, rows)
        return values

    def countable(values: Any) -> Any:
        return values.astype(int) if getattr(values, "dtype", None) == np.bool_ else values

    namespace = {
        **FUNCTIONS,
        "_inputs": [pd.Series(values, copy=True) for values in inputs],
        "_state": lambda call: state.setdefault(call, {}),
        "_finite": finite,
        "_countable": countable,
    }
    return eval(code, namespace)


def _interpret(result: Any, name: str, rows: Rows) -> Value:
    """Classify the result of a variable's code as numbers or labels, and check it."""
    if isinstance(result, AsFactor):
        if isinstance(inner := result.data, AsFactor):
            # C(C(x > 3), levels=[...]) states the order of a factor that the formula computes.
            levels = inner.levels if result.levels is None else result.levels
            result = AsFactor(inner.data, result.contrasts or inner.contrasts, levels)
        vector = as_vector(unwrap(result.data), name)
        labels = _labels(vector, result.levels, name, rows)
        listed = Declaration(tuple(map(str, labels.categories)))
        declared = declared_order(vector) if result.levels is None else listed
        return Categorical(labels, result.contrasts, declared)
    plain = unwrap(result)
    if isinstance(plain, dict):
        columns = [np.asarray(column) for column in basis_columns(result).values()]
    elif np.ndim(plain) == 2:
        columns = list(np.asarray(plain).T)
    else:
        vector = as_vector(plain, name)
        if vector.dtype.kind in "OUST":
            return Categorical(_labels(vector, None, name, rows), None, declared_order(vector))
        result = np.asarray(vector)
        columns = [result]
    for column in columns:
        rows_match = column.shape == (len(rows),)
        if not rows_match or column.dtype.kind not in NUMERIC_KINDS:
            raise DataError(f"{name} does not give a real number for each row.")
        _check_defined(column, name, rows)
    return Numeric(result, columns)


def _labels(vector: Any, levels: Any, name: str, rows: Rows) -> pd.Categorical:
    """Read computed labels, in the `levels` that C() listed if it did."""
    if len(vector) != len(rows):
        raise DataError(f"{name} does not give a label for each row.")
    column = read_labels(vector, name, rows)
    if column.missing.any():
        raise DataError(f"In {rows.first(column.missing)}, {name} is undefined.")
    numbers = [to_number(str(level)) for level in column.values.categories.tolist()]
    if None not in numbers and np.isinf(np.array(numbers)).any():
        rows.check_finite(np.array(numbers)[column.values.codes], name)
    if levels is None:
        return column.values
    return recode(column.values, pd.CategoricalDtype(list(levels)), name, rows)


def _check_defined(values: Floats, name: str, rows: Rows) -> None:
    rows.refuse(
        ~np.isfinite(values),
        values,
        name,
        "The data there are outside the range of a function in it, as 0 and negative numbers are"
        " for log. Change the term, or leave the row out.",
    )
