"""The schema of saved fits and pickles, and the conversion of values to it and back.

A packed value is a number, a string, None, an array, or a dict with one key that names its kind,
such as {"tuple": [1, 2]} or {"duals": {"score": ..., ...}}. So JSON and .npy files can hold it.
"""

import datetime
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields, is_dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyome import families
from pyome._document import Report, Table
from pyome.constraints.linear import L1Constraint, LinearConstraints
from pyome.data.columns import as_array
from pyome.errors import DataError, import_extra
from pyome.families.glm import Family
from pyome.fitting.certificate import Certificate
from pyome.fitting.estimate import ConstraintState, Duals, Estimate, FittedErrors, OtherConstraint
from pyome.fitting.penalty.selection import Tuning
from pyome.formulation.specification import Specification
from pyome.formulation.supports import Supports
from pyome.inference.covariance import CovarianceChoice
from pyome.inference.results import Multipliers
from pyome.inference.tables import NormalizedEntropy
from pyome.inference.tests.cone import BootstrapTest, ChiBarTest
from pyome.inference.tests.order import ConstraintTests
from pyome.inference.tests.wald import JointTest
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.methods import METHODS, OWN_METHODS, Method
from pyome.likelihoods.separation import Separation
from pyome.solvers.program import SolverResult, Status
from pyome.solvers.run import SolverChoice, SolverReport
from pyome.studies.simulation.study import Study

#: The version of the format, in saved fits and in pickles. The releases' pickles count as 0.
VERSION = 2

#: Each kind of record, with today's class and the record's keys. The kinds and the keys are the
#: format, so they never change. A key is also the name of its field, unless it is written
#: "key=field". To change a class:
#:
#: - Rename a field: write "key=new_name".
#: - Remove a field: write "key=". The key is then written as None, and ignored in reading.
#: - Add a field: add a key, and put its value for older records into `ADDED`, under a version
#:   that no release has written. Write "=field" if its default will do for a loaded fit.
#: - Split the class, or change a field's meaning: convert in `Packer.record` and `Reader.record`.
SCHEMA: dict[str, tuple[Any, str]] = {
    "bootstrap test": (
        BootstrapTest,
        "statistic replicates distribution =_square tail_ratio=_tail_ratio",
    ),
    "budget": (L1Constraint, "label linear terms groups"),
    "certificate": (
        Certificate,
        "score drift normalization feasibility stationarity violation multiplier_sign"
        " complementarity is_maximum",
    ),
    "chi bar test": (
        ChiBarTest,
        "statistic weights distribution tails=_tails =_square tail_ratio=_tail_ratio",
    ),
    "constraint state": (
        ConstraintState,
        "tangent is_linear multipliers imposed as_written curvature",
    ),
    "constraint tests": (ConstraintTests, "type_a type_b draws title notes"),
    "covariance choice": (CovarianceChoice, "kind clusters"),
    "duals": (Duals, "score normalization expectation"),
    "estimate": (
        Estimate,
        "spec method penalty point theta supports p dispersion duals constraints others"
        " scored=has_score normalized edited separation edges walls=domain_constraints undecided"
        " tuning errors",
    ),
    "fitted errors": (FittedErrors, "w multipliers"),
    "joint test": (JointTest, "title statistic df_num df_denom"),
    "linear constraints": (
        LinearConstraints,
        "matrix constant equality labels notes budgets=l1_constraints mean_bounds",
    ),
    "multipliers": (Multipliers, "score normalization expectation constraints recovered rows"),
    "normalized entropy": (NormalizedEntropy, "signal noise parameters"),
    "other constraint": (OtherConstraint, "label slack multiplier"),
    "report": (Report, "title facts tables notes"),
    "separation": (Separation, "kind diverging directions cause"),
    "solver choice": (SolverChoice, "name options time_limit journal= assist =journal"),
    "solver report": (
        SolverReport,
        "name status message iterations evaluations seconds recovered assist",
    ),
    "solver result": (SolverResult, "x status multipliers iterations message"),
    "specification": (
        Specification,
        "likelihood constraints support points prior method penalty form chooses_penalty",
    ),
    "study": (Study, "summary estimates truth"),
    "supports": (Supports, "names points prior automatic weighted"),
    "table": (Table, "header rows text_columns"),
    "tuning": (Tuning, "information prior_root effective_parameters"),
}
#: By version, the keys that an older record may lack, with the value that each then has.
ADDED: dict[int, dict[str, dict[str, Any]]] = {
    1: {
        "chi bar test": {"distribution": "chi-bar-square", "tails": None},
        "constraint tests": {"title": "Likelihood-ratio tests", "notes": ()},
        "estimate": {"edges": None, "walls": ()},
        "linear constraints": {"notes": (), "budgets": ()},
        "multipliers": {"rows": None},
        "solver choice": {"assist": True},
        "solver report": {"assist": True},
    },
    2: {
        "bootstrap test": {"tail_ratio": 1.0},
        "budget": {"groups": None},
        "chi bar test": {"tail_ratio": 1.0},
        "estimate": {"undecided": False, "tuning": None, "errors": None},
        "fit": {"reading": None},
        "linear constraints": {"mean_bounds": ()},
        "specification": {"chooses_penalty": False},
    },
}
KINDS = {class_: kind for kind, (class_, _) in SCHEMA.items()}

