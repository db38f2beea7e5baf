"""The state of a formula's transforms, such as the mean that center() subtracts, from all rows.

Each transform has a generator that says what to compute in a pass, receives the result, and at
last returns the state that formulaic would have found in memory. All variables share their passes.
"""

import ast
import inspect
from collections.abc import Callable, Generator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyome._numerics import Floats
from pyome.data.columns import read_numbers
from pyome.data.formula import spec
from pyome.data.formula.expressions import FUNCTIONS, Numeric, State, Variable, evaluate
from pyome.data.formula.internals import STATE_KEYWORD, basis_columns
from pyome.data.formula.smooth import thinned
from pyome.errors import DataError
from pyome.matrix.rank import upper_factor
from pyome.partitions.passes import Combine, Partitions, added
from pyome.partitions.sample import Read, Reading

#: The search for a quantile first counts the values in this many bins.
BINS = 4096
#: The knots of cr() need the distinct values of its column, of which there may be this many.
MOST_DISTINCT = 100_000

#: It yields a function of a transform's argument in one partition, and how to combine its results.
Learner = Generator[tuple[Callable[[Any], Any], Combine], Any, Any]


@dataclass(frozen=True)
class Call:
    """A transform with all its arguments but the first."""

    name: str
    arguments: dict[str, Any]

    def __call__(self, x: Floats, state: dict[str, Any]) -> Any:
        return FUNCTIONS[self.name](x, **self.arguments, **{STATE_KEYWORD: state})

    def state_from(self, x: Floats) -> dict[str, Any]:
        """What it learns from these values."""
        state: dict[str, Any] = {}
        try:
            self(x, state)
        except DataError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(f"Cannot compute {self.name}(): {error}") from error
        return state


def learn_states(partitions: Partitions, reading: Reading, sample: Read) -> dict[str, State]:
    """By variable, the state of its transforms. That takes no pass if there are none."""
    if stateful := [each.name for each in reading.formula.left if _calls(each)]:
        raise DataError(f"With partitions, compute the response {stateful[0]} before the fit.")
    learners = {each.name: _learn(each, sample) for each in reading.formula.right}
    return _finished(partitions, reading, learners)


def nearest_quantiles(
    partitions: Partitions, reading: Reading, column: str, sample: Floats, shares: Floats
) -> Floats:
    """NumPy's quantiles of a column's complete rows, with method="nearest"."""

    def values(read: Read) -> Floats:
        return read.rows.take(read_numbers(read.table[column], column, read.table.rows))

    learner = _quantiles(sample, lambda count: np.rint(shares * (count - 1)))
    return _finished(partitions, reading, {column: _applied_to(values, learner)})[column][0]


def _finished(partitions: Partitions, reading: Reading, learners: dict[str, Learner]) -> Any:
    """Make the passes that the learners ask for, and return their results."""
    states, answers = {}, dict.fromkeys(learners)
    while True:
        asked = {}
        for name, answer in answers.items():
            try:
                asked[name] = learners[name].send(answer)
            except StopIteration as finished:
                states[name] = finished.value
        if not asked:
            return states
        functions, combines = zip(*asked.values(), strict=True)
        found = partitions.reduce(partial(_each, reading, functions), partial(_pairwise, combines))
        answers = dict(zip(asked, found, strict=True))


def _each(reading: Reading, functions: Any, frame: pd.DataFrame) -> list[Any] | None:
    read = reading(frame)
    return [function(read) for function in functions] if len(read.rows) else None


def _pairwise(combines: Any, first: list[Any], second: list[Any]) -> list[Any]:
    return [combine(a, b) for combine, a, b in zip(combines, first, second, strict=True)]


def _calls(variable: Variable) -> dict[int, ast.Call]:
    """The calls of transforms in a variable's code, by their number. Inner ones come first."""
    found = {}
    for node in ast.walk(ast.parse(variable.code or "")):
        if isinstance(node, ast.Call) and node.keywords and node.keywords[-1].arg == STATE_KEYWORD:
            found[node.keywords[-1].value.args[0].value] = node  # type: ignore[attr-defined]
    return dict(sorted(found.items()))


