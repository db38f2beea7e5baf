"""The objects of a fit that was saved without its data. `saving/without_data.py` makes them.

Each is the usual class, with the results that it would compute from the rows already in place.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pyome._document import Report
from pyome._numerics import Floats, Indices
from pyome.data.design import Design
from pyome.data.table import Table, is_partitioned
from pyome.errors import ArgumentError, DataWarning, warn
from pyome.fit import Fit
from pyome.fitting.estimate import Estimate
from pyome.inference.covariance import Covariance, CovarianceChoice
from pyome.inference.intervals.constrained import FreeFit
from pyome.likelihoods.cox.likelihood import PartialLikelihood
from pyome.likelihoods.gme import BoundedErrors
from pyome.likelihoods.layout import Layout
from pyome.likelihoods.mixed.base import MixedRegression, Posterior
from pyome.partitions.absent import AbsentRows, refuse

REASON = (
    "and this fit was saved without them. It can predict and score new rows, print its tables, and"
    " give Wald tests. For anything else, fit the model again, or save it with its data."
)


class _NotSaved(ArgumentError, AttributeError):
    """For an attribute that only the rows could give."""


class _Refusing:
    """Any attribute that is missing was left out with the rows."""

    def __getattr__(self, name: str) -> Any:
        try:
            refuse(REASON)
        except ArgumentError as error:
            raise _NotSaved(str(error)) from None


#: It stands for the refits, and for a Cox model's events and strata.
NOT_SAVED: Any = _Refusing()


class _Reached:
    """The domain constraints that a fit reached, such as α ≥ 0. Each stands for itself alone."""

    def copies(self, position: int) -> Indices:
        return np.array([position])


class SavedRegression(AbsentRows, _Refusing):
    """A regression with no rows. `facts` is the model's record."""

    reason = REASON

    def __init__(self, design: Design, layout: Layout, facts: dict[str, Any]) -> None:
        self.layout, self.response, self.names = layout, layout.response, layout.names
        self.facts, self.falling_link = facts, layout.response.falling_link
        plain = ("title", "has_dispersion", "has_objective", "spread_parameters", "edge_meaning")
        vars(self).update({name: facts[name] for name in (*plain, "smoothing")})
        self._describe(design, facts["nobs"])

    def _evaluate(self, point: Floats) -> NoReturn:
        refuse(REASON)

    def rebuilt(self, change: object, response: object) -> NoReturn:
        refuse(REASON)

    def notes(self) -> list[str]:
        return list(self.facts["notes"])

    def counts(self) -> dict[str, int]:
        return dict(self.facts["counts"])

    def sample_size(self) -> float:
        return float(self.facts["sample_size"])

    def ranges(self) -> tuple[Floats, Floats]:
        return tuple(self.facts["ranges"])

    def feasible_ranges(self) -> tuple[Floats, Floats]:
        return tuple(self.facts["feasible_ranges"])

    def slope_units(self) -> None:  # type: ignore[override]
        """None, since the note on near separation, which needs them, was saved."""

    @property
    def domain_constraints(self) -> Any:
        return _Reached() if self.facts["edge_labels"] else None

    def domain_labels(self, chosen: Indices) -> list[str]:
        return [self.facts["edge_labels"][k] for k in chosen.tolist()]


class SavedCox(SavedRegression, PartialLikelihood):  # type: ignore[misc]
    """It has no survival curves, since the baseline's steps are the times of the events."""


class SavedGME(SavedRegression, BoundedErrors):  # type: ignore[misc]
    """It has no probabilities of the errors, of which each row has its own."""

    errors = NOT_SAVED


CLASSES: dict[str, type[SavedRegression]] = {"Cox": SavedCox, "GME": SavedGME}


class _Cholesky(NamedTuple):
    """Where the entries of the random effects' factor L are, which come last in θ."""

    names: tuple[str, ...]
    rows: Indices
    columns: Indices
    root: Floats

    def in_user_units(self, theta: Floats) -> Floats:
        L = np.zeros(self.root.shape)
        L[self.rows, self.columns] = theta[-len(self.names) :]
        return L


