"""What a response model offers: how one observation's log-likelihood depends on its inputs.

An observation's `inputs` are its linear predictors η_1 … η_K, and then the ancillary parameters,
such as the cuts of an ordinal model. A response model knows nothing of θ or of the solver.

A new one derives from `ResponseModel`, and states a `title` and seven methods: `read`, `row_value`,
`row_score`, `row_terms`, `null_inputs`, `mean` and `formulas`. The others have defaults. A GLM's
family derives from `Family` in `glm.py` instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyome._document import ModelFormulas
from pyome._numerics import SUM_ROUNDING, Floats, Mask
from pyome.data.design import Design
from pyome.errors import ArgumentError, DataError
from pyome.families.backend import NUMPY, Maths
from pyome.families.links import LINKS, Link
from pyome.matrix.base import DesignMatrix

#: An array for each linear predictor, and then a number for each ancillary parameter.
Inputs = Sequence[Any]
#: A symmetric matrix for each observation: entry [a][b], for b ≤ a, is an array, or None for 0.
Triangle = Sequence[Sequence[Floats | None]]
#: A count that was printed and read back may be this far from whole. R allows the same.
PRINTED = 1e-7


class Observations(NamedTuple):
    """The observations whose weight is not 0."""

    y: Floats
    weights: Floats | None
    offset: Floats | None

    def take(self, rows: Any) -> "Observations":
        """Some of them."""
        return Observations(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]


class RowTerms(NamedTuple):
    """Each observation's ℓ, its derivative in each input, and minus its second derivatives."""

    value: Floats | float = 0.0
    score: Sequence[Floats] = ()
    curvature: Triangle = ()


class SeparationRows(NamedTuple):
    """ℓ rises without end along d if signs·(matrix·d) ≥ 0 in every row, and > 0 in some.

    A row of sign 0 needs matrix·d = 0. `cause` words the finding, from the rows that are separated.
    """

    matrix: DesignMatrix
    signs: Floats
    cause: Callable[[Mask], str]


class Predictions(ABC):
    """How a response model turns its inputs into what `predict` and `effects` report."""

    title: str
    #: Where the mean is a table of probabilities, the level that each column is for.
    mean_names: tuple[str, ...] = ()
    #: Where the linear predictors are a table too, the level that each is for.
    link_names: tuple[str, ...] = ()
    #: Whether only ratios of means have a meaning, as for Cox's hazards.
    mean_is_relative = False
    #: The link's name, if the mean falls as the linear predictor rises.
    falling_link: str | None = None

    @abstractmethod
    def mean(self, inputs: Inputs) -> Floats:
        """What `predict` gives for each observation."""

    def mean_link(self) -> Link:
        """The scale on which an average of means gets its interval."""
        return LINKS["logit" if self.mean_names else "log"]

    def mean_interval(self, low: Floats, high: Floats, own: Floats) -> Floats:
        """The lower and upper mean, as two columns, for an interval of the one predictor."""
        return np.sort(np.column_stack([self.mean([end, *own]) for end in (low, high)]), axis=1)

    def log_odds(self, inputs: Inputs) -> Iterator[tuple[Floats, Sequence[Floats | None]]]:
        """For each of `mean_names`, its log odds and their derivative in each input, or None."""
        return iter(())

    def check_predictors(self, inputs: Inputs, labels: pd.Index) -> None:
        """Raise a DataError if an observation that is to be predicted has no mean."""
        return None

    def ratio_name(self) -> str:
        """What exp of a coefficient is called."""
        raise ArgumentError(f"In this model, exp of a coefficient is no ratio: {self.title}.")


class StartingValues(ABC):
    """What a response model knows of the size of its inputs, for starts and automatic supports."""

    #: Whether automatic supports are centred on the model with no predictors, or else on 0.
    centres_supports = True
    #: How large effects tend to be in `predictor_unit`, relative to their size in log odds.
    effect_size = 1.0

    @abstractmethod
    def null_inputs(self, data: Observations) -> Floats:
        """About the inputs of the model with no predictors, less any offset."""

    def predictor_unit(self, data: Observations, has_constant: bool) -> float:
        """A typical change in η, which sizes the automatic supports."""
        return 1.0

    def ancillary_supports(self, null: Floats, reach: float) -> tuple[Floats, Floats]:
        """The ancillary parameters' supports. `reach` is half the width of an intercept's."""
        return null - reach, null + reach

    def working_response(self, data: Observations) -> tuple[Floats, Floats] | None:
        """A guess at each η with its weight, if least squares on it gives a good start."""
        return None