def _learn(variable: Variable, sample: Read) -> Learner:
    """The state of one variable. Its functions take the rows that were read."""
    state: State = {}
    for number, node in _calls(variable).items():
        name, (first, *others) = ast.unparse(node.func), node.args
        keywords = list(inspect.signature(FUNCTIONS[name]).parameters)[1:]
        given = dict(zip(keywords, others, strict=False))
        given |= {each.arg: each.value for each in node.keywords[:-1] if each.arg}
        codes = {key: ast.unparse(value) for key, value in given.items()}
        if name not in LEARNERS or any("_inputs" in code for code in codes.values()):
            raise DataError(f"{variable.name} cannot be computed one partition at a time.")
        call = Call(name, {key: eval(code, dict(FUNCTIONS)) for key, code in codes.items()})
        argument = partial(_argument, replace(variable, code=ast.unparse(first)), dict(state))
        state[number] = yield from _applied_to(argument, LEARNERS[name](call, argument(sample)))
    return state


def _applied_to(argument: Callable[[Read], Floats], learner: Learner) -> Learner:
    """The same learner, with functions that take the rows that were read."""
    answer = None
    try:
        while True:
            function, combine = learner.send(answer)
            answer = yield partial(_composed, function, argument), combine
    except StopIteration as finished:
        return finished.value


def _composed(outer: Callable[[Floats], Any], inner: Callable[[Read], Floats], read: Read) -> Any:
    return outer(inner(read))


def _argument(variable: Variable, state: State, read: Read) -> Floats:
    inputs = spec.inputs_of(variable, read.columns, read.rows)
    value = evaluate(variable, inputs, deepcopy(state), read.rows)
    if not isinstance(value, Numeric) or len(value.columns) > 1:
        raise DataError(f"With partitions, {variable.name} must transform one column of numbers.")
    return value.columns[0].astype(np.float64)


def _recurrence(sample: Floats, degree: int) -> Learner:
    """α_k and Σ P_k² for the monic orthogonal polynomials P_k of the data, up to `degree`.

    They follow from the R of the Vandermonde matrix (Golub and Welsch 1969). α_0 is the mean.
    """
    centre, unit = sample.mean(), sample.std() or 1.0
    found = yield (
        lambda x: upper_factor(np.vander((x - centre) / unit, degree + 1, increasing=True)),
        lambda first, second: upper_factor(np.vstack([first, second])),
    )
    R = np.pad(found, ((0, degree + 1 - len(found)), (0, 0)))
    with np.errstate(all="ignore"):
        alpha = centre + unit * np.diff(R.diagonal(1) / R.diagonal()[:-1], prepend=0)
    return alpha, (R.diagonal() * unit ** np.arange(degree + 1)) ** 2


def _scale(call: Call, sample: Floats) -> Learner:
    state, given = call.state_from(sample), call.arguments
    (mean,), (count, squares) = yield from _recurrence(sample, 1)
    if given.get("center", True) is True:
        state["center"] = mean
    if given.get("scale", given.get("rescale", call.name != "center")) is True:
        squares += count * (mean - (state["center"] or 0.0)) ** 2
        state["scale"] = np.sqrt(squares / (count - state["ddof"]))
    return state


def _poly(call: Call, sample: Floats) -> Learner:
    if not (state := call.state_from(sample)):
        return state  # Raw powers learn nothing.
    alpha, squares = yield from _recurrence(sample, len(state["alpha"]))
    return {"alpha": dict(enumerate(alpha)), "norms2": dict(enumerate(squares))}


def _from_range(call: Call, sample: Floats) -> Learner:
    """The state that the sample gives, once it has the least and the greatest value."""
    ends = yield (
        lambda x: (x.min(), x.max()),
        lambda first, second: (min(first[0], second[0]), max(first[1], second[1])),
    )
    return call.state_from(np.append(sample, ends))


def _value_counts(x: Floats) -> pd.Series:
    return pd.Series(*np.unique(x, return_counts=True)[::-1])


