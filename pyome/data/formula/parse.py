"""Parse the text of a formula into a response and terms.

A term is a product of variables (Wilkinson and Rogers 1973, Applied Statistics 22, 392–399).
formulaic expands the operators, such as a*b into a + b + a:b. It sees each variable only as a
placeholder, since it would confuse some names with each other, or with the intercept.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Operator, OrderedSet, Term, Token

from pyome.data.design import MAX_PARAMETERS
from pyome.data.formula.column_warnings import leftover_indexes
from pyome.data.formula.expressions import (
    Variable,
    column_variable,
    expression_variable,
    parse_python,
    quote,
    spell,
    with_smooths_by_level,
)
from pyome.data.formula.internals import add_terms
from pyome.data.table import Table
from pyome.errors import DataError

Product = tuple[str, ...]  # the names of a term's variables; () is the intercept

_LEFT_SIDE = re.compile(r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|[^~])*""")
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_LOGIC = (ast.BitAnd, ast.BitOr, ast.BoolOp, ast.Invert, ast.Not)

# Terms can be taken away again with "-", so the parameter limit itself is checked later.
_MAX_TERMS = 2 * MAX_PARAMETERS
_PLACEHOLDER = re.compile(r"_v\d+_")
_VARIABLE_KINDS = (Token.Kind.NAME, Token.Kind.PYTHON)
_HOW_TO_ADD = (
    "A | belongs in a random-effects term, which has its own brackets and is added with +, as in"
    " y ~ x + (1 | group). For a logical or, write I((a > 0) | (b > 0))."
)


@dataclass(frozen=True)
class Formula:
    """A parsed formula."""

    response: Variable
    variables: dict[str, Variable]  # of the terms, by name
    terms: tuple[Product, ...]
    offsets: tuple[Variable, ...] = ()
    #: The second column of cbind(successes, failures), whose first is the response.
    failures: Variable | None = None
    #: Whether the response is a bare comparison, such as status != "none".
    compares: bool = False
    #: The columns that are predictors only because "." stands for them.
    dotted: tuple[str, ...] = ()
    #: Of a random-effects term such as (1 + x | g): the column g, and 1 + x as a formula.
    group: str | None = None
    random: "Formula | None" = None

    @property
    def left(self) -> tuple[Variable, ...]:
        """The variables on the left of the ~."""
        return (self.response,) if self.failures is None else (self.response, self.failures)

    @property
    def right(self) -> tuple[Variable, ...]:
        """The variables on the right of the ~, including the offsets."""
        return (*self.variables.values(), *self.offsets)


def parse(
    formula: str, table: Table, reserved: Iterable[str] = (), *, takes_groups: bool = False
) -> Formula:
    """Parse a formula. A "." leaves out the response's columns and those that are `reserved`.

    A random-effects term is an error unless the model `takes_groups`.
    """
    if not isinstance(formula, str):
        raise DataError(f"A formula is text such as 'y ~ x', not {type(formula).__name__}.")
    names = _Placeholders(table)
    try:
        left, right = _sides(formula)
        has_operator = any(token.kind is Token.Kind.OPERATOR for token in left)
        compared = _compared_response(formula, table) if has_operator else None
        response, *failures = [compared] if compared else _response(left, table)
        right, effects, group = _without_random_term(right, takes_groups)
        right = with_smooths_by_level(right, table)
        _check_numbers(right)
        taken = [*reserved, *(key.column for each in (response, *failures) for key in each.inputs)]
        random = None
        if group is not None:
            random = _random_effects(effects, group, response, table)
            taken.append(group)
        if any(token.token == "." for token in right):
            taken += leftover_indexes(table, formula, taken)
        terms = names.expand(" ".join(names.hide(token, taken) for token in right))
        offsets = tuple(each for each in names.variables.values() if each.is_offset)
        terms = _without_offsets(terms, offsets)
    except FormulaicError as error:
        reason = names.reveal(str(error).partition("\n")[0])
        advice = _backtick_advice(formula, table)
        raise DataError(f"Cannot read the formula {formula!r}. {reason}{advice}") from error
    except DataError as error:
        reason = names.reveal(str(error), as_written=True)
        raise DataError(f"{reason}{_backtick_advice(formula, table)}") from None
    if not terms:
        raise DataError(f"The formula {formula!r} has no terms, not even an intercept.")
    if len(terms) > MAX_PARAMETERS:
        # Each term has a column at least, so no data need be read to refuse this.
        raise DataError(
            f"The formula has {len(terms):,} terms, and the limit is {MAX_PARAMETERS:,} parameters."
        )
    used = {name: names.variables[name] for term in terms for name in term}
    if response.name in used:
        raise DataError(f"The response {response.name!r} is on both sides of the formula.")
    written = {token.token for token in right if token.kind is Token.Kind.NAME}
    dotted = tuple(name for name, each in used.items() if not each.code and name not in written)
    failure = next(iter(failures), None)
    return Formula(response, used, terms, offsets, failure, bool(compared), dotted, group, random)


