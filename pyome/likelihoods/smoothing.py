"""The penalized likelihood of a regression with smooth terms.

    ℓ(θ) − ½·Σ_m λ_m·‖D_m·β_m‖²,   whose score is U(θ) − Sθ,   with S = Σ_m λ_m·D_mᵀD_m

Each curve m has its coefficients β_m and its roughness ‖D_m·β_m‖². The regression stays the plain
likelihood, and holds the λ_m as its `smoothing`, so that every refit keeps them.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyome._document import Formulas, Prose, TextBlock
from pyome._numerics import Floats, Indices
from pyome.data.design import Design
from pyome.errors import ArgumentError, DataError
from pyome.likelihoods.base import Equations, Evaluation, Likelihood
from pyome.likelihoods.capabilities import (
    Explainable,
    RestrictedDomain,
    SeparationTest,
    StartingAids,
    UnitScores,
)
from pyome.likelihoods.domain import DomainConstraints
from pyome.matrix.base import DenseMatrix, DesignMatrix
from pyome.matrix.basis import IDENTITY, Basis
from pyome.matrix.rank import Columns, examine_columns
from pyome.matrix.sparse import from_sparse, side_by_side
from pyome.matrix.views import reparametrized

#: What the penalty leaves as it is in the plain likelihood.
_UNCHANGED = (
    *("title", "names", "nobs", "basis", "has_dispersion", "edge_meaning", "repeats"),
    *("ranges", "feasible_ranges", "allows", "starts", "dispersion", "regularized", "curvature"),
    *("domain_labels", "limits_broken", "open_limits", "check_interior", "why_stuck"),
    *("flat_parameters", "levels_to_search", "row_scores", "score_matrix"),
    # Only a straight line can diverge, and along that the penalty has no slope.
    *("proves_maximum", "separation"),
)


class Smooth(NamedTuple):
    """One curve, which has one smoothing parameter. s(x, by=g) has a curve for each level."""

    #: Such as "s(age)" or "s(age):sex[f]".
    label: str
    #: Where its coefficients are among some names.
    positions: Indices
    knots: Floats


def find_smooths(design: Design, names: Sequence[str]) -> list[Smooth]:
    """The design's curves, among the names of its columns or of its parameters."""
    formula, found = getattr(design.encoder, "formula", None), []
    for variable in formula.variables.values() if formula else ():
        if not variable.is_smooth:
            continue
        *_, state = design.encoder.states[variable.name].values()  # type: ignore[attr-defined]
        pattern = re.compile(rf"((?:.*:)?{re.escape(variable.name)})\[\d+\]((?::.*)?)", re.DOTALL)
        curves: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            if match := pattern.fullmatch(name):
                curves.setdefault(match[1] + match[2], []).append(j)
        knots = np.array(state["knots"])
        found += [Smooth(label, np.array(own), knots) for label, own in curves.items()]
    return sorted(found, key=lambda smooth: smooth.positions[0])


def smooths_of(likelihood: Likelihood) -> list[Smooth]:
    """The curves of a model, with their positions in θ."""
    return find_smooths(likelihood.design, likelihood.names)


def refuse_smooths(likelihood: Likelihood, what: str, instead: str = "") -> None:
    """Raise an ArgumentError if the model has a smooth term, which `what` does not allow for."""
    if smooths := smooths_of(likelihood):
        raise ArgumentError(
            f"{what} is not offered for a model with the smooth term {smooths[0].label}. {instead}"
            f"{' Or use' if instead else 'Use'} a spline with no penalty, such as bs(x, df=5)."
        )


def penalty_roots(likelihood: Likelihood) -> list[Floats]:
    """Each curve's D_m, with a column for each working coordinate."""
    from pyome.data.formula.smooth import roughness_root  # imports formulaic

    identity = np.eye(len(likelihood.names))
    roots = (roughness_root(s.knots) @ identity[s.positions] for s in smooths_of(likelihood))
    return list(map(likelihood.basis.gradients_to_working, roots))


def penalized(found: Evaluation, root: Floats, point: Floats) -> Evaluation:
    """An evaluation of ℓ with the penalty added, where rootᵀ·root is S."""
    rough = root @ point
    value, score = found.value - rough @ rough / 2, found.score - rough @ root
    return Evaluation(value, score, found.information + root.T @ root)


