"""What the ordinal and the multinomial model share: a response that is one of K levels."""

from abc import abstractmethod
from functools import partial

import numpy as np

from pyome._arrays import Floats, Indices, Mask
from pyome.data.columns import listing
from pyome.data.design import Design
from pyome.data.levelled import levels_of
from pyome.data.limits import check_size
from pyome.data.matrix import DesignMatrix
from pyome.errors import ArgumentError, DataError
from pyome.families.input_differences import InputDifferences
from pyome.families.response import Inputs, Observations, ResponseModel, SeparationRows, are_counts


class Categories(ResponseModel):
    """ℓ = log P(y), where y is a level's position from 0.

    Weights that are all whole count rows. Any others are sampling weights, of one row each.
    """

    centres_supports = False
    has_joint_leverage = True

    def __init__(self, design: Design) -> None:
        self.mean_names = levels_of(design).labels

    @abstractmethod
    def log_probabilities(self, inputs: Inputs) -> Floats:
        """A row for each level, and a column for each row of the data."""

    @abstractmethod
    def rising_differences(self, y: Indices) -> tuple[Indices, Indices, Indices]:
        """(row, plus, minus) for each difference of two inputs that a row's ℓ rises with."""

    def repeats(self, design: Design) -> Floats | None:
        weights = design.weights
        return weights if weights is not None and are_counts(weights) else None

    def read(self, design: Design) -> tuple[Floats, Floats | None]:
        columns = len(design.names) - (self.intercept_shift is not None)
        size = len(self.predictors) * columns + len(self.own_names)
        check_size(size, size, f" The response has {len(self.mean_names):,} levels: merge some.")
        totals = self._totals(Observations(design.y, design.weights, None))
        if not totals.all():
            raise DataError(
                f"No row of {design.response!r} has the level {self.mean_names[totals.argmin()]!r},"
                " which this model has parameters for. Build a new model."
            )
        return design.y, design.weights if self.repeats(design) is None else None

    def _totals(self, data: Observations) -> Floats:
        positions = np.maximum(data.y, 0).astype(np.intp)
        return 1.0 * np.bincount(positions, data.weights, len(self.mean_names))

    def shares(self, data: Observations) -> Floats:
        """Each level's share of the rows. One that a subsample lacks counts as the rarest."""
        totals = self._totals(data)
        totals = np.maximum(totals, totals[totals > 0].min())
        return totals / totals.sum()

    def separation_rows(
        self, design: Design, X: DesignMatrix, data: Observations
    ) -> SeparationRows | None:
        source, plus, minus = self.rising_differences(data.y.astype(np.intp))
        rows = InputDifferences(X, len(self.predictors), len(self.own_names), source, plus, minus)
        return SeparationRows(rows, np.ones(len(rows)), partial(_cause, design.response, source))

    def mean(self, inputs: Inputs) -> Floats:
        with np.errstate(all="ignore"):
            return np.exp(self.log_probabilities(inputs)).T

    def draw(
        self, data: Observations, inputs: Inputs, dispersion: float, random: np.random.Generator
    ) -> Floats:
        if data.weights is not None and (data.weights != 1).any():
            raise ArgumentError("To draw data, the weights must be whole numbers that count rows.")
        at_most = self.mean(inputs).cumsum(axis=1)[:, :-1]
        return 1.0 * (random.random((len(at_most), 1)) >= at_most).sum(axis=1)

    def notes(self, design: Design) -> list[str]:
        found = []
        if unused := listing(list(levels_of(design).unused)):
            found.append(f"Levels of {design.response} left out, as no row has them: {unused}.")
        return found


def _cause(response: str, source: Indices, separated: Mask) -> str:
    if separated.all():
        return f"the predictors give {response} exactly in every row"
    count, total = len(np.unique(source[separated])), source.max() + 1
    return f"the predictors rule out a level of {response} in {count} of {total} rows"
