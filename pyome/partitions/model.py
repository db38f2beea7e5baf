"""Build a model from a formula and a Dask DataFrame.

The model's own `from_formula` builds it for a sample, so that names, checks and messages are those
of a fit in memory. Its likelihood is then replaced by the one that sums over all partitions.
"""

import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from pyome._numerics import Floats
from pyome.data.design import ESTIMABILITY_TOLERANCE
from pyome.data.formula import encode, spec
from pyome.data.formula.expressions import State, evaluate, is_rowwise
from pyome.data.formula.parse import parse
from pyome.data.table import Table
from pyome.errors import ArgumentError, DataError, without_warnings
from pyome.matrix.rank import RANK_TOLERANCE, upper_root
from pyome.partitions import effects, robust  # noqa: F401, since they register their functions
from pyome.partitions.likelihood import PartitionedRegression
from pyome.partitions.parts import Coding
from pyome.partitions.passes import Partitions
from pyome.partitions.sample import Read, Reading, Sample, draw_sample, has_weight, stacked
from pyome.partitions.transforms import learn_states

#: The arguments of `from_formula` that give each row a number.
ROLES = ("weights", "freq_weights", "trials", "offset", "exposure")
#: For each column that the sample leaves undetermined, a pass brings back this many rows.
ROWS_FOR_A_COLUMN = 20


def partitioned_model(
    from_formula: Callable[..., Any], arguments: Mapping[str, Any], categorical: bool
) -> Any:
    """Call `from_formula` for `arguments` whose "data" are a Dask DataFrame."""
    frame = arguments["data"]
    if not isinstance(getattr(frame, "_meta", None), pd.DataFrame):
        raise DataError(f"Of Dask's collections, give a DataFrame, not {type(frame).__name__}.")
    numbers = {role: arguments[role] for role in ROLES if arguments.get(role) is not None}
    for role, given in numbers.items():
        if not pd.api.types.is_scalar(given):
            raise ArgumentError(f"With partitions, give the {role} as a column's name or a number.")
    empty, named = Table(frame._meta), [name for name in numbers.values() if isinstance(name, str)]
    with without_warnings():
        formula = parse(arguments["formula"], empty, named, takes_groups=True)
    if formula.group is not None:
        raise ArgumentError(
            "Random effects are not offered for partitions, since a group's rows must be together."
            f' For errors that allow for {formula.group}, use cov_type="cluster".'
        )
    used = [key.column for each in (*formula.left, *formula.right) for key in each.inputs]
    columns = frame.columns[sorted({empty.position(name) for name in (*used, *named)})]
    partitions, reading = Partitions(frame, columns), Reading(formula, numbers, categorical)
    with partitions.naming_rows():
        sample = draw_sample(partitions, reading)
        with without_warnings():
            states = learn_states(partitions, reading, reading(sample.rows))
            sample = _with_full_rank(partitions, reading, sample, states)
        # The formula may name columns that it does not read, as in ". - id".
        table = Table(sample.rows.reindex(columns=frame.columns))
        table.states = states
        model = from_formula(**{**arguments, "data": table})
        with without_warnings():
            coding = Coding.of(model._likelihood.design, numbers)
            model._likelihood = PartitionedRegression(partitions, coding, model._likelihood, sample)
    return model


def _with_full_rank(
    partitions: Partitions, reading: Reading, sample: Sample, states: dict[str, State]
) -> Sample:
    """Add rows to the sample until its columns are collinear only if those of all the data are."""
    formula = reading.formula
    while True:
        read = reading(sample.rows)
        encoder, values, _ = spec.learn(formula, read.columns, read.rows, states)
        _check_rowwise(reading, read, encoder.unrepeatable)
        encode.check_terms(formula.terms, values, sys.maxsize, True)
        X = encode.encode(formula.terms, values, read.rows)[0]
        root = upper_root(X, 1.0 * has_weight(reading.numbers, read.table, read.rows))
        lengths = np.where(root.any(axis=0), np.linalg.norm(root, axis=0), 1.0)[:, None]
        if not np.isfinite(lengths).all():
            return sample  # The model says which column is too large.
        vectors = null_space(root / lengths.T, RANK_TOLERANCE)
        if not vectors.size:
            return sample
        search = partial(_outside, reading, encoder, vectors / lengths, 1 / lengths)
        most = ROWS_FOR_A_COLUMN * vectors.shape[1]
        found = partitions.reduce(partial(search, most), lambda a, b, n=most: stacked(a, b)[:n])  # type: ignore[misc]
        if found is None or found.index.isin(sample.rows.index).all():
            return sample
        sample = sample.joined(found)


def _check_rowwise(reading: Reading, read: Read, unrepeatable: tuple[str, ...]) -> None:
    """Refuse a variable such as x - x.mean(), which would differ from partition to partition."""
    names = list(unrepeatable)
    for variable in reading.formula.left:
        inputs, state = spec.inputs_of(variable, read.columns, read.rows), State()
        value = evaluate(variable, inputs, state, read.rows)
        names += [variable.name] * (not is_rowwise(variable, inputs, deepcopy(state), value))
    if names:
        raise DataError(
            f"The value of {names[0]} in one row depends on the other rows, so it cannot be"
            " computed one partition at a time. Use center() or scale(), or compute it as a column"
            " before the fit."
        )


def _outside(
    reading: Reading,
    encoder: spec.FormulaEncoder,
    vectors: Floats,
    units: Floats,
    most: int,
    frame: pd.DataFrame,
) -> pd.DataFrame | None:
    """Some rows x with any weight for which xᵀv is not 0, where v is one of the `vectors`."""
    read = reading(frame)
    if not len(read.rows):
        return None
    X = encoder.read(frame).matrix(read.rows)
    outside = X.row_lengths(vectors) > ESTIMABILITY_TOLERANCE * X.absolute_matvec(units[:, 0])
    labels = read.rows.index[outside & has_weight(reading.numbers, read.table, read.rows)]
    return frame.loc[labels[:: max(len(labels) // most, 1)][:most]] if len(labels) else None