def _added_counts(first: pd.Series, second: pd.Series) -> pd.Series:
    return first.add(second, fill_value=0)


def _quantiles(
    sample: Floats, positions: Callable[[int], Floats], low: float = -np.inf, high: float = np.inf
) -> Learner:
    """The exact order statistics of the values from `low` to `high`, and the range of all values.

    `positions` gives their ranks from the count, and one that is not whole is interpolated. One
    pass finds the bin that holds each, and another counts the distinct values in those bins.
    """
    edges = np.unique(np.quantile(sample, np.linspace(0, 1, BINS), method="nearest"))

    def binned(x: Floats) -> tuple[Floats, Any]:
        x = x[(low <= x) & (x <= high)]
        return x, np.searchsorted(edges, x, "right")

    counts, ends = yield (
        lambda x: (np.bincount(binned(x)[1], minlength=len(edges) + 1), [x.min(), x.max()]),
        lambda a, b: (a[0] + b[0], [min(a[1] + b[1]), max(a[1] + b[1])]),
    )
    places = positions(int(counts.sum()))
    ranks = np.array([np.floor(places), np.ceil(places)])
    bins = np.searchsorted(counts.cumsum(), ranks, "right")
    wanted = np.isin(np.arange(len(counts)), bins)

    def in_wanted_bins(x: Floats) -> pd.Series:
        x, own = binned(x)
        return _value_counts(x[wanted[own]])

    found = (yield in_wanted_bins, _added_counts).sort_index()
    skipped = (counts * ~wanted).cumsum()[bins]
    below, above = found.index.to_numpy()[np.searchsorted(found.cumsum(), ranks - skipped, "right")]
    return below + (above - below) * (places - ranks[0]), ends


def _b_spline(call: Call, sample: Floats) -> Learner:
    given, repeats = call.arguments, call.arguments.get("degree", 3) + 1
    inner = len(call.state_from(sample)["knots"]) - 2 * repeats
    if not (given.get("df") and inner):
        return (yield from _from_range(call, sample))
    bounds: dict[str, Any] = {}
    if given.get("extrapolation") != "extend":
        bounds = {"low": given.get("lower_bound"), "high": given.get("upper_bound")}
    shares = np.linspace(0, 1, inner + 2)[1:-1]
    bounds = {side: bound for side, bound in bounds.items() if bound is not None}
    knots, ends = yield from _quantiles(sample, lambda count: shares * (count - 1), **bounds)
    state = call.state_from(np.append(sample, ends))
    state["knots"][repeats:-repeats] = knots.tolist()
    return state


def _cubic_spline(call: Call, sample: Floats) -> Learner:
    def few(distinct: Floats) -> Floats:
        if len(distinct) > MOST_DISTINCT:
            raise DataError(
                f"{call.name}() places its knots among the distinct values, and there are over"
                f" {MOST_DISTINCT:,}. Give knots= in place of df=, or use bs()."
            )
        return distinct

    if call.arguments.get("df") is None:
        state = yield from _from_range(call, sample)
    else:
        distinct = yield lambda x: few(np.unique(x)), lambda a, b: few(np.union1d(a, b))
        state = call.state_from(distinct)
    if isinstance(call.arguments.get("constraints"), str):
        free = state | {"constraints": None}
        sums, count = yield (
            lambda x: (np.sum(list(basis_columns(call(x, dict(free))).values()), axis=1), len(x)),
            added,
        )
        state["constraints"] = sums[None] / count
    return state


def _smooth(call: Call, sample: Floats) -> Learner:
    distinct = yield lambda x: thinned(np.unique(x)), lambda a, b: thinned(np.union1d(a, b))
    return call.state_from(distinct)


LEARNERS: dict[str, Callable[[Call, Floats], Learner]] = {
    **dict.fromkeys(("center", "scale", "standardize"), _scale),
    **dict.fromkeys(("cc", "cr", "cs"), _cubic_spline),
    "poly": _poly,
    "bs": _b_spline,
    "s": _smooth,
}
