"""A likelihood whose log-density the user wrote in SymPy.

`Density` checks the expression, rewrites it to be stable, differentiates it, and writes it for
NumPy or Pyomo. `CustomLikelihood` sums it over the data, and searches for its local maxima.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from operator import mul
from typing import Any, Literal

import numpy as np
import sympy

from pyome._document import Formulas, ModelFormulas, Prose, TextBlock
from pyome._numerics import LAST_DIGITS, Floats
from pyome.data.design import Design
from pyome.errors import ArgumentError, DataError, SupportError
from pyome.families.backend import Maths
from pyome.likelihoods.base import Evaluation, Likelihood
from pyome.likelihoods.capabilities import (
    AlgebraicForm,
    Explainable,
    RestrictedDomain,
    StartingAids,
    UnitScores,
)

Output = Literal["value", "derivatives", "magnitude"]
MAX_CUSTOM_PARAMETERS = 50
#: How far below 0 the p of 0·log p may lie. It covers a solver's rounding at a bound.
BELOW_ZERO = 1e-10
KINKS = (sympy.Abs, sympy.sign, sympy.Max, sympy.Min, sympy.floor, sympy.ceiling, sympy.Heaviside)
#: SymPy's functions of one argument, in terms of those that every `Maths` has.
FUNCTIONS: dict[Any, Callable[[Any, Maths], Any]] = {
    sympy.exp: lambda x, f: f.exp(x),
    sympy.log: lambda x, f: f.log(x),
    sympy.loggamma: lambda x, f: f.log_gamma(x),
    sympy.gamma: lambda x, f: f.exp(f.log_gamma(x)),
    sympy.erf: lambda x, f: 2 * f.exp(f.log_ndtr(x * math.sqrt(2))) - 1,
    sympy.erfc: lambda x, f: 2 * f.exp(f.log_ndtr(x * -math.sqrt(2))),
} | {
    getattr(sympy, name): lambda x, f, name=name: f.elementary(name, x)  # type: ignore[misc]
    for name in ("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")
}
MOST_STARTS = 16
#: `explain` shows no derivative of more characters than this.
LONGEST_DERIVATIVE = 300
MAGNITUDES = 10.0 ** np.arange(-8, 8.5, 0.5)
#: A parameter within this fraction of an end of its range has run into that end.
AT_END = 1e-9
#: An end at or near 0 has no size of its own, and is judged as if it had this one.
LEAST_END = 1e-3


def read_ranges(parameters: Any) -> dict[str, tuple[float, float]]:
    """The user's parameters by name, each with the ends of its range."""
    if not isinstance(parameters, Mapping) or not 0 < len(parameters) <= MAX_CUSTOM_PARAMETERS:
        raise ArgumentError(
            f"parameters must be a dict of 1 to {MAX_CUSTOM_PARAMETERS} symbols or names, each with"
            " its range, such as {mu: (None, None), sigma: (0, None)}."
        )
    ranges = {}
    for key, given in parameters.items():
        try:
            low, high = (None, None) if given is None else given
            ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            ends = np.nan, np.nan
        if not ends[0] < ends[1]:
            raise ArgumentError(
                f"The range of {key} must be (low, high), with None for no end, not {given!r}."
            )
        ranges[getattr(key, "name", str(key))] = ends
    return ranges


def data_names(expression: Any, parameters: Sequence[str]) -> list[str]:
    """The symbols that are not parameters."""
    if not isinstance(expression, sympy.Expr):
        raise ArgumentError(
            f"log_density must be a SymPy expression, not a {type(expression).__name__}."
            " Text is not accepted, because SymPy would run it as code."
        )
    names = {symbol.name for symbol in expression.free_symbols}
    if unused := [name for name in parameters if name not in names]:
        raise ArgumentError(f"The parameter {unused[0]} does not occur in the log-density.")
    if names <= set(parameters):
        raise ArgumentError("The log-density has no symbol for the data, only parameters.")
    return sorted(names - set(parameters))


