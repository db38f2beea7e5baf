"""How pyome's objects are pickled, and how the pickles of earlier releases still open.

A new pickle names one function, `pyome._restore`, and holds a version and a record in the schema
of `saving/codec.py`. It names no internal class or field.

Releases 0.1.0 and 0.2.0 pickled their internal classes by module and name. `RELEASED` lists those
names, and an import hook supplies each one that no longer exists. Most get a stand-in class that
only keeps the pickled attributes. The public object that holds them hands them to
`saving/released.py`, which reads them by their released names and builds today's object.

What to do when you change the source
-------------------------------------
Run `pytest tests/saving` afterwards. Never edit the stored files there, or a name in `RELEASED`.

- Moving, merging or deleting a module, or renaming or deleting a class: only update the imports
  in `saving/`. `pyome.errors`, `pyome.sklearn` and `pyome._restore` must keep their paths.
- Renaming, adding or removing a field of a class in `codec.SCHEMA`: follow the rules beside it.
- Renaming or adding an attribute of `Problem`, `PyomoMaths` or `ErrorRows`, which a compiled model
  holds: follow the rules beside `pickles.RENAMED`. Other classes' fields are never stored.
- Changing a class that still has its path in `RELEASED`: Python unpickles the real class, so
  rename or move it if it gains a `__setstate__`, `__slots__`, a hash of its fields or an abstract
  method, or if it was a tuple (marked `()`) and its fields change in number.
- Adding a class that users receive: derive it from `Picklable`, and add it to `codec.SCHEMA`.
"""

import sys
from copy import deepcopy
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

#: The names in the releases' pickles, by module within pyome. `*` marks one that stands for the
#: object of today in `released.CURRENT`, and `()` a named tuple. Any other is a plain class.
RELEASED = {
    # Release 0.2.0, commit 62e0418. Release 0.1.0 also had many of these.
    "_report": "*Report Table",
    "constraints.absolute": "Budget",
    "constraints.linear": "LinearConstraints",
    "data.arrays": "_Columns _Ones",
    "data.coded_matrix": "CodedMatrix Codes() Coding() Contrasts",
    "data.constant": "_OnesFirst",
    "data.design": "Design Factor",
    "data.expressions": "Input Variable",
    "data.extras": "RowLabels()",
    "data.follow_up": "FollowUp",
    "data.level_order": "Declaration LevelOrder",
    "data.matrix": "DenseMatrix",
    "data.model_call": "ModelCall()",
    "data.recipe": "FormulaRecipe",
    "data.response_levels": "ResponseLevels",
    "data.row_differences": "RowDifferences",
    "data.rows": "Rows",
    "data.sparse_matrix": "SparseMatrix",
    "data.split_matrix": "SplitMatrix",
    "data.syntax": "Formula",
    "data.table": "Table",
    "families.binomial": "Binomial",
    "families.error_entropy": "ErrorEntropy",
    "families.estimated_alpha": "EstimatedAlpha",
    "families.hazards": "ProportionalHazards",
    "families.input_differences": "InputDifferences",
    "families.links": "Cloglog Log Logit Power Probit",
    "families.multinomial": "BaselineLogits",
    "families.negative_binomial": "*NegativeBinomial",
    "families.ordinal": "CumulativeLink",
    "families.power": "Gamma Gaussian InverseGaussian Poisson",
    "families.quasi_binomial": "QuasiBinomial",
    "families.quasi_poisson": "QuasiPoisson",
    "families.response": "Observations()",
    "families.tweedie": "*Tweedie",
    "files.formats": "*read_table",
    "fit": "*Fit *solve",
    "fitting.certificate": "*Certificate",
    "fitting.closed_forms": "ClosedForms()",
    "fitting.estimate": "ConstraintState Duals() Estimate FittedErrors() OtherConstraint()",
    "fitting.newton_check": "Maximum()",
    "fitting.refits": "Refitter",
    "fitting.tuning": "Tuning",
    "formulation.algebra": "PyomoMaths",
    "formulation.error_rows": "ErrorRows",
    "formulation.handover": "*CompiledModel *SuspendedRow",
    "formulation.kernel": "*Kernel",
    "formulation.problem": "*Problem",
    "formulation.specification": "Specification",
    "formulation.supports": "Supports",
    "inference.chi_bar": "*ConstraintTests",
    "inference.covariance": "Covariance CovarianceChoice",
    "inference.error_terms": "*NormalizedEntropy",
    "inference.mixtures": "*BootstrapTest *ChiBarTest",
    "inference.solved_values": "*Multipliers",
    "inference.wald": "*JointTest *TTest",
    "likelihoods.basis": "Basis LinearRows()",
    "likelihoods.bounded_errors": "BoundedErrors",
    "likelihoods.bounded_predictors": "BoundedRegression",
    "likelihoods.conditioning": "Columns",
    "likelihoods.count_sample": "CountSample",
    "likelihoods.custom": "CustomLikelihood",
    "likelihoods.dependence": "Dependence()",
    "likelihoods.equations": "Evaluation()",
    "likelihoods.firth": "FirthScore",
    "likelihoods.layout": "Layout",
    "likelihoods.median_bias": "MedianScore",
    "likelihoods.methods": "Method",
    "likelihoods.multinomial_firth": "MultinomialFirth",
    "likelihoods.overdispersed": "OverdispersedRegression",
    "likelihoods.partial_firth": "PartialFirth",
    "likelihoods.partial_likelihood": "PartialLikelihood",
    "likelihoods.pins": "Pins",
    "likelihoods.regression": "Regression",
    "likelihoods.risk_sets": "RiskSets Shares",
    "likelihoods.row_gradients": "RowGradients",
    "likelihoods.samples": "CountSample GammaSample NormalSample",
    "likelihoods.separation": "*Separation",
    "likelihoods.symbolic": "Density",
    "likelihoods.turned": "ScaledRows TurnedColumns",
    "likelihoods.walls": "Walls",
    "models.cox": "*Cox",
    "models.custom": "*Custom",
    "models.glm": "*GLM",
    "models.gme": "*GME",
    "models.loading": "*load",
    "models.multinomial": "*Multinomial",
    "models.ordinal": "*Ordinal",
    "models.samples": "*Binomial *Gamma *Normal *Poisson",
    "reporting.explain.blocks": "Formulas Prose Section() Table",
    "reporting.explain.case": "Case",
    "reporting.explain.document": "*Explanation",
    "reporting.explain.figures": "figures",
    "reporting.explain.sliders.section": "sliders",
    "solvers.program": "*SolverResult *Status",
    "solvers.run": "SolverChoice *SolverReport",
    "studies.simulation.study": "*Study",
    # Only in release 0.1.0, commit 831ec35.
    "custom": "*Custom",
    "formulation.linear": "LinearConstraints",
    "likelihoods.base": "Evaluation()",
    "likelihoods.columns": "Columns",
    "likelihoods.families.binomial": "Binomial",
    "likelihoods.families.power": "Gamma Gaussian InverseGaussian Poisson",
    "likelihoods.glm": "GLMLikelihood",
    "likelihoods.links": "Cloglog Log Logit Power Probit",
    "models": "*Binomial *GLM *Gamma *Normal *Poisson",
    "refitting": "Refitter",
    "results.certificate": "*Certificate",
    "results.chi_bar": "*ChiBarTest *ConstraintTests",
    "results.covariance": "Covariance CovarianceChoice",
    "results.estimate": "ConstraintState Duals() Estimate OtherConstraint()",
    "results.explain.blocks": "Formulas Prose Section() Table",
    "results.explain.document": "*Explanation",
    "results.explain.figures": "figures",
    "results.fit": "*Fit *Multipliers",
    "results.report": "*Report Table",
}
_MODULES = {f"pyome.{module}": names.split() for module, names in RELEASED.items()}
_PACKAGES = {module.rsplit(".", up)[0] for module in _MODULES for up in range(1, module.count("."))}


