"""Every use of a private part of Pyomo, for which Pyomo has no public equivalent.

A new release of Pyomo may change these without notice. `tests/solvers/test_pyomo_internals.py`
then fails, and says which one has changed.
"""

from typing import Any

from pyomo.core import ExternalFunction


def called_function(expression: Any) -> Any:
    """The ExternalFunction that an ExternalFunctionExpression calls."""
    return expression._fcn


def solver_log(solver: Any) -> str:
    """What a solver's executable printed in its last solve. Other interfaces keep no log."""
    return str(getattr(solver, "_log", None) or "").strip()


def change_class(component: Any, new: type) -> None:
    """Change a component's behaviour in place, which keeps every reference to it valid.

    The two classes must have the same slots.
    """
    component.__class__ = new


class PythonFunction(ExternalFunction):
    """An external function that a subclass evaluates, through Pyomo's private hooks."""

    def derivatives(self, arguments: list[Any], order: int) -> tuple[float, Any, Any]:
        """The value, the gradient, and the Hessian's lower triangle, as far as `order`."""
        raise NotImplementedError

    def library_name(self) -> str:
        """The name by which Pyomo's writers would find the function in a compiled library."""
        raise NotImplementedError

    def facts(self) -> list[tuple[str, Any]]:
        """What `pprint` shows."""
        raise NotImplementedError

    def _evaluate(self, args: list[Any], fixed: Any, fgh: int) -> tuple[float, Any, Any]:
        return self.derivatives(args, fgh)

    @property
    def _function(self) -> str:
        return self.library_name()

    def _pprint(self) -> tuple[Any, ...]:
        return self.facts(), None, None, None
