"""Reads the private attributes of Pyomo's objects for which Pyomo has no public equivalent.

A new release of Pyomo may change these without notice. `tests/solvers/test_pyomo_internals.py`
then fails, and says which one has changed.
"""

from typing import Any


def called_function(expression: Any) -> Any:
    """The ExternalFunction that an ExternalFunctionExpression calls."""
    return expression._fcn


def solver_log(solver: Any) -> str:
    """What a solver's executable printed in its last solve. Other interfaces keep no log."""
    return str(getattr(solver, "_log", None) or "").strip()
