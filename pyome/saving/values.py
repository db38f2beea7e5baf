"""Any value that a fit holds, as what JSON and arrays can hold, and back.

A packed value is a number, text, None, an array, or a dict with one key that names its kind.
Those names, and the fields of `RECORDS`, are the format: a change to one needs a migration.
"""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pyome import families
from pyome.constraints.absolute import Budget
from pyome.constraints.linear import LinearConstraints
from pyome.data.columns import as_array
from pyome.families.family import Family
from pyome.fitting.certificate import Certificate
from pyome.fitting.estimate import ConstraintState, Duals, Estimate, FittedErrors, OtherConstraint
from pyome.fitting.tuning import Tuning
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.inference.covariance import CovarianceChoice
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.methods import METHODS, OWN_METHODS, Method
from pyome.likelihoods.separation import Separation
from pyome.saving import frames
from pyome.saving.densities import pack_expression, unpack_expression
from pyome.solvers.program import Status
from pyome.solvers.run import SolverChoice, SolverReport

RECORDS: dict[str, Any] = {
    "budget": Budget,
    "certificate": Certificate,
    "constraint state": ConstraintState,
    "covariance choice": CovarianceChoice,
    "duals": Duals,
    "estimate": Estimate,
    "fitted errors": FittedErrors,
    "linear constraints": LinearConstraints,
    "other constraint": OtherConstraint,
    "separation": Separation,
    "solver choice": SolverChoice,
    "solver report": SolverReport,
    "specification": Specification,
    "supports": Supports,
    "tuning": Tuning,
}
_RECORD_NAMES = {kind: name for name, kind in RECORDS.items()}


def pack(value: Any) -> Any:
    if isinstance(value, Status):
        return {"status": value.value}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if type(value) in _RECORD_NAMES:
        held = vars(value) if is_dataclass(value) else value._asdict()
        names = [field.name for field in fields(value)] if is_dataclass(value) else held
        parts = {name: pack(held[name]) for name in names if name in held}
        return {_RECORD_NAMES[type(value)]: parts}
    if isinstance(value, Likelihood):
        return {"likelihood": None}
    if isinstance(value, Method):
        return {"method": value.name}
    if isinstance(value, type) and issubclass(value, Family):
        value = value()  # type: ignore[call-arg]
    if isinstance(value, Family):
        return {"family": [type(value).__name__, *value.constants()]}
    if hasattr(value, "free_symbols"):
        return {"expression": pack_expression(value)}
    return _pack_collection(value)


def _pack_collection(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {"dict": [[pack(key), pack(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple | range):
        return {"tuple" if isinstance(value, tuple) else "list": list(map(pack, value))}
    if isinstance(value, pd.DataFrame):
        return {"frame": frames.pack_frame(value)}
    if isinstance(value, pd.Series):
        return {"series": frames.pack_series(value)}
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return {"cells": frames.pack_cells(value)}
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        return {"sparse": [rows.data, rows.indices, rows.indptr, list(rows.shape)]}
    array = as_array(value, "a value of the fit")
    if array.dtype.names:
        return pack(pd.DataFrame(array))
    if array.dtype.kind in "OT":
        return {"objects": [frames.pack_cells(array.astype(object).ravel()), list(array.shape)]}
    return array


def unpack(packed: Any, likelihood: Likelihood | None = None) -> Any:
    """`likelihood` is the model that was built again, for the records that refer to it."""
    if not isinstance(packed, dict):
        return packed
    [(kind, content)] = packed.items()
    if kind in RECORDS:
        parts = {name: unpack(part, likelihood) for name, part in content.items()}
        return _record(RECORDS[kind], parts)
    if kind in ("list", "tuple"):
        items = [unpack(item, likelihood) for item in content]
        return items if kind == "list" else tuple(items)
    if kind == "dict":
        return {unpack(key): unpack(item, likelihood) for key, item in content}
    return likelihood if kind == "likelihood" else _READERS[kind](content)


def _record(kind: Any, parts: dict[str, Any]) -> Any:
    if not is_dataclass(kind):
        return kind(**parts)
    # The checks of __init__ are skipped: a fit opens even where its solver is not installed.
    record: Any = object.__new__(cast(type, kind))
    for field in fields(kind):
        if field.name not in parts and field.default_factory is not MISSING:
            parts[field.name] = field.default_factory()
        elif field.name not in parts and field.default is not MISSING:
            parts[field.name] = field.default
        object.__setattr__(record, field.name, parts[field.name])
    return record


def _family(content: list[Any]) -> Family:
    public = {name: getattr(families, name) for name in families.__all__}
    return public[content[0]](*content[1:])


_READERS: dict[str, Any] = {
    "status": Status,
    "method": (METHODS | OWN_METHODS).__getitem__,
    "family": _family,
    "expression": unpack_expression,
    "frame": frames.unpack_frame,
    "series": frames.unpack_series,
    "cells": lambda content: frames.unpack_cells(content).array,
    "sparse": lambda content: sparse.csr_array(tuple(content[:3]), tuple(content[3])),
    "objects": lambda content: frames.unpack_cells(content[0]).to_numpy().reshape(content[1]),
}
