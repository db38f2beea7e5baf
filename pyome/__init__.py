"""Solve likelihood equations by maximum entropy, with Pyomo and IPOPT.

The names in `__all__` are the public interface. Each loads on first use, so importing is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyome._pickling import _restore as _restore
from pyome._version import __version__
from pyome.errors import (
    ArgumentError,
    ConstraintError,
    ConstraintWarning,
    DataError,
    DataWarning,
    InfeasibleError,
    MissingExtraError,
    PyomeError,
    SeparationError,
    SeparationWarning,
    SolverError,
    SupportError,
)

if TYPE_CHECKING:
    from pyome import families
    from pyome.examples import example_data
    from pyome.files.formats import read_table
    from pyome.fit import Fit, solve
    from pyome.models.categorical import Multinomial, Ordinal
    from pyome.models.cox import Cox
    from pyome.models.custom import Custom
    from pyome.models.estimates import Estimates
    from pyome.models.glm import GLM
    from pyome.models.gme import GME
    from pyome.models.samples import Binomial, Gamma, Normal, Poisson
    from pyome.saving.file import load
    from pyome.solvers.program import Program, SolverResult, Status
    from pyome.solvers.registry import register_solver
    from pyome.studies.benchmark import benchmark_solvers
    from pyome.studies.comparison import compare_solvers
    from pyome.studies.export import standalone, write_nl
    from pyome.studies.simulation.run import simulate
    from pyome.studies.suite import problem_suite

__all__ = [
    "GLM",
    "GME",
    "ArgumentError",
    "Binomial",
    "ConstraintError",
    "ConstraintWarning",
    "Cox",
    "Custom",
    "DataError",
    "DataWarning",
    "Estimates",
    "Fit",
    "Gamma",
    "InfeasibleError",
    "MissingExtraError",
    "Multinomial",
    "Normal",
    "Ordinal",
    "Poisson",
    "Program",
    "PyomeError",
    "SeparationError",
    "SeparationWarning",
    "SolverError",
    "SolverResult",
    "Status",
    "SupportError",
    "__version__",
    "benchmark_solvers",
    "compare_solvers",
    "example_data",
    "families",
    "load",
    "problem_suite",
    "read_table",
    "register_solver",
    "simulate",
    "solve",
    "standalone",
    "write_nl",
]

_HOMES = {
    "Binomial": "models.samples",
    "Cox": "models.cox",
    "Custom": "models.custom",
    "Estimates": "models.estimates",
    "Fit": "fit",
    "GLM": "models.glm",
    "GME": "models.gme",
    "Gamma": "models.samples",
    "Multinomial": "models.categorical",
    "Normal": "models.samples",
    "Ordinal": "models.categorical",
    "Poisson": "models.samples",
    "solve": "fit",
    "Program": "solvers.program",
    "SolverResult": "solvers.program",
    "Status": "solvers.program",
    "benchmark_solvers": "studies.benchmark",
    "problem_suite": "studies.suite",
    "compare_solvers": "studies.comparison",
    "example_data": "examples",
    "load": "saving.file",
    "read_table": "files.formats",
    "register_solver": "solvers.registry",
    "simulate": "studies.simulation.run",
    "standalone": "studies.export",
    "write_nl": "studies.export",
}


def __getattr__(name: str) -> Any:
    if name == "families":
        return import_module("pyome.families")
    if name not in _HOMES:
        raise AttributeError(f"module 'pyome' has no attribute {name!r}")
    globals()[name] = found = getattr(import_module(f"pyome.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return list(__all__)
