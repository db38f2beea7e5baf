"""A regression whose observations are not in memory.

It has the names, the formula and the response model of a `Regression`. Whatever reads the
observations themselves gets an error that says so, and never a result from a few of them.
"""

import sys
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from pyome.data.design import Design
from pyome.errors import ArgumentError
from pyome.inference.covariance import CovarianceChoice
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DesignMatrix, Selection

_PUBLIC_CLASSES = ("Fit.", "Results.", "Model.", "FitWithoutData.")


def refuse(reason: str) -> NoReturn:
    """Raise an error that names the member which the user called. `reason` ends its sentence."""
    asked, frame = "This", sys._getframe()
    while (frame := frame.f_back) is not None:  # type: ignore[assignment]
        code, is_ours = frame.f_code, frame.f_globals.get("__name__", "").startswith("pyome.")
        if is_ours and code.co_qualname.startswith(_PUBLIC_CLASSES) and code.co_name[0].isalpha():
            asked = f"This use of `{code.co_name}`"
    raise ArgumentError(f"{asked} needs the fitted rows, {reason}")


@dataclass(frozen=True, eq=False)
class CountedClusters(CovarianceChoice):
    """The choice of cluster-robust errors, without each observation's cluster."""

    count: int = 0
    #: The column that holds the clusters.
    column: Any = None

    @property
    def cluster_count(self) -> int:
        return self.count


class AbsentMatrix(DesignMatrix):
    """A design matrix of which only the shape is known."""

    def __init__(self, shape: tuple[int, int], reason: str) -> None:
        self.shape, self.reason = shape, reason

    def rows(self, chosen: Selection) -> NoReturn:
        refuse(self.reason)

    def dense(self) -> NoReturn:
        refuse(self.reason)


class AbsentRows(Regression):
    """The base of a regression over partitions, and of one that was saved without its data.

    The table of its design holds examples of the columns' values, which serve reference grids.
    """

    #: Why there are no rows, and what to do about it.
    reason: str

    def _describe(self, design: Design, nobs: int) -> None:
        """Take over a design of examples, without its matrix."""
        self.nobs, self.X = nobs, AbsentMatrix((nobs, len(self.names)), self.reason)
        self.design = replace(design, X=AbsentMatrix((nobs, len(design.names)), self.reason))

    @property
    def data(self) -> NoReturn:  # type: ignore[override]
        refuse(self.reason)

    @property
    def kept(self) -> NoReturn:  # type: ignore[override]
        refuse(self.reason)

    def require_rows(self) -> NoReturn:
        refuse(self.reason)

    def least_squares(self, point: object) -> None:
        return None

    def with_response(self, response: object) -> NoReturn:
        refuse(self.reason)
