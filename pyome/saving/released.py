"""Migrates the pickles of releases 0.1.0 and 0.2.0, which hold those releases' internal objects.

Such an object arrives as a stand-in, or as today's class of the same path with the released
attributes. Either way it is only a bag of attributes: `_plain` copies them out, so that no method
or property of today's runs. The names read here are the released ones, so they never change. They
are converted to the records of `codec.py`, from which today's objects are built.
"""

import re
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import pyome
from pyome._pickling import Picklable
from pyome.errors import DataError, DataWarning, PyomeError, warn
from pyome.families import NegativeBinomial, Tweedie
from pyome.fit import Fit
from pyome.formulation.expressions import Kernel
from pyome.formulation.model import CompiledModel, Problem, SuspendedRow
from pyome.inference.tests.wald import TTest
from pyome.models.base import Model
from pyome.reporting.explain.document import Explanation
from pyome.saving import file, pickles
from pyome.saving.codec import KINDS, SCHEMA, Reader

#: The version of the format that released pickles count as.
VERSION = 0
#: The released classes that become records, with their kinds in the schema.
RECORDS = {
    "BootstrapTest": "bootstrap test",
    "Budget": "budget",
    "Certificate": "certificate",
    "ChiBarTest": "chi bar test",
    "ConstraintState": "constraint state",
    "ConstraintTests": "constraint tests",
    "CovarianceChoice": "covariance choice",
    "Duals": "duals",
    "Estimate": "estimate",
    "FittedErrors": "fitted errors",
    "JointTest": "joint test",
    "LinearConstraints": "linear constraints",
    "Multipliers": "multipliers",
    "NormalizedEntropy": "normalized entropy",
    "OtherConstraint": "other constraint",
    "Report": "report",
    "Separation": "separation",
    "SolverChoice": "solver choice",
    "SolverReport": "solver report",
    "SolverResult": "solver result",
    "Specification": "specification",
    "Study": "study",
    "Supports": "supports",
    "Table": "table",
    "Tuning": "tuning",
}
#: The fields of the records that were named tuples.
TUPLE_FIELDS = {
    "duals": ("score", "normalization", "expectation"),
    "fitted errors": ("w", "multipliers"),
    "other constraint": ("label", "slack", "multiplier"),
}
#: The attributes in which records cached what they had computed.
CACHED = {
    "estimate": "_with_edges local whitened free_errors gradients held slack slack_errors"
    " slack_tolerance binds",
    "specification": "equations supports",
    "supports": "high log_prior low used",
}
#: What the names that `_pickling.RELEASED` marks with `*` stand for today.
CURRENT: dict[str, Any] = {
    **{name: SCHEMA[kind][0] for name, kind in RECORDS.items()},
    **{name: getattr(pyome, name) for name in pyome.__all__},
    "CompiledModel": CompiledModel,
    "Explanation": Explanation,
    "Kernel": Kernel,
    "NegativeBinomial": NegativeBinomial,
    "Problem": Problem,
    "SuspendedRow": SuspendedRow,
    "TTest": TTest,
    "Tweedie": Tweedie,
}
#: Data that are computed again may differ by this fraction of their size, through rounding.
DATA_TOLERANCE = 1e-9
#: A "." that stands for the other columns, and is no part of a name or number.
DOT = re.compile(r"(?<![\w.`)])\.(?![\w.])")


def migrate(value: Picklable, attributes: dict[str, Any]) -> None:
    """Fill an empty object of today's class from the attributes that a release pickled."""
    if isinstance(value, Problem):
        _migrate_problem(value, attributes)
        return
    made = _rebuilt(value, SimpleNamespace(**attributes))
    added = pickles.users_attributes(attributes, made) if isinstance(value, Fit | Model) else {}
    # A fit's private attributes were all pyome's, but a user's subclass of a model may have some.
    ours = "_" if isinstance(value, Fit) else "_likelihood"
    vars(value).update(vars(made))
    vars(value).update({name: part for name, part in added.items() if not name.startswith(ours)})