def leaving_out(formula: str, column: str) -> str:
    """Rewrite a formula so that "." does not stand for the column, unless the formula names it."""
    formula = unicodedata.normalize("NFC", formula)
    try:
        tokens = list(tokenize(formula))
    except FormulaicError:
        return formula  # `parse` says what is wrong with it.
    if any(token.kind is Token.Kind.NAME and token.token == column for token in tokens):
        return formula
    for dot in reversed([token.source_start for token in tokens if token.token == "."]):
        formula = f"{formula[:dot]}(. - {quote(column)}){formula[(dot or 0) + 1 :]}"
    return formula


def _sides(formula: str) -> tuple[list[Token], list[Token]]:
    """Split the formula's tokens at the ~."""
    sides: list[list[Token]] = [[]]
    for token in tokenize(unicodedata.normalize("NFC", formula)):
        if token.kind is not Token.Kind.OPERATOR:
            sides[-1].append(token)
            continue
        # Neighbouring operators come as one token, like "~-" in "y ~ -1 + x".
        for piece in filter(None, re.split(r"(~|\|+)", token.token)):
            if piece == "~":
                sides.append([])
            else:
                sides[-1].append(Token(piece, kind="operator"))
    if len(sides) != 2 or not all(sides):
        raise DataError(
            f"The formula {formula!r} needs a response, one ~ and the predictors, as in"
            " 'y ~ x + z', or 'y ~ 1' for an intercept alone."
        )
    return sides[0], sides[1]


def _check_numbers(tokens: list[Token]) -> None:
    """Refuse a number among the terms, other than 0, 1 or a power."""
    for before, token in zip([Token(), *tokens], tokens, strict=False):
        is_power = before.token in ("**", "^")
        if token.kind is Token.Kind.VALUE and token.token not in ("0", "1", ".") and not is_power:
            raise DataError(
                f"{token.token} cannot be part of a term. Put arithmetic inside I(), as in"
                " I(x / 100), and backticks around a column name that is not one word."
            )


def _response(tokens: list[Token], table: Table) -> tuple[Variable, ...]:
    """Return the response, and after it the failures if it is cbind(successes, failures)."""
    tokens = [token for token in tokens if token.kind is not Token.Kind.CONTEXT]
    if len(tokens) != 1 or tokens[0].kind not in _VARIABLE_KINDS:
        raise DataError(
            "The left side of a formula must be one response. Put arithmetic inside I(), as in"
            " I(a - b). For k successes in n trials, write cbind(k, n - k)."
        )
    if tokens[0].kind is Token.Kind.NAME:
        return (column_variable(tokens[0].token, table),)
    text = tokens[0].token
    return _successes_and_failures(text, table) or (expression_variable(text, table),)


def _variable(token: Token, table: Table) -> Variable:
    if token.kind is Token.Kind.NAME:
        return column_variable(token.token, table)
    return _offset_variable(token.token, table) or expression_variable(token.token, table)


def _backtick_advice(formula: str, table: Table) -> str:
    """Return advice if the formula has a column's name that needs backticks, and lacks them."""
    for name in table.names:
        needs_them = not re.fullmatch(r"[\w.]*", name)
        if needs_them and name.strip() and name in formula and quote(name) not in formula:
            return f" Write the column {name!r} in backticks: {quote(name)}."
    return ""


