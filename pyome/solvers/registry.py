"""The solvers, by name."""

from pyome.errors import check_choice
from pyome.solvers.ipopt import solve_ipopt
from pyome.solvers.program import Adapter

_ADAPTERS: dict[str, Adapter] = {"ipopt": solve_ipopt}


def get_adapter(name: str) -> Adapter:
    check_choice("solver", name, _ADAPTERS)
    return _ADAPTERS[name]