class Response(Predictions, StartingValues):
    """What every regression needs of its response, also where observations are not independent."""

    #: What stands before a column's name in each linear predictor's coefficients.
    predictors: tuple[str, ...] = ("",)
    #: The parameters that are not coefficients. They come last in θ.
    ancillary_names: tuple[str, ...] = ()
    #: For a model with no intercept: the change in the ancillary parameters that equals adding 1
    #: to η. The design's first column, the constant, then has no coefficient.
    intercept_shift: Floats | None = None
    has_dispersion = False
    #: Whether HC3 must allow for an observation's leverage on each input, and not on one alone.
    has_joint_leverage = False
    #: The methods that adjust the score, such as "firth", which this model takes.
    adjustments: tuple[str, ...] = ()
    #: Which version of such a method is this model's. See `likelihoods/methods.py`.
    adjusted_as = "glm"

    @abstractmethod
    def read(self, design: Design) -> tuple[Floats, Floats | None]:
        """The checked response, and the weights that go with it."""

    def repeats(self, design: Design) -> Floats | None:
        """The frequency weights, if any. The weights of `read` leave them out."""
        return design.freq_weights

    def llf(self, design: Design, value: float, own: Floats) -> float:
        """The log-likelihood with all its constants, from Σ weight·ℓ."""
        return value

    def deviance(self, design: Design, value: float, own: Floats) -> float:
        """Twice the log-likelihood lost against the saturated model, where there is one."""
        return np.nan

    def with_fixed_variance(self, own: Floats) -> Any:
        """The model whose deviances can be compared with that of a fit with these parameters."""
        return self

    def dispersion(self, design: Design, deviance: float) -> float:
        """The φ for which d llf/d deviance = −1/(2φ)."""
        return 1.0

    def separation_rows(
        self, design: Design, X: DesignMatrix, data: Observations
    ) -> SeparationRows | None:
        """The inequalities of the separation test. None if ℓ cannot rise without end."""
        return None

    def extreme(self, y: Floats) -> Mask:
        """Which responses are at an end of their range, where a fit can be exact."""
        return np.zeros(len(y), bool)

    def notes(self, design: Design) -> list[str]:
        """What a reader of the summary must know about this model."""
        return []

    @abstractmethod
    def formulas(self, design: Design, data: Observations, dispersion: float) -> ModelFormulas:
        """The log-likelihood and the score, for `explain`."""


class ResponseModel(Response):
    """The distribution of one observation. ℓ is that at a dispersion of 1, up to a constant."""

    @abstractmethod
    def row_value(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Any:
        """ℓ, written with the functions of `f`."""

    @abstractmethod
    def row_score(self, y: Any, inputs: Inputs, f: Maths = NUMPY) -> Sequence[Any]:
        """∂ℓ/∂input for each input, written with the functions of `f`."""

    @abstractmethod
    def row_terms(self, y: Floats, inputs: Inputs) -> RowTerms:
        """ℓ with its first and second derivatives, for arrays of observations."""

    def row_expected(self, y: Floats, inputs: Inputs) -> Triangle | None:
        """The expected information, or None if standard errors are to use the observed one."""
        return None

    def row_third(self, y: Floats, inputs: Inputs, moves: Inputs) -> Triangle | None:
        """How ℓ's second derivatives change along `moves`. None leaves it to differences."""
        return None

    def formula_terms(self) -> int:
        """The size of one observation's algebraic formula, counted in coefficients."""
        return 10 * (len(self.predictors) + len(self.ancillary_names))

    def step_proves_overlap(self, y: Floats, inputs: Inputs, moves: Inputs) -> bool:
        """Whether a Newton step that changes the inputs by `moves` rules out separation."""
        return True

    def residuals(self, y: Floats, inputs: Inputs, kind: str) -> Floats:
        """The "deviance", "pearson", "response" or "working" residuals, at a weight of 1."""
        raise ArgumentError(f"This model has no residuals: {self.title}.")

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        """A simulated response for each observation, in the form of `data.y`."""
        raise ArgumentError(
            f"This model does not state a whole distribution to draw data from: {self.title}."
        )


def refuse_rows(design: Design, bad: Mask, requirement: str) -> None:
    """Raise a DataError that names the first response that breaks the requirement, if any."""
    if bad.any():
        first = int(bad.argmax())
        raise DataError(
            f"{design.response} is {design.y[first]:.12g} in {design.row(first)},"
            f" but {requirement}. Rows like this: {int(bad.sum())}."
        )


def are_counts(weights: Floats) -> bool:
    """Whether all weights are whole numbers. A tiny weight is not one, though it rounds to 0."""
    return not (fractional(weights) | ((weights > 0) & (weights < 0.5))).any()


def fractional(counts: Floats) -> Mask:
    """Which counts are further from a whole number than printing and rounding explain."""
    return abs(counts - np.rint(counts)) > PRINTED + SUM_ROUNDING * abs(counts)