class SavedMixed(SavedRegression, MixedRegression):  # type: ignore[misc]
    """It knows none of its groups, since a group may well be one customer."""

    def __init__(
        self, design: Design, layout: Layout, facts: dict[str, Any], groups: dict[str, Any]
    ) -> None:
        from pyome.data.groups import Grouping  # imports formulaic

        layout.extend(groups["variance_names"])
        super().__init__(design, layout, facts)
        plain = ("variance_names", "residual_names", "restricted")
        vars(self).update({name: groups[name] for name in plain})
        size, self._residual_variance = len(groups["names"]), groups["residual_variance"]
        names = self.variance_names[len(self.residual_names) :]
        self.factor = _Cholesky(names, groups["rows"], groups["columns"], np.eye(size))  # type: ignore[assignment]
        self.groups, no_rows = pd.Index([], name=groups["column"]), np.zeros((0, size))
        self.grouping = Grouping(
            groups["column"],
            self.design_codes(),
            self.groups,
            groups["names"],
            no_rows,
            groups["encoder"],
        )

    def residual_variance(self, point: Floats) -> float | None:
        return self._residual_variance  # type: ignore[no-any-return]

    def posterior(self, point: Floats, tolerance: float = 0.0) -> Posterior:
        """No modes, and the precision of a group that has no data."""
        return Posterior(self.grouping.Z, self.factor.root[None])

    def design_codes(self) -> Indices:
        return np.zeros(0, np.intp)


# Only a likelihood with rows needs the members that each kind of mixed model must state.
SavedMixed.__abstractmethods__ = frozenset()


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedEstimate(Estimate):
    """An estimate in the user's coordinates, with the whitening matrix of its information."""

    whitener: Floats

    @property
    def whitened(self) -> tuple[Floats, bool]:  # type: ignore[override]
        return self.whitener, True


class SavedCovariance(Covariance, _Refusing):
    """`parts` holds its factors and its degrees of freedom."""

    def __init__(self, estimate: Estimate, choice: CovarianceChoice, parts: dict[str, Any]) -> None:
        self.estimate, self.choice, self.likelihood = estimate, choice, estimate.spec.likelihood
        self._notes = parts.pop("notes")
        vars(self).update(parts)

    def notes(self) -> list[str]:
        return list(self._notes)


class SavedFreeFit(FreeFit):
    """It has the profiles' limits that were known when it was saved, and can find no others."""

    def __init__(
        self, constrained: Any, solved: Covariance, unpenalized: Covariance, parts: dict[str, Any]
    ) -> None:
        self.constrained, self.solved, self.covariance = constrained, solved, unpenalized
        self.diverges, self.whitener = unpenalized is not solved, constrained.whitener
        self.factors, self.bias = parts["factors"], parts["bias"]
        self.profiled, self._likelihood_factors = (
            dict(parts["profiled"]),
            parts["likelihood_factors"],
        )

    def likelihood_factor(self, at: Estimate) -> Floats:
        if not self._likelihood_factors:
            refuse(REASON)
        return self._likelihood_factors[bool(at.penalty)]  # type: ignore[no-any-return]

    @property
    def profiles(self) -> NoReturn:  # type: ignore[override]
        raise ArgumentError("This fit was saved without its data.")


class FitWithoutData(Fit):
    """A `Fit` that was saved with ``data=False``, or that was fitted to partitions and saved."""

    #: What it was made from, and is saved as.
    _record: dict[str, Any]

    @property
    def _profile(self) -> NoReturn:  # type: ignore[override]
        refuse(REASON)

    @property
    def group_effects(self) -> NoReturn:
        """Not saved, since a group may well be one customer."""
        refuse(REASON)

    def summary(self, alpha: float = 0.05, interval: str | None = None) -> Report:
        """As `Fit.summary`. That of GME rests on every residual, so it was saved as it is."""
        if self._record["summary"] is None:
            return super().summary(alpha, interval)
        self.conf_int(alpha, interval)  # It checks the arguments.
        return self._record["summary"]  # type: ignore[no-any-return]

    def predict(self, new_data: Any = None, *others: Any, **options: Any) -> Any:  # type: ignore[override]
        """As `Fit.predict`. A mixed model takes every row to be of a new group."""
        if new_data is None:
            refuse(REASON)
        found = super().predict(new_data, *others, **options)
        model: Any = self._likelihood
        is_own = isinstance(model, SavedMixed) and options.get("groups", "own") == "own"
        if is_own and not is_partitioned(new_data) and model.grouping.column in Table(new_data):
            warn(
                "This fit was saved without its data, and so without its groups' effects. These"
                ' means are averaged over the groups, as with groups="average".',
                DataWarning,
            )
        return found


def without_rows(report: Report) -> Report:
    """A summary whose notes give no row's label."""
    notes = [re.sub(r", the first in .*?(?=\. Such rows)", "", note) for note in report.notes]
    return replace(report, notes=notes)