class Density:
    """A log-density and its derivatives.

    `columns` has each data symbol's least value, for its sign.
    """

    def __init__(
        self, written: Any, ranges: Mapping[str, tuple[float, float]], columns: Mapping[str, float]
    ) -> None:
        self.written, self.names = written, tuple(ranges)
        self.low, self.high = np.array(list(ranges.values())).T
        signs = {name: "positive" if low >= 0 else "real" for name, (low, _) in ranges.items()}
        for name, least in columns.items():
            signs[name] = "positive" if least > 0 else "nonnegative" if least == 0 else "real"
        # Our own symbols, so that no name of the user's reaches generated code.
        ours = {name: sympy.Symbol(f"v{i}", **{signs[name]: True}) for i, name in enumerate(signs)}
        self.theta, self.data = [ours[n] for n in ranges], [ours[n] for n in columns]
        renamed = written.xreplace({symbol: ours[symbol.name] for symbol in written.free_symbols})
        self._check_smooth(renamed)
        self.expression = _with_zero_log_zero(_with_stable_logarithms(renamed), self.theta)
        self.score = [self.expression.diff(parameter) for parameter in self.theta]
        self._compiled: dict[str, Callable[..., Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def _check_smooth(self, expression: Any) -> None:
        conditions = [c for piece in expression.atoms(sympy.Piecewise) for _, c in piece.args]
        for part in [*expression.atoms(*KINKS), *conditions]:
            if part.has(*self.theta):
                raise ArgumentError(
                    f"The log-density has a kink or jump in a parameter ({type(part).__name__})."
                    " A score equation needs it to be smooth in the parameters."
                )
        for part in expression.atoms(sympy.core.function.AppliedUndef, sympy.Integral):
            raise ArgumentError(f"The log-density holds {part.func}, which has no formula.")

    def numeric(self, wanted: Output) -> Callable[..., Any]:
        """A function of θ and the data. "derivatives" gives ℓ, U and the lower half of ∇U."""
        if wanted not in self._compiled:
            outputs = [_magnitude(self.expression) if wanted == "magnitude" else self.expression]
            if wanted == "derivatives":
                second = [u.diff(t) for j, u in enumerate(self.score) for t in self.theta[: j + 1]]
                outputs += self.score + second
            self._compiled[wanted] = _lambdify(self.theta + self.data, outputs)
        return self._compiled[wanted]

    def operations(self) -> int:
        """The size of one observation's score."""
        shared, outputs = sympy.cse(self.score)
        return int(sympy.count_ops([part for _, part in shared] + outputs))

    def summed(
        self, outputs: list[Any], theta: Sequence[Any], data: list[Floats], f: Maths, name: str
    ) -> list[Any]:
        """Each output summed over the data, written with the functions of `f`."""
        shared, reduced = sympy.cse(outputs)
        rows = _RowWriter(dict(zip(self.data, data, strict=True)), f)
        rows.varying = {
            ours: [theirs] * rows.count for ours, theirs in zip(self.theta, theta, strict=True)
        }
        for i, (symbol, part) in enumerate(shared):
            if part.has(*rows.varying):
                rows.varying[symbol] = f.named(f"{name}{i}", rows.write(part))
            else:
                rows.numbers[symbol] = np.array(rows.write(part))
        return [f.dot(np.ones(rows.count), rows.write(output)) for output in reduced]


class _RowWriter:
    """Writes an expression once for each observation. Parts free of parameters become numbers."""

    def __init__(self, numbers: dict[Any, Floats], f: Maths) -> None:
        self.numbers, self.f = numbers, f
        self.count = len(next(iter(numbers.values())))
        self.varying: dict[Any, Sequence[Any]] = {}

    def write(self, node: Any) -> Sequence[Any]:
        if node in self.varying:
            return self.varying[node]
        if not node.has(*self.varying):
            with np.errstate(all="ignore"):
                found = _lambdify(list(self.numbers), [node])(*self.numbers.values())[0]
            return np.broadcast_to(np.real(found), self.count).astype(float).tolist()
        if isinstance(node, sympy.Piecewise):
            pieces = [(self.write(part), self.write(holds)) for part, holds in node.args]
            return [next((v[i] for v, c in pieces if c[i]), np.nan) for i in range(self.count)]
        combine = self._operation(node)
        return [combine(*row) for row in zip(*map(self.write, node.args), strict=True)]

    def _operation(self, node: Any) -> Callable[..., Any]:
        f = self.f
        if node.is_Add:
            return lambda *terms: sum(terms)
        if node.is_Mul:
            return lambda *terms: 0.0 if any(map(_is_zero, terms)) else reduce(mul, terms)
        if node.is_Pow:
            return pow
        if node.func is sympy.polygamma and node.args[0] == 0:
            return lambda _, x: f.log(x) - f.digamma_gap(x)
        if node.func not in FUNCTIONS:
            raise ArgumentError(
                f'The algebraic form cannot express {node.func.__name__}. Use form="kernel".'
            )
        return lambda x: FUNCTIONS[node.func](x, f)


def _magnitude(node: Any) -> Any:
    """The size that the expression would have if nothing in it cancelled."""
    if node.is_Add or node.is_Mul:
        return node.func(*map(_magnitude, node.args))
    if isinstance(node, sympy.Piecewise):
        return sympy.Piecewise(*((_magnitude(part), holds) for part, holds in node.args))
    # A logarithm near 0 still carries the rounding error of its argument.
    return sympy.Abs(node, evaluate=False) + int(node.func is sympy.log)


def _is_zero(term: Any) -> bool:
    return isinstance(term, float) and term == 0


def _lambdify(symbols: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    return sympy.lambdify(symbols, outputs, modules=["scipy", "numpy"], cse=True)


def _with_stable_logarithms(expression: Any) -> Any:
    """Logarithms of products become sums, and log Γ one function, since Γ overflows at 172."""
    gamma = sympy.gamma
    expression = (
        expression.replace(sympy.factorial, lambda n: gamma(n + 1))
        .replace(sympy.binomial, lambda n, k: gamma(n + 1) / gamma(k + 1) / gamma(n - k + 1))
        .replace(sympy.beta, lambda a, b: gamma(a) * gamma(b) / gamma(a + b))
    )
    return sympy.expand_log(expression).replace(
        lambda part: part.func is sympy.log and part.args[0].func is gamma,
        lambda part: sympy.loggamma(part.args[0].args[0]),
    )


def _with_zero_log_zero(expression: Any, theta: Sequence[Any]) -> Any:
    """Make k·log p equal 0 wherever k = 0, also if a parameter's bound makes p = 0."""

    def guarded(product: Any) -> Any:
        count, rest = product.as_independent(*theta, as_Add=False)
        if rest.func is not sympy.log or count.is_nonzero or rest.args[0].is_positive:
            return product
        shift = sympy.Piecewise((BELOW_ZERO, sympy.Eq(count, 0)), (0, True))
        return count * sympy.log(rest.args[0] + shift)

    return expression.replace(lambda part: part.is_Mul, guarded)


class CustomLikelihood(
    Likelihood, StartingAids, RestrictedDomain, UnitScores, AlgebraicForm, Explainable
):
    """ℓ(θ) = Σ_i log f(y_i; θ), with U and I by symbolic differentiation."""

    title = "Custom likelihood"
    unimodal = False

    def __init__(self, density: Density, design: Design) -> None:
        self.density, self.design, self.names = density, design, density.names
        self.nobs, self.data = len(design.y), list(np.ascontiguousarray(design.X.dense().T))
        #: A rough estimate and its standard errors, which size the automatic supports.
        self.scale = self.starts()[0], np.zeros(len(self.names))

    def ranges(self) -> tuple[Floats, Floats]:
        return self.density.low, self.density.high

    def _by_row(self, wanted: Output, theta: Floats) -> list[Floats]:
        with np.errstate(all="ignore"):
            found = self.density.numeric(wanted)(*theta, *self.data)
        terms = [np.broadcast_to(term, self.nobs) for term in found]
        return [
            np.where(term.imag, np.nan, term.real) if np.iscomplexobj(term) else term
            for term in terms
        ]

    def _value(self, theta: Floats) -> float:
        with np.errstate(all="ignore"):
            total = self._by_row("value", theta)[0].sum()
        return float(total) if np.isfinite(total) else -np.inf

    def _evaluate(self, point: Floats) -> Evaluation:
        size = len(point)
        if not self.allows(point):
            return Evaluation.undefined(size)
        sums = np.array([term.sum() for term in self._by_row("derivatives", point)], float)
        if not np.isfinite(sums).all():
            return Evaluation.undefined(size)
        hessian = np.zeros((size, size))
        hessian[np.tril_indices(size)] = sums[1 + size :]
        return Evaluation(float(sums[0]), sums[1 : 1 + size], -hessian - np.tril(hessian, -1).T)

    def rounding_error(self, point: Floats) -> float:
        return LAST_DIGITS * float(np.nansum(self._by_row("magnitude", point)[0]))

    def row_scores(self, point: Floats) -> Floats:
        return np.column_stack(self._by_row("derivatives", point)[1 : 1 + len(point)])

    def value_formula(self, theta: Sequence[Any], f: Maths) -> Any:
        return self.density.summed([self.density.expression], theta, self.data, f, "shared_l")[0]

    def score_formula(self, theta: Sequence[Any], f: Maths) -> Sequence[Any]:
        return self.density.summed(self.density.score, theta, self.data, f, "shared_U")

    def formula_size(self) -> int:
        return self.nobs * self.density.operations()

    def starts(self) -> list[Floats]:
        return self._starts

    @cached_property
    def _starts(self) -> list[Floats]:
        """A grid search in one parameter at a time, with the local maxima that it passes."""
        grids = [self._grid(low, high) for low, high in zip(*self.ranges(), strict=True)]
        [best] = super().starts()
        plain, maxima = best, {}
        for _ in range(3):
            for j, grid in enumerate(grids):
                trials = np.tile(best, (len(grid), 1))
                trials[:, j] = grid
                values = np.array([self._value(trial) for trial in trials])
                if values.max() > self._value(best):
                    best = trials[values.argmax()]
                beside = np.pad(values, 1, constant_values=-np.inf)
                for i in np.flatnonzero((values > beside[:-2]) & (values >= beside[2:])):
                    maxima[tuple(trials[i])] = values[i]
        if not np.isfinite(self._value(best)):
            row = int((~np.isfinite(self._by_row("value", best)[0])).argmax())
            raise DataError(
                f"The log-density is not finite in {self.design.row(row)}, and no values of the"
                " parameters were found that make it so in all rows. Check that row and the ranges."
            )
        ranked = sorted(maxima, key=maxima.__getitem__, reverse=True)[:MOST_STARTS]
        return [best, plain, *(np.array(maximum) for maximum in ranked if maximum != tuple(best))]

    def _grid(self, low: float, high: float) -> Floats:
        """Values of all magnitudes, and values in the data, where a location's maxima lie."""
        levels = np.linspace(0, 1, max(200 // len(self.data), 11))
        seen = np.quantile(self.data, levels, axis=1, method="nearest").ravel()
        with np.errstate(invalid="ignore"):
            spread = [low + MAGNITUDES, high - MAGNITUDES, low + (high - low) * np.arange(41) / 40]
        values = np.concatenate([seen, MAGNITUDES, -MAGNITUDES, [0.0], *spread])
        return np.unique(values[(low < values) & (values < high)])

    def _rough_estimate(self) -> tuple[Floats, Floats]:
        return self.scale

    def proves_maximum(self, point: Floats, step: Floats) -> bool:
        return self.allows(point + 2 * step) and not self._at_end(point + step).any()

    def _at_end(self, theta: Floats) -> Any:
        low, high = self.ranges()
        ends = np.where(theta - low < high - theta, low, high)
        return np.isfinite(ends) & (abs(theta - ends) <= AT_END * np.maximum(abs(ends), LEAST_END))

    def check_interior(self, point: Floats) -> None:
        for j in np.flatnonzero(self._at_end(point)):
            raise SupportError(
                f"The likelihood is largest at the end of the range of {self.names[j]},"
                f" ({self.density.low[j]:g}, {self.density.high[j]:g}), where the score has no"
                " root. Widen the range if the model allows it, or put that value in the density."
            )

    def formulas(self, dispersion: float, shown: Sequence[int]) -> ModelFormulas:
        """The expression is given as text, since its symbols' names are the user's own."""
        density = self.density.written
        value: list[TextBlock] = [
            Prose(
                rf"The data are $n = {self.nobs}$ independent observations with the density $f$."
            ),
            Formulas(r"\ell(\theta) = \sum_i \log f(y_i; \theta)"),
            Prose(r"Here $\log f$ = %s.", density),
        ]
        score: list[TextBlock] = [Formulas(r"U(\theta) = \sum_i \nabla \log f(y_i; \theta)")]
        for name in (self.names[j] for j in shown):
            derivative = str(sum(density.diff(s) for s in density.free_symbols if s.name == name))
            if len(derivative) <= LONGEST_DERIVATIVE:
                score.append(Prose("One observation's score for %s is %s.", name, derivative))
        return ModelFormulas(value, score)