class Picklable:
    """The base of each class that users may pickle. Copies are made in the ordinary way."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        from pyome.saving.pickles import reduce

        return reduce(self)

    def __setstate__(self, state: Any) -> None:
        from pyome.saving import pickles, released

        # The releases pickled a dict of attributes, and `reduce` gives a tuple.
        (released.migrate if isinstance(state, dict) else pickles.set_state)(self, state)

    def __copy__(self) -> Self:
        vars(copy := object.__new__(type(self))).update(vars(self))
        return copy

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        copy = memo[id(self)] = object.__new__(type(self))
        vars(copy).update(deepcopy(vars(self), memo))
        return copy


def reduce_component(component: Any, protocol: Any) -> tuple[Any, ...]:
    """The `__reduce_ex__` of pyome's subclasses of Pyomo's classes, which copy themselves."""
    from pyome.saving.pickles import reduce_pyomo_object

    return reduce_pyomo_object(component)


def _restore(version: int, kind: str, content: Any) -> Any:
    """Make the object that a pickle describes. Every new pickle calls this as `pyome._restore`."""
    from pyome.saving.pickles import restore

    return restore(version, kind, content)


_restore.__module__ = "pyome"


class StandIn:
    """Keeps the pickled attributes of an object whose class is gone."""

    def __init__(self, *arguments: Any, **named: Any) -> None:
        kind = type(self)
        raise ImportError(f"{kind.__module__}.{kind.__name__} exists only to open old pickles.")


class _TupleStandIn(StandIn, tuple):
    def __new__(cls, *items: Any) -> Self:
        return tuple.__new__(cls, items)


def _released_name(module: str, name: str) -> Any:
    """The `__getattr__` of a released module, which Python calls only for a missing name."""
    listed = _MODULES.get(module, ())
    if f"*{name}" in listed:
        from pyome.saving.released import CURRENT

        return CURRENT[name]
    if name in listed or f"{name}()" in listed:
        return type(name, (StandIn if name in listed else _TupleStandIn,), {"__module__": module})
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _ReleasedModules:
    """An import hook that completes each released module, or makes it if its file is gone."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in _MODULES and name not in _PACKAGES:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec: Any = next(filter(None, (each.find_spec(name, path, target) for each in later)), None)
        if spec is None or spec.loader is None:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        run_source = spec.loader.exec_module

        def exec_module(module: ModuleType) -> None:
            run_source(module)
            self.exec_module(module)

        spec.loader.exec_module = exec_module
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module).setdefault("__getattr__", partial(_released_name, module.__name__))
        if module.__name__ in _PACKAGES:
            vars(module).setdefault("__path__", [])  # The package may have become one file.


sys.meta_path.insert(0, _ReleasedModules())