def _rebuilt(value: Any, old: Any) -> Any:
    if isinstance(value, Fit):
        record = _estimate_record(old._estimate) | {
            "certificate": _packed(old.certificate),
            "solver": _packed(old.solver),
            "solver_choice": _packed(_plain(old._refits).choice),
            "covariance": _packed(old._covariance_choice),
        }
        return pickles.restore(VERSION, "fit", record)
    if isinstance(value, Model):
        return pickles.restore(VERSION, "model", _model_record(old._likelihood))
    if isinstance(value, TTest):
        covariance = _plain(old._covariance)
        own = {"effect": old.effect, "sd": old.sd, "covariance": _packed(covariance.choice)}
        return pickles.restore(VERSION, "t test", _estimate_record(covariance.estimate) | own)
    if isinstance(value, Explanation):
        fit, shown = old._figures.args
        return pickles.restore(VERSION, "explanation", {"fit": fit, "shown": list(shown)})
    if isinstance(value, Tweedie):
        return Tweedie(old.k)
    if isinstance(value, NegativeBinomial):
        return NegativeBinomial(old.alpha if old.alpha_given else None)
    return Reader(VERSION).unpack(_record(KINDS[type(value)], vars(old)))


def _plain(old: Any) -> Any:
    return SimpleNamespace(**vars(old))


def _packed(old: Any) -> Any:
    """A released value in the form of the schema. A `Picklable` has been migrated already."""
    name = type(old).__name__
    if isinstance(old, Picklable) or not type(old).__module__.startswith("pyome."):
        if isinstance(old, list | tuple):
            return {"list" if isinstance(old, list) else "tuple": list(map(_packed, old))}
        return pickles.PACKER.pack(old)
    if name == "Status":
        return {"status": old.value}
    kind = RECORDS[name]
    if kind in TUPLE_FIELDS:
        return _record(kind, dict(zip(TUPLE_FIELDS[kind], tuple.__iter__(old), strict=False)))
    return _record(kind, vars(old))


def _record(kind: str, attributes: dict[str, Any]) -> dict[str, Any]:
    cached = CACHED.get(kind, "").split()
    content: dict[str, Any] = {}
    for name, part in attributes.items():
        if (kind, name) == ("specification", "likelihood"):
            content[name] = {"likelihood": None}
        elif (kind, name) == ("estimate", "method"):
            content[name] = {"method": part if isinstance(part, str) else _plain(part).name}
        elif name not in cached:
            content[name.removeprefix("_")] = None if name == "journal" else _packed(part)
    return {kind: content}


def _estimate_record(estimate: Any) -> dict[str, Any]:
    """The releases did not keep ℓ, so `_model_record` compares the data instead."""
    model = _model_record(_plain(_plain(estimate).spec).likelihood)
    return {"model": model, "height": None, "estimate": _packed(estimate)}


def _model_record(likelihood: Any) -> dict[str, Any]:
    design = _plain(vars(likelihood)["design"])
    if getattr(design, "call", None) is None:
        name, arguments = _first_release_call(likelihood)
    else:
        model_class, arguments = tuple.__getitem__(design.call, slice(2))
        name = model_class.__name__
    record = {
        "class": name,
        "arguments": pickles.PACKER.pack(arguments),
        "names": list(_names(likelihood)),
        **{key: getattr(design, key) for key in ("y", "event", "formula")},
    }
    if _gives_same_data(record, design):
        return record
    record["arguments"] = pickles.PACKER.pack(_from_arrays(name, arguments, design))
    if not _gives_same_data(record, design):
        raise DataError("The pickled model's data now give other columns. Build and fit it again.")
    warn(
        "The table in this pickle no longer gives the numbers that the model was built from: it was"
        " changed in place, or the formula draws random numbers. The model now holds those numbers"
        " themselves, so new data must have the columns of its design matrix.",
        DataWarning,
    )
    return record


def _names(likelihood: Any) -> tuple[str, ...]:
    """The samples had their parameters' names as attributes of their classes."""
    if "names" in vars(likelihood):
        return vars(likelihood)["names"]
    return {"GammaSample": ("shape", "rate")}[type(likelihood).__name__]