class PenalizedScore(
    Equations, StartingAids, RestrictedDomain, SeparationTest, UnitScores, Explainable
):
    """U(θ) − Sθ, for a regression whose smoothing parameters are set."""

    score_symbol, objective_name = "U^*", r"$\ell - \frac{1}{2} \theta^\top S \theta$"

    def __init__(self, plain: Any) -> None:
        self.plain, pairs = plain, zip(plain.smoothing, penalty_roots(plain), strict=True)
        #: The matrix R with RᵀR = S, in working coordinates.
        self.root = np.vstack([np.sqrt(strength) * root for strength, root in pairs])
        vars(self).update({name: getattr(plain, name) for name in _UNCHANGED})

    def _evaluate(self, point: Floats) -> Evaluation:
        return penalized(self.plain.evaluate(point), self.root, point)

    def expected_information(self, point: Floats) -> Floats:
        return np.asarray(self.plain.expected_information(point) + self.root.T @ self.root)

    @property
    def domain_constraints(self) -> DomainConstraints | None:
        return self.plain.domain_constraints  # type: ignore[no-any-return]

    def continuation(self) -> list[Equations]:
        return list(map(PenalizedScore, self.plain.continuation()))

    def adjustment_text(self) -> list[TextBlock]:
        pairs = zip(smooths_of(self.plain), self.plain.smoothing, strict=True)
        return [
            Prose(
                r"Each smooth curve $m$ is a sum of B-splines, and $D_m \theta$ lists how sharply"
                r" it bends at each knot. A penalty on bending is taken from $\ell$, so the solver"
                rf" is given $U^*$, the gradient of {self.objective_name}. The smoothing parameters"
                r" $\lambda_m$ were chosen from the data before this solve: %s.",
                "; ".join(f"{strength:.4g} for {smooth.label}" for smooth, strength in pairs),
            ),
            Formulas(
                r"U^*(\theta) = U(\theta) - S \theta, \quad S = \sum_m \lambda_m D_m^\top D_m"
            ),
        ]


# The rank of a design with smooths. A curve may have more coefficients than the data determine,
# since the penalty determines all but its straight line.


def with_straight_lines(design: Design, X: DesignMatrix) -> tuple[DesignMatrix, Sequence[str]]:
    """Some rows of the design, with one straight line in place of each curve, and the names."""
    if not (smooths := find_smooths(design, design.names)):
        return X, design.names
    from pyome.data.formula.smooth import line_coefficients  # imports formulaic

    change, names = np.eye(len(design.names)), list(design.names)
    for label, positions, knots in smooths:
        if len(line := line_coefficients(knots)) != len(positions):
            raise DataError(
                f"The data cannot estimate {label}, since an interaction has an empty cell. Merge"
                " levels, or drop the interaction."
            )
        change[:, positions] = 0.0
        change[positions, positions[0]], names[positions[0]] = line, label
    kept = np.flatnonzero(change.any(axis=0))
    change, kept_names = change[:, kept], [names[j] for j in kept]
    if X.is_dense:
        return reparametrized(X, change), kept_names
    return from_sparse(X.sparse() @ sparse.csr_array(change)), kept_names


def examine_design(design: Design, X: DesignMatrix, weights: Floats | None) -> Columns:
    """`examine_columns` for some rows of a design. B-splines are their own working columns."""
    lines, names = with_straight_lines(design, X)
    found = examine_columns(lines, weights, names)
    if not (smooths := find_smooths(design, design.names)):
        return found
    is_spline = np.isin(np.arange(X.shape[1]), np.concatenate([s.positions for s in smooths]))
    others, each = np.flatnonzero(~is_spline), np.ones(len(X)) if weights is None else weights
    mean, spread = X.rmatvec(each) / each.sum(), np.ones(len(is_spline))
    if not others.size:
        return Columns(X, IDENTITY, mean, spread, None)
    found = examine_columns(X.columns(others), weights, [design.names[j] for j in others])
    spread[others], identity = found.spread, np.eye(len(is_spline))
    constant = None if found.constant is None else found.constant @ identity[others]
    if found.basis.matrix is None:
        return Columns(X, IDENTITY, mean, spread, constant)
    identity[np.ix_(others, others)] = found.basis.matrix
    working = side_by_side(found.working, X.columns(is_spline).dense(), is_spline)
    working = DenseMatrix(working.dense()) if X.is_dense else working
    return Columns(working, Basis(identity, np.linalg.inv(identity)), mean, spread, constant)
