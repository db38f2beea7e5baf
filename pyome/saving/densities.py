"""A SymPy expression as a tree of lists, and back. No text is parsed, so no code can run."""

from typing import Any

from pyome.errors import import_extra


def pack_expression(node: Any) -> list[Any]:
    if node.is_Symbol:
        return ["Symbol", node.name, node.assumptions0]
    if node.is_Float:
        exact = import_extra("sympy", "custom", "Saving a Custom fit").Rational(node)
        return ["Float", exact.p, exact.q, node._prec]
    if node.is_Rational:
        return ["Rational", int(node.p), int(node.q)]
    return [type(node).__name__, *map(pack_expression, node.args)]


def unpack_expression(packed: list[Any]) -> Any:
    sympy = import_extra("sympy", "custom", "Loading a Custom fit")
    name, *parts = packed
    if name == "Symbol":
        return sympy.Symbol(str(parts[0]), **parts[1])
    if name in ("Rational", "Float"):
        exact = sympy.Rational(int(parts[0]), int(parts[1]))
        return exact if name == "Rational" else sympy.Float(exact, precision=int(parts[2]))
    return _classes(sympy.Basic)[name](*map(unpack_expression, parts))


def _classes(base: Any) -> dict[str, Any]:
    """SymPy's own kinds of node, by name."""
    found: dict[str, Any] = {}
    for kind in base.__subclasses__():
        found |= _classes(kind)
        if str(kind.__module__).startswith(("sympy.core", "sympy.functions", "sympy.logic")):
            found[kind.__name__] = kind
    return found