def _gives_same_data(record: dict[str, Any], old: Any) -> bool:
    try:
        new = file.restore_model(record, Reader(VERSION))._likelihood.design
    except PyomeError:
        return False
    X = _matrix(old.X)
    if X.shape != new.X.shape:
        return False
    # One product compares all columns. Each is scaled to its size, and gets a weight of its own.
    sizes = np.asarray(abs(X).sum(axis=0)) / X.shape[0]
    weights = np.sqrt(np.arange(2, len(sizes) + 2)) / np.where(sizes > 0, sizes, 1)
    pairs = [(X @ weights, new.X.matvec(weights))]
    for name in ("weights", "offset", "trials", "freq_weights"):
        pairs.append((getattr(old, name, None), getattr(new, name)))
    for role, labels in getattr(old, "labels", {}).items():
        pairs.append((tuple.__getitem__(labels, 1).codes, new.labels[role].values.codes))
    return all(
        a is b if a is None or b is None else abs(a - b).max() <= DATA_TOLERANCE * abs(a).max()
        for a, b in pairs
    )


def _matrix(X: Any) -> Any:
    """A released design matrix, as a dense or sparse array."""
    if isinstance(X, np.ndarray):
        return X
    old = _plain(X)
    if hasattr(old, "cells"):
        return old.cells
    if hasattr(old, "compact"):
        order = np.argsort(np.r_[np.flatnonzero(~old.written), np.flatnonzero(old.written)])
        parts = [sparse.csc_array(_matrix(part)) for part in (old.compact, old.numbers)]
        return sparse.hstack(parts, "csc")[:, order]
    # Indicators of each factor's codes, times the matrix of contrasts.
    count, indicators = old.shape[0], []
    for codes, size, values in map(tuple.__iter__, old.parts):
        cells = np.ones(count) if values is None else values
        indicators.append(sparse.csr_array((cells, (np.arange(count), codes)), (count, size)))
    return sparse.hstack(indicators, "csr") @ old.T


def _from_arrays(name: str, arguments: dict[str, Any], design: Any) -> dict[str, Any]:
    """The arguments that build a model from the numbers in its design, and not from a table."""
    X, rows = _matrix(design.X), _plain(design.rows)
    index = rows.labels if rows.kept is None else rows.labels[rows.kept]
    X = pd.DataFrame(X.toarray() if sparse.issparse(X) else X, index, list(design.names))
    if name == "Custom":
        return arguments | {"data": X}
    y: Any = design.y
    if getattr(design, "levels", None) is not None:
        y = pd.Categorical.from_codes(y.astype(int), _plain(design.levels).labels, ordered=True)
    found = {key: arguments[key] for key in arguments.keys() - {"formula", "data", "exposure"}}
    found |= {"time" if name == "Cox" else "y": pd.Series(y, index, name=design.response), "X": X}
    for key in ("weights", "offset", "trials", "freq_weights"):
        if getattr(design, key, None) is not None:
            found[key] = getattr(design, key)
    # An event such as "status == 2" needs the table, so the model will refuse it as it stands.
    if name == "Cox" and not (isinstance(found["event"], str) and "==" in found["event"]):
        labels = {role: tuple.__getitem__(pair, 1) for role, pair in design.labels.items()}
        found["event"], found["strata"] = labels.pop("event"), None
        if labels:
            found["strata"] = pd.DataFrame(labels, index)
    return found


def _migrate_problem(problem: Problem, attributes: dict[str, Any]) -> None:
    spec, errors = attributes.pop("spec"), attributes.pop("errors", None)
    maths = attributes.pop("_maths", None)
    if maths is None:
        attributes |= {
            "came_pinned": False,
            "penalty_as_set": _plain(spec).penalty,
            "pull_as_set": [pull.expr for pull in attributes["pull"]],
            "suspended": attributes.pop("_suspended"),
            "needed": {"U": _kernel_in(attributes["_as_built"]["score"][0])},
        }
    state = {
        "model": _model_record(_plain(spec).likelihood),
        "spec": _packed(spec),
        "supports": _packed(attributes.pop("supports")),
        "maths": {"block": attributes["model"], "_named": {}} if maths is None else vars(maths),
        "errors": None if errors is None else vars(errors),
        "problem": attributes,
    }
    pickles.fill_problem(problem, state, Reader(VERSION))
    if maths is None:
        problem.__class__ = _FirstReleaseProblem


