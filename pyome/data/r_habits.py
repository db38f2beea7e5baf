"""The parts of a formula that R has and formulaic lacks: cbind(), offset() and comparisons."""

import ast
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace

from pyome.data.expressions import Variable, expression_variable, parse_python, spell
from pyome.data.table import Table
from pyome.errors import DataError

Product = tuple[str, ...]  # the names of a term's variables; () is the intercept

_LEFT_SIDE = re.compile(r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|[^~])*""")
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_LOGIC = (ast.BitAnd, ast.BitOr, ast.BoolOp, ast.Invert, ast.Not)


def compared_response(formula: str, table: Table) -> Variable | None:
    """The left side, if it is a comparison such as status != "none"."""
    text = _LEFT_SIDE.findall(unicodedata.normalize("NFC", formula))[0]
    try:
        tree = parse_python(text)[0].body
    except DataError:
        return None
    nodes = list(ast.walk(tree))
    if not any(isinstance(node, ast.Compare) for node in nodes):
        return None
    # Python binds & before a comparison, and R after it.
    if not (isinstance(tree, ast.Compare) and len(tree.ops) == 1) or any(
        isinstance(node, _LOGIC) for node in nodes
    ):
        raise DataError(
            "The response can be one comparison. Put several inside I(), each in its own"
            " brackets, as in I((a > 1) & (b < 2))."
        )
    return expression_variable(text, table) if isinstance(tree.ops[0], _COMPARISONS) else None


def successes_and_failures(text: str, table: Table) -> tuple[Variable, Variable] | None:
    """The two columns of cbind(k, n - k). None for any other response."""
    if not text.startswith("cbind("):
        return None
    tree, quoted = parse_python(text)
    if not (isinstance(call := tree.body, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    if len(call.args) + len(call.keywords) != 2:
        raise DataError(
            f"{text} must have two columns, the successes and the failures, as in cbind(k, n - k)."
        )
    columns = [*call.args, *(named.value for named in call.keywords)]
    first, second = (expression_variable(spell(column, quoted), table) for column in columns)
    return first, second


def offset_variable(text: str, table: Table) -> Variable | None:
    """What is inside offset(...), under that name. None for any other variable."""
    if not text.startswith("offset("):
        return None
    call = parse_python(text)[0].body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    if len(call.args) != 1 or call.keywords:
        raise DataError(f"{text} must hold one value. For two, write offset(a) + offset(b).")
    inner = expression_variable("I" + text.removeprefix("offset"), table)
    return replace(inner, name="offset" + inner.name.removeprefix("I"), is_offset=True)


def without_offsets(terms: tuple[Product, ...], offsets: Iterable[Variable]) -> tuple[Product, ...]:
    """R adds an offset even after a minus sign, and drops an interaction that holds one."""
    for name in (offset.name for offset in offsets):
        if any(name in term and len(term) > 1 for term in terms):
            raise DataError(
                f"{name} has no coefficient, so it cannot be in an interaction. Add it with +."
            )
        if (name,) not in terms:
            raise DataError(
                f"{name} cannot be taken away with -. To subtract its value, put the minus sign"
                " inside, as in + offset(-x)."
            )
        terms = tuple(term for term in terms if term != (name,))
    return terms