class _Placeholders:
    """Replaces each variable with a name such as _v3_, and back again."""

    def __init__(self, table: Table) -> None:
        self.variables: dict[str, Variable] = {}
        self._table = table
        self._by_meaning: dict[Any, str] = {}
        self._names: dict[str, str] = {}

    def hide(self, token: Token, taken: list[str]) -> str:
        """Return the text that formulaic is to see for a token. A "." leaves out those `taken`."""
        if token.kind in _VARIABLE_KINDS:
            return self._placeholder(_variable(token, self._table))
        if token.token == ".":
            return f"({' + '.join(map(self._placeholder, self._other_columns(taken)))})"
        return f"%{token.token}%" if token.token.isalpha() else token.token

    def reveal(self, text: str, *, as_written: bool = False) -> str:
        """Put names back for placeholders. With `as_written`, columns get any backticks needed."""
        names = self._names
        if as_written:
            names = {key: n if self.variables[n].code else quote(n) for key, n in names.items()}
        return _PLACEHOLDER.sub(lambda match: names.get(match[0], match[0]), text)

    def expand(self, text: str) -> tuple[Product, ...]:
        """Return the terms of a right side, ordered by degree and then as they were written."""
        try:
            terms = DefaultFormulaParser(operator_resolver=_Operators()).get_terms(text).root
        except (AttributeError, IndexError, KeyError, TypeError, StopIteration) as error:
            raise FormulaicError("Check its operators and brackets.") from error
        products = (self._product(term) for term in terms)
        return tuple(sorted(dict.fromkeys(products), key=len))

    def _product(self, term: Term) -> Product:
        return tuple(self.reveal(factor.expr) for factor in term.factors if factor.expr != "1")

    def _placeholder(self, variable: Variable) -> str:
        key = (variable.inputs, variable.code, variable.is_offset)
        if key not in self._by_meaning:
            if variable.name in self.variables:
                raise DataError(f"{variable.name} is both a column and an expression. Rename it.")
            self._by_meaning[key] = f"_v{len(self._names)}_"
            self._names[self._by_meaning[key]] = variable.name
            self.variables[variable.name] = variable
            _check_count(len(self._names))
        return self._by_meaning[key]

    def _other_columns(self, taken: list[str]) -> list[Variable]:
        skipped = {self._table.position(name) for name in taken}
        others = [name for k, name in enumerate(self._table.names) if k not in skipped]
        if not others:
            raise DataError("The . in the formula stands for the other columns, but there is none.")
        return [column_variable(name, self._table) for name in others]


class _Operators(DefaultOperatorResolver):
    """formulaic's operators, except that products stop at the limit, and x**2 is an error."""

    @property
    def operators(self) -> list[Operator]:
        ours: dict[str, Callable[..., Any]] = {
            "+": add_terms,
            ":": _interact,
            "*": lambda left, right: left | right | _interact(left, right),
            "**": _power,
            "^": _power,
        }
        return [
            Operator(
                op.symbol,
                arity=2,
                precedence=op.precedence,
                associativity=op.associativity,
                to_terms=ours[op.symbol],
            )
            if op.symbol in ours and op.arity == 2
            else op
            for op in super().operators
        ]


def _interact(left: OrderedSet, right: OrderedSet) -> OrderedSet:
    if len(left) == 1 and list(left) == list(right):
        _refuse_power(left, "2")
    products: dict[Term, None] = {}
    for first in left:
        products.update(dict.fromkeys(first * second for second in right))
        _check_count(len(products))
    return OrderedSet(products)


def _power(base: OrderedSet, exponent: OrderedSet) -> OrderedSet:
    degree = "+".join(map(str, exponent))
    if len(base) == 1:
        _refuse_power(base, degree)
    if not degree.isdecimal() or int(degree) < 1:
        raise DataError("The power in (a + b)**2 must be a positive whole number.")
    terms = base
    for _ in range(min(int(degree), len(base)) - 1):
        terms = _interact(terms, base)
    return terms


def _refuse_power(base: OrderedSet, degree: str) -> None:
    term = next(iter(base))
    product = str(term) if len(term.factors) == 1 else f"({str(term).replace(':', ' * ')})"
    raise DataError(
        f"In a formula, a power of {term} or its product with itself means only {term}, so write"
        f" it once. For the arithmetic on numbers, write I({product}**{degree})."
    )