#: Kinds of cell that are kept as their text, with what reads each. A subclass comes first.
AS_TEXT: dict[str, tuple[type, Any]] = {
    "time stamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time of day": (datetime.time, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
}


def keys_and_fields(kind: str) -> list[tuple[str, str]]:
    """The (key, field) pairs of a kind of record. One of a pair may be empty."""
    entries = [entry.split("=") for entry in SCHEMA[kind][1].split()]
    return [(entry[0], entry[-1]) for entry in entries]


def field_defaults(class_: Any) -> dict[str, Any]:
    """Each field of a dataclass or named tuple, with its default or else MISSING."""
    if not is_dataclass(class_):
        return dict.fromkeys(class_._fields, MISSING) | class_._field_defaults
    return {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(class_)
    }


@dataclass(frozen=True)
class Packer:
    """Packs values. For a pickle, DataFrames and other libraries' objects stay as they are."""

    for_pickle: bool = False

    def pack(self, value: Any) -> Any:
        if isinstance(value, Status):
            return {"status": value.value}
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if type(value) in KINDS:
            return self.record(KINDS[type(value)], value)
        if isinstance(value, Likelihood):
            # It is built again from the model's arguments, but for any smoothing parameters.
            return {"likelihood": self.pack(value.smoothing)}
        if isinstance(value, Method):
            return {"method": value.name}
        if isinstance(value, type) and issubclass(value, Family):
            value = value()  # type: ignore[call-arg]
        if isinstance(value, Family):
            public = [kind for kind in type(value).__mro__ if kind.__name__ in families.__all__]
            if not public or not type(value).__module__.startswith("pyome."):
                raise DataError(f"The format has no record for the family {type(value).__name__}.")
            return {"family": [public[0].__name__, *value.constants()]}
        if isinstance(value, Mapping):
            return {"dict": [[self.pack(key), self.pack(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple | range):
            return {"tuple" if isinstance(value, tuple) else "list": list(map(self.pack, value))}
        return value if self.for_pickle else _pack_data(value)

    def record(self, kind: str, value: Any) -> dict[str, Any]:
        pairs = keys_and_fields(kind)
        listed = {field for _, field in pairs}
        for field, default in field_defaults(type(value)).items():
            if field not in listed and getattr(value, field) is not default:
                raise NotImplementedError(f"The SCHEMA of {__name__} lacks the field {field}.")
        parts = {key: getattr(value, field) if field else None for key, field in pairs if key}
        return {kind: {key: self.pack(part) for key, part in parts.items()}}


@dataclass(frozen=True)
class Reader:
    """Unpacks the values of one version of the format, and refuses unknown or missing keys."""

    version: int = VERSION
    #: The likelihood that was built again, for the records that refer to it.
    likelihood: Likelihood | None = None

    def unpack(self, packed: Any) -> Any:
        if not isinstance(packed, dict):
            return packed
        [(kind, content)] = packed.items()
        if kind in SCHEMA:
            return self.record(kind, content)
        if kind in ("list", "tuple"):
            return (list if kind == "list" else tuple)(map(self.unpack, content))
        if kind == "dict":
            return {self.unpack(key): self.unpack(item) for key, item in content}
        if kind == "likelihood":
            if content is None or self.likelihood is None:
                return self.likelihood
            return self.likelihood.altered(smoothing=self.unpack(content))
        if kind not in _UNPACKERS:
            raise DataError(f"It holds a value of the unknown kind {kind!r}.")
        return _UNPACKERS[kind](content)

    def record(self, kind: str, content: dict[str, Any]) -> Any:
        class_, pairs = SCHEMA[kind][0], keys_and_fields(kind)
        content = self.checked(kind, content, [key for key, _ in pairs if key])
        parts = {field: self.unpack(content[key]) for key, field in pairs if key and field}
        defaults = field_defaults(class_)
        if parts.keys() - defaults or any(defaults[f] is MISSING for f in defaults.keys() - parts):
            raise NotImplementedError(f"The SCHEMA of {__name__} does not match {class_.__name__}.")
        if not is_dataclass(class_):
            return class_(**parts)
        # The checks of __init__ are skipped, so that a fit opens where its solver is not installed.
        vars(value := object.__new__(SCHEMA[kind][0])).update(defaults | parts)
        return value

    def checked(self, kind: str, content: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
        """The content with the keys that later versions added. It must then have exactly `keys`."""
        for version, added in ADDED.items():
            if version > self.version:
                content = added.get(kind, {}) | content
        if missing := set(keys) - content.keys():
            raise DataError(f"Its record {kind!r} lacks the key {min(missing)!r}.")
        if unknown := content.keys() - set(keys):
            raise DataError(f"Its record {kind!r} has the unknown key {min(unknown)!r}.")
        return content


def _unpack_family(content: list[Any]) -> Family:
    public = {name: getattr(families, name) for name in families.__all__}
    return public[content[0]](*content[1:])


# The user's data, stored so that it does not depend on the version of pandas, SciPy or SymPy.


def _pack_data(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        cells = [_pack_cells(value.iloc[:, j]) for j in range(value.shape[1])]
        names, index = _pack_index(value.columns), _pack_index(value.index)
        return {"frame": {"names": names, "index": index, "cells": cells}}
    if isinstance(value, pd.Series):
        name, index = _pack_cell(value.name), _pack_index(value.index)
        return {"series": {"name": name, "index": index, "cells": _pack_cells(value)}}
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return {"cells": _pack_cells(value)}
    if hasattr(value, "free_symbols"):
        return {"expression": _pack_expression(value)}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return {"sparse": [matrix.data, matrix.indices, matrix.indptr, list(matrix.shape)]}
    array = as_array(value, "a value of the fit")
    if array.dtype.names:
        return _pack_data(pd.DataFrame(array))
    if array.dtype.kind in "OT":
        return {"objects": [_pack_cells(array.astype(object).ravel()), list(array.shape)]}
    return array


def _unpack_frame(names: Any, index: Any, cells: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_unpack_cells, cells))), copy=False)
    return frame.set_axis(_unpack_index(index)).set_axis(_unpack_index(names), axis=1)


def _unpack_series(name: Any, index: Any, cells: Any) -> pd.Series:
    series = _unpack_cells(cells).set_axis(_unpack_index(index))
    series.name = _unpack_cell(name)
    return series


def _pack_index(index: pd.Index) -> dict[str, Any]:
    names = [_pack_cell(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [_pack_cells(index.get_level_values(k)) for k in range(index.nlevels)]
    return {"names": names, "levels": levels}


def _unpack_index(packed: dict[str, Any]) -> pd.Index:
    names = [_unpack_cell(name) for name in packed["names"]]
    if packed.keys() == {"names", "range"}:
        return pd.RangeIndex(*packed["range"], name=names[0])
    Reader().checked("index", packed, ("names", "levels"))
    levels = [_unpack_cells(level) for level in packed["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], dtype=levels[0].dtype, name=names[0])


def _pack_cells(cells: Any) -> dict[str, Any]:
    """Numbers as an array, and anything else as codes into a list of its distinct values."""
    dtype = cells.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return {"numbers": np.asarray(cells)}
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        labels = pd.array(cells).__arrow_array__().combine_chunks().to_pandas()
        return {"arrow dictionary": _pack_cells(labels)}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(cells)
        levels = _pack_cells(labels.categories)
        return {"codes": labels.codes, "levels": levels, "ordered": bool(labels.ordered)}
    codes, distinct = pd.factorize(cells)
    return {"codes": codes, "values": list(map(_pack_cell, distinct)), "type": str(dtype)}


def _unpack_cells(packed: dict[str, Any]) -> pd.Series:
    if packed.keys() == {"numbers"}:
        return pd.Series(packed["numbers"])
    if packed.keys() == {"arrow dictionary"}:
        arrow = import_extra("pyarrow", "files", "Loading a fit to an Arrow table")
        labels = arrow.array(_unpack_cells(packed["arrow dictionary"]))
        return pd.Series(pd.arrays.ArrowExtensionArray(labels))
    if packed.keys() == {"codes", "levels", "ordered"}:
        levels = _unpack_cells(packed["levels"])
        return pd.Series(pd.Categorical.from_codes(packed["codes"], levels, packed["ordered"]))
    Reader().checked("cells", packed, ("codes", "values", "type"))
    # The code of a missing cell is −1, which takes the last value.
    values = np.fromiter([*map(_unpack_cell, packed["values"]), None], object)
    cells = pd.Series(values[packed["codes"]], dtype=object)
    # pandas 2 takes "str" to mean that missing cells become text too.
    if packed["type"] != "str" or pd.Series([""]).dtype != object:
        with suppress(TypeError, ValueError, ImportError, NotImplementedError):
            return cells.astype(packed["type"])
    return cells


def _pack_cell(cell: Any) -> Any:
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if cell is None or isinstance(cell, str | int | float):
        return cell
    if isinstance(cell, tuple):
        return list(map(_pack_cell, cell))
    if isinstance(cell, pd.Interval):
        return {"interval": [_pack_cell(cell.left), _pack_cell(cell.right), cell.closed]}
    kind = next((kind for kind, (type_, _) in AS_TEXT.items() if isinstance(cell, type_)), None)
    return str(cell) if kind is None else {kind: str(cell)}


def _unpack_cell(packed: Any) -> Any:
    if isinstance(packed, list):
        return tuple(map(_unpack_cell, packed))
    if not isinstance(packed, dict):
        return packed
    [(kind, value)] = packed.items()
    if kind == "interval":
        return pd.Interval(*map(_unpack_cell, value))
    return AS_TEXT[kind][1](value)


def _pack_expression(node: Any) -> list[Any]:
    """A SymPy expression as a tree of lists. No text is parsed in reading it, so no code runs."""
    if node.is_Symbol:
        return ["Symbol", node.name, node.assumptions0]
    if node.is_Float:
        exact = import_extra("sympy", "custom", "Saving a Custom fit").Rational(node)
        return ["Float", exact.p, exact.q, node._prec]
    if node.is_Rational:
        return ["Rational", int(node.p), int(node.q)]
    return [type(node).__name__, *map(_pack_expression, node.args)]


def _unpack_expression(packed: list[Any]) -> Any:
    sympy = import_extra("sympy", "custom", "Loading a Custom fit")
    name, *parts = packed
    if name == "Symbol":
        return sympy.Symbol(str(parts[0]), **parts[1])
    if name in ("Rational", "Float"):
        exact = sympy.Rational(int(parts[0]), int(parts[1]))
        return exact if name == "Rational" else sympy.Float(exact, precision=int(parts[2]))
    return _sympy_classes(sympy.Basic)[name](*map(_unpack_expression, parts))


def _sympy_classes(base: Any) -> dict[str, Any]:
    """SymPy's own classes of expression, by name."""
    found: dict[str, Any] = {}
    for kind in base.__subclasses__():
        found |= _sympy_classes(kind)
        if str(kind.__module__).startswith(("sympy.core", "sympy.functions", "sympy.logic")):
            found[kind.__name__] = kind
    return found


_UNPACKERS: dict[str, Any] = {
    "status": Status,
    "method": (METHODS | OWN_METHODS).__getitem__,
    "family": _unpack_family,
    "expression": _unpack_expression,
    "frame": lambda content: _unpack_frame(**content),
    "series": lambda content: _unpack_series(**content),
    "cells": lambda content: _unpack_cells(content).array,
    "sparse": lambda content: sparse.csr_array(tuple(content[:3]), tuple(content[3])),
    "objects": lambda content: _unpack_cells(content[0]).to_numpy().reshape(content[1]),
}
