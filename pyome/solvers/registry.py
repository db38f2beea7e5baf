"""The solvers, by name. A solver's library loads when the solver is first chosen."""

import re
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from pyome.errors import ArgumentError, SolverError, check_choice
from pyome.solvers.adapters import external
from pyome.solvers.adapters.auglag import solve_auglag
from pyome.solvers.adapters.ipopt import solve_ipopt, solve_lbfgs, solve_pounce
from pyome.solvers.adapters.scipy_methods import solve_slsqp, solve_trust_constr
from pyome.solvers.adapters.uno import solve_uno
from pyome.solvers.program import Adapter

PYOMO = "pyomo:"
CORE, EXTRA = "pip install .", 'pip install ".[solvers]"'


class Entry(NamedTuple):
    """A solver that runs in this process."""

    adapter: Adapter
    method: str
    #: The module that the adapter imports, and the command that installs it.
    library: str | None = None
    install: str = CORE


_BUILT_IN = {
    "ipopt": Entry(solve_ipopt, "interior point", "cyipopt"),
    "ipopt-lbfgs": Entry(solve_lbfgs, "interior point, quasi-Newton", "cyipopt"),
    "slsqp": Entry(solve_slsqp, "SQP, quasi-Newton", "scipy.optimize"),
    "trust-constr": Entry(solve_trust_constr, "trust-region interior point", "scipy.optimize"),
    "pounce": Entry(solve_pounce, "interior point", "pounce", EXTRA),
    "uno": Entry(solve_uno, "interior point (or SQP)", "unopy", EXTRA),
    "auglag": Entry(solve_auglag, "augmented Lagrangian", "nlopt", EXTRA),
}
_SOLVERS = dict(_BUILT_IN)
#: The Pyomo solvers that `installed` looks for. A user can name any other.
_LOOKED_FOR = (PYOMO + "pounce", PYOMO + "ipopt")


def register_solver(name: str, adapter: Adapter) -> None:
    """Make a solver of your own available as `solver=name`.

    Parameters
    ----------
    name : str
        Letters, digits and `_ . + -`. Registering a name again replaces its adapter. The names of
        the built-in solvers cannot be used.
    adapter : callable
        `adapter(program, options)` solves a `Program` and returns a `SolverResult`. `options` is
        the dict that the user gave to `fit`. The adapter must let exceptions from the program's
        callbacks pass, because that is how a time limit stops it.

    See Also
    --------
    compare_solvers : Give one model to several solvers.
    benchmark_solvers : Give many problems to several solvers.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
        raise ArgumentError(f"A solver's name holds letters, digits and _ . + -, unlike {name!r}.")
    if name in _BUILT_IN:
        raise ArgumentError(f"{name} is a built-in solver. Choose another name.")
    if not callable(adapter):
        raise ArgumentError(f"The adapter must be a function of (program, options): {adapter!r}.")
    _SOLVERS[name] = Entry(adapter, "registered")


def get_adapter(name: str) -> Adapter:
    return _SOLVERS[name].adapter


def definition(name: str) -> Any:
    """What `define` needs to make this solver known in another process."""
    if not name.startswith(PYOMO):
        return _SOLVERS[name]
    # Pyomo takes a name that has no plugin for that of an executable.
    factory, plugin = external.factory(), name.removeprefix(PYOMO)
    return factory.get_class(plugin) if plugin in factory else None


def define(name: str, definition: Any) -> None:
    """Register an adapter, or the class of a Pyomo plugin, that came from another process."""
    if not name.startswith(PYOMO):
        _SOLVERS[name] = definition
    elif definition is not None:
        external.factory().register(name.removeprefix(PYOMO))(definition)


def is_built_in(name: str) -> bool:
    """Whether this solver's interface comes with pyome or Pyomo, and is not the user's code."""
    if not name.startswith(PYOMO):
        return name in _BUILT_IN
    plugin = definition(name)
    return plugin is None or plugin.__module__.partition(".")[0] in ("pyomo", "pyomo_pounce")


def require(name: str) -> None:
    """Import this solver's library, or raise an error that says why it cannot run."""
    if isinstance(name, str) and name.startswith(PYOMO):
        _require_external(name.removeprefix(PYOMO))
        return
    check_choice("solver", name, [*_SOLVERS, PYOMO + "NAME"])
    entry = _SOLVERS[name]
    try:
        if entry.library is not None:
            import_module(entry.library)
    except ImportError as error:
        raise SolverError(
            f"The solver {name} needs {entry.library}, which could not be imported ({error})."
            f" In your clone of pyome, run: {entry.install}"
        ) from error


@cache
def _require_external(name: str) -> None:
    if not name:
        raise ArgumentError(f'Put a solver\'s name after the colon, as in "{PYOMO}pounce".')
    if external.find(name) is None:
        advice = "Put its executable on the PATH, or import its Pyomo plugin first."
        if name == "pounce":
            advice = f"In your clone of pyome, run: {EXTRA}"
        raise SolverError(f"Pyomo cannot run a solver named {name!r}. {advice}")


def is_installed(name: str) -> bool:
    try:
        require(name)
    except SolverError:
        return False
    return True


def installed() -> list[str]:
    """The names of the solvers that can run here."""
    return [name for name in (*_SOLVERS, *_LOOKED_FOR) if is_installed(name)]


class Listing(NamedTuple):
    """A line of `pyome solvers`."""

    name: str
    method: str
    #: None if it is not installed.
    version: str | None
    install: str


def catalogue() -> list[Listing]:
    """The solvers that are installed, and those that one command would install."""
    known = [(name, entry.method, entry.install) for name, entry in _SOLVERS.items()]
    known += [
        (name, "an executable, through Pyomo", EXTRA)
        for name in _LOOKED_FOR
        if name == PYOMO + "pounce" or is_installed(name)
    ]
    return [
        Listing(name, method, version_of(name) if is_installed(name) else None, install)
        for name, method, install in known
    ]


def version_of(name: str) -> str:
    """The version of an installed solver. It is empty for an adapter of the user's."""
    if name.startswith(PYOMO):
        return _dotted(external.find(name.removeprefix(PYOMO)).version())
    if (library := _SOLVERS[name].library) is None:
        return ""
    module = import_module(library.partition(".")[0])
    if library == "unopy":
        return f"Uno {module.current_uno_version()}"
    own = f"{module.__name__} {module.__version__}"
    return f"IPOPT {_dotted(module.IPOPT_VERSION)}, {own}" if library == "cyipopt" else own


def _dotted(numbers: tuple[int, ...] | None) -> str:
    return ".".join(map(str, (numbers or ())[:3]))