def _check_count(terms: int) -> None:
    if terms > _MAX_TERMS:
        raise DataError(
            f"The formula has more than {_MAX_TERMS:,} terms, and the limit is"
            f" {MAX_PARAMETERS:,} parameters."
        )


# lme4's random-effects term, (effects | group)


def _without_random_term(
    tokens: list[Token], takes_groups: bool
) -> tuple[list[Token], list[Token], str | None]:
    """Split a right side into its fixed part, the effects that vary by group, and the group."""
    texts = [token.token if token.kind not in _VARIABLE_KINDS else "name" for token in tokens]
    bars = [k for k, text in enumerate(texts) if "|" in text]
    if not bars:
        return tokens, [], None
    if not takes_groups:
        raise DataError(
            "This model takes no random effects, so its formula cannot contain |. They are for a"
            " GLM or an ordinal model of data in memory. For a fixed effect of each group, add"
            " C(group)."
        )
    if len(bars) > 1:
        raise DataError(
            "Two random-effects terms are not offered, and so neither are two grouping factors,"
            " nested or crossed. Keep one grouping, with all its effects in one term as in"
            " (1 + x | g). The other can be a fixed effect, C(h)."
        )
    [bar] = bars
    depths = list(accumulate((text == "(") - (text == ")") for text in texts))
    start = max((k + 1 for k in range(bar) if depths[k] == 0), default=0)
    end = next((k for k in range(bar, len(texts)) if depths[k] == 0), None)
    is_added = start == 0 or texts[start - 1] == "+"
    if depths[bar] != 1 or end is None or not is_added or start + 1 == bar:
        raise DataError(_HOW_TO_ADD)
    if end + 1 < len(texts) and texts[end + 1] not in ("+", "-"):
        raise DataError(_HOW_TO_ADD)
    if texts[bar] != "|":
        raise DataError("Uncorrelated random effects, with ||, are not offered. Write one |.")
    group = tokens[bar + 1 : end]
    if len(group) != 1 or group[0].kind is not Token.Kind.NAME:
        raise DataError(
            "After the | comes the name of one column, which labels the groups. Two grouping"
            " factors, nested as in a/b or crossed, are not offered. To group by the combinations"
            " of two columns, make a column that holds them."
        )
    before = tokens[: start - 1] if start else [Token("1", kind="value")]
    return before + tokens[end + 1 :], tokens[start + 1 : bar], group[0].token


def _random_effects(tokens: list[Token], group: str, response: Variable, table: Table) -> Formula:
    """Return what stands before the |. As in lme4, it has an intercept unless it says 0 or -1."""
    _check_numbers(tokens)
    names = _Placeholders(table)
    try:
        terms = names.expand(" ".join(names.hide(token, []) for token in tokens))
    except DataError as error:
        raise DataError(names.reveal(str(error), as_written=True)) from None
    used = {name: names.variables[name] for term in terms for name in term}
    if not terms or response.name in used or any(each.is_offset for each in used.values()):
        raise DataError(
            f"Before the | come the effects that vary with {group}, such as 1 or 1 + x. There must"
            " be one, and none can be the response or an offset."
        )
    return Formula(response, used, terms)


# What R has and formulaic lacks: a comparison as the response, cbind() and offset()


def _compared_response(formula: str, table: Table) -> Variable | None:
    """Return the left side if it is a comparison, such as status != "none"."""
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


def _successes_and_failures(text: str, table: Table) -> tuple[Variable, Variable] | None:
    """Return the two variables of cbind(k, n - k), or None for any other response."""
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


def _offset_variable(text: str, table: Table) -> Variable | None:
    """Return the variable for offset(...), or None for any other expression."""
    if not text.startswith("offset("):
        return None
    call = parse_python(text)[0].body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    if len(call.args) != 1 or call.keywords:
        raise DataError(f"{text} must hold one value. For two, write offset(a) + offset(b).")
    inner = expression_variable("I" + text.removeprefix("offset"), table)
    return replace(inner, name="offset" + inner.name.removeprefix("I"), is_offset=True)


def _without_offsets(
    terms: tuple[Product, ...], offsets: Iterable[Variable]
) -> tuple[Product, ...]:
    """Remove the offsets from the terms.

    R would add an offset even after a minus sign, and would drop an interaction that holds one.
    Both are errors here.
    """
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