class _FirstReleaseProblem(Problem):
    """Release 0.1.0 looked components up in the model, which is unpickled after the `Problem`.

    So this finds them when it is first used, and then becomes an ordinary `Problem`.
    """

    def __getattribute__(self, name: str) -> Any:
        object.__setattr__(self, "__class__", Problem)
        renamed = pickles.RENAMED["problem"]
        find = vars(self)[renamed.get("model", "model")].component
        found = {key: find(key) for key in ("entropy", "active_set", "penalized", "tau")}
        needed = {key: find(key) for key in ("theta", "p", "pull", "U", "dispersion")}
        found["needed"] = {key: part for key, part in needed.items() if part is not None}
        found["_penalized_as_built"] = getattr(found["penalized"], "expr", None)
        vars(self).update({renamed.get(key, key): part for key, part in found.items()})
        return getattr(self, name)


def _kernel_in(expression: Any) -> Any:
    """The external function that a Pyomo expression calls, or None."""
    if hasattr(expression, "_fcn"):
        return expression._fcn
    if getattr(expression, "is_named_expression_type", bool)():
        return None
    found = map(_kernel_in, getattr(expression, "args", ()))
    return next((kernel for kernel in found if kernel is not None), None)


def _first_release_call(likelihood: Any) -> tuple[str, dict[str, Any]]:
    """Release 0.1.0 did not keep the call that built a model, so it is worked out."""
    kind, likelihood = type(likelihood).__name__, _plain(likelihood)
    design = _plain(likelihood.design)
    y = _for_all_rows(design, design.y, design.response)
    trials = _for_all_rows(design, design.trials)
    if kind == "NormalSample":
        return "Normal", {"y": y, "sigma": likelihood.sigma}
    if kind == "GammaSample":
        return "Gamma", {"y": y}
    if kind == "CountSample" and likelihood.names == ("rate",):
        return "Poisson", {"y": y}
    if kind == "CountSample":
        return "Binomial", {"y": y, "trials": 1 if trials is None else trials}
    if kind == "CustomLikelihood":
        return "Custom", _custom_arguments(likelihood)
    family = type(likelihood.family).__name__
    arguments = {
        "family": "inverse_gaussian" if family == "InverseGaussian" else family.lower(),
        "link": _plain(likelihood.family).link_name,
        "weights": _for_all_rows(design, design.weights),
        "offset": design.offset_column or _for_all_rows(design, design.offset),
        "trials": trials,
    }
    if design.formula:
        return "GLM", arguments | _formula_and_data(design)
    X = _for_all_rows(design, design.X)
    if _plain(design.recipe).named:
        X = pd.DataFrame(X, _plain(design.rows).labels, list(design.names))
    return "GLM", arguments | {"y": y, "X": X}


def _for_all_rows(design: Any, kept: Any, name: str | None = None) -> Any:
    """With nan in the rows that were dropped, so that they are dropped again."""
    if kept is None:
        return None
    rows = _plain(design.rows)
    values = np.full((len(rows.labels), *kept.shape[1:]), np.nan)
    values[slice(None) if rows.kept is None else rows.kept] = kept
    named = name is not None and (rows.labelled or name != "y")
    return pd.Series(values, rows.labels, name=name) if named else values


def _custom_arguments(likelihood: Any) -> dict[str, Any]:
    density, design = _plain(likelihood.density), _plain(likelihood.design)
    ranges = zip(density.low.tolist(), density.high.tolist(), strict=True)
    return {
        "log_density": density.written,
        "parameters": dict(zip(density.names, ranges, strict=True)),
        "data": pd.DataFrame(
            _for_all_rows(design, design.X), _plain(design.rows).labels, design.names
        ),
    }


def _formula_and_data(design: Any) -> dict[str, Any]:
    """A "." is spelled out, since the columns that it left out are no longer known."""
    formula, parsed = design.formula, _plain(_plain(design.recipe).formula)
    if DOT.search(formula):

        def spelled(variable: Any) -> str:
            variable = _plain(variable)
            return f"`{variable.name}`" if variable.code is None else variable.name

        terms = [":".join(spelled(parsed.variables[n]) for n in term) for term in parsed.terms]
        right = ["1" if "" in terms else "0", *filter(None, terms)]
        formula = f"{spelled(parsed.response)} ~ {' + '.join(right)}"
    return {"formula": formula, "data": _plain(design.table)._frame}
