"""Constraints on fitted means, such as fitted(dose=high) <= 0.3.

Under a monotone link, μ ≤ b is linear in θ: η ≤ link(b), or the reverse if the link falls. It is
multiplied by |μ′| at the bound, so that its multiplier is per unit of b. One mean against another
compares their linear predictors.

A column that is not named takes all its levels or its whole observed range. Columns that share a
term form a component, and η is a sum over the components. Each has a finite set of settings whose
convex hull holds all its values (`shapes/effects.py`), so the constraint holds everywhere if it
does at each combination of these. Where there are too many combinations to write out, it becomes

    η at a reference row + Σ over the components of the least change that each can make ≥ 0,

and a solve adds the combinations that it needs as cutting planes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from pyome._numerics import Floats
from pyome.constraints.linear import L1Constraint, LinearConstraints
from pyome.constraints.shapes.effects import (
    CANCELLED,
    Axis,
    Setting,
    Subjects,
    connected,
    free_axes,
    grid_rows,
    terms_of,
)
from pyome.data.design import Design
from pyome.data.reference_grid import ignoring_others, offset_change, offset_columns, predictors
from pyome.errors import ConstraintError, ConstraintWarning, warn
from pyome.families.base import ResponseModel
from pyome.families.links import LINKS

#: Up to this many combinations of several components are written out.
MOST_COMBINATIONS = 1000


class Fitted(NamedTuple):
    """fitted(...), as the values that it names."""

    settings: tuple[Setting, ...]

    @property
    def named(self) -> dict[str, Setting]:
        return {setting.column.name: setting for setting in self.settings}


class Component(NamedTuple):
    """Columns that share terms, their settings in words, and what each setting adds to g."""

    columns: list[str]
    labels: list[str]
    changes: Floats


def mean_constraints(
    means: Mapping[Fitted, float], constant: float, equality: bool, label: str, subjects: Subjects
) -> LinearConstraints:
    """The constraints for Σ weight·mean + constant ≥ 0, or = 0."""
    design, layout = subjects.design, subjects.layout
    if design is None or layout is None:
        raise ConstraintError("fitted() needs a regression. Name this model's parameters instead.")
    if not means:
        raise ConstraintError("The fitted means cancel, so this constrains nothing.")
    weights, shift, described = _on_link_scale(means, constant, label, layout.response)
    base, components, notes = _linear_predictors(weights, label, design, subjects)
    offset, unnamed = _least_offset(weights, design)
    free = [*(name for each in components for name in each.columns), *unnamed]
    if equality and free:
        raise ConstraintError(
            "An equality must name every predictor that the mean depends on. Give a value to"
            f" {', '.join(free)}, or write an inequality, which holds for all their values."
        )
    if free:
        notes.insert(0, f"holds at all the levels or the observed range of {', '.join(free)}.")
    if unnamed:
        warn(
            f"{label} holds at every observed value of {', '.join(unnamed)}, which the mean"
            f" includes. For a rate, name its value inside fitted(), as in {unnamed[0]}="
            f"{0 if unnamed[0] in ('offset', design.offset_column) else 1}.",
            ConstraintWarning,
        )
    linear = np.append(subjects.in_theta(base[None], 0), shift + offset)
    changes = [np.pad(subjects.in_theta(each.changes, 0), ((0, 0), (0, 1))) for each in components]
    if len(changes) > 1 and prod(map(len, changes)) > MOST_COMBINATIONS:
        centres = [each.mean(axis=0) for each in changes]
        terms = np.vstack([centre - each for centre, each in zip(centres, changes, strict=True)])
        groups = np.repeat(np.arange(len(changes)), [len(each) for each in changes])
        found = L1Constraint(label, linear + sum(centres), terms, groups).as_linear()
    else:
        table = np.array([sum(chosen, linear) for chosen in product(*changes)])
        cases = enumerate(product(*(each.labels for each in components)), 1)
        labels = [f"{label} [case {k}: {', '.join(at)}]" if at else label for k, at in cases]
        if not table[:, :-1].any():
            raise ConstraintError("No parameter affects this, so it cannot be constrained.")
        needed = np.flatnonzero(table[:, :-1].any(axis=1) | (table[:, -1] < 0))
        found = LinearConstraints.from_table(table, labels, equality).take(needed)
    notes = [f"{label} {' '.join(notes)}"] * bool(notes)
    return replace(found, notes=(*notes, *described.notes), mean_bounds=described.mean_bounds)


def _on_link_scale(
    means: Mapping[Fitted, float], constant: float, label: str, response: ResponseModel
) -> tuple[dict[Fitted, float], float, LinearConstraints]:
    """The same as Σ weight·η + constant, and an empty set that holds what the reports need."""
    described, weights = LinearConstraints.none(0), list(means.values())
    if response.predictors[0]:
        raise ConstraintError(
            "A multinomial model's probabilities are not monotone in any one linear predictor, so"
            " fitted() would not be linear. Constrain the log odds of a category instead, as in"
            f" increasing(x, category={response.mean_names[-1]})."
        )
    name = next(name for name, link in LINKS.items() if link is response.mean_link())
    if len(weights) == 1:
        if response.mean_names or response.mean_is_relative:
            raise ConstraintError(
                "This model has no single fitted mean to bound: it gives"
                f" {'a probability for each level' if response.mean_names else 'relative hazards'}."
                " Compare two settings instead, as in fitted(x=1) >= fitted(x=0)."
            )
        bound = -constant / weights[0] + 0.0
        eta, slope = _at_bound(bound, name, response)
        if name != "identity":
            described = replace(described, mean_bounds=((label, name, weights[0], bound),))
        return dict.fromkeys(means, weights[0] * slope), -weights[0] * slope * eta, described
    if name == "identity":
        return dict(means), constant, described
    is_pair = len(weights) == 2 and not constant and weights[0] * weights[1] < 0
    if not is_pair or (weights[0] != -weights[1] and name != "log"):
        raise ConstraintError(
            "Under this model's link, that is not linear in the parameters. Compare fitted() with"
            " a number or with one other fitted(). The log link also allows a ratio, as in"
            " fitted(x=1) <= 1.1*fitted(x=0), and the identity link any linear combination."
        )
    direction = -1.0 if response.falling_link else 1.0
    note = (
        f"{label} compares the linear predictors, and its slack and multiplier are on that scale."
    )
    signs = {key: direction * float(np.sign(weight)) for key, weight in means.items()}
    return signs, float(np.log(-max(weights) / min(weights))), replace(described, notes=(note,))


def _at_bound(bound: float, name: str, response: ResponseModel) -> tuple[float, float]:
    """η and μ′ where the mean is at the bound."""
    link, (low, high) = LINKS[name], getattr(response, "mean_range", (-np.inf, np.inf))
    low = low if name == "identity" else max(low, 0.0)
    with np.errstate(all="ignore"):
        eta = link.eta(np.float64(bound))
        slope = link.slope(eta)
    if not (low <= bound <= high and np.isfinite([eta, slope]).all() and slope):
        allowed = f"between {low:g} and {high:g}" if high < np.inf else f"above {low:g}"
        raise ConstraintError(
            f"Under the {name} link, this model's mean lies {allowed}, so it cannot reach"
            f" {bound:g}. Such a bound either always holds or never does."
        )
    return float(eta), float(slope)


def _linear_predictors(
    weights: Mapping[Fitted, float], label: str, design: Design, subjects: Subjects
) -> tuple[Floats, list[Component], list[str]]:
    """Σ weight·x at a reference row, the components that change it, and notes for the summary."""
    known, terms = predictors(design), terms_of(design)
    named = [{n: each for n, each in key.named.items() if n in known} for key in weights]
    if not sum(weights.values()):
        # Terms that are the same in all the means cancel, whatever their form.
        differing = {n for each in named for n in each if any(o.get(n) != each[n] for o in named)}
        terms = [term for term in terms if differing & term.columns]
    variables = {name for term in terms for name in term.variables}

    def combined(axes: list[Axis]) -> Floats:
        tables = [grid_rows(design, variables, axes, each.values()) for each in named]
        parts = np.array([w * table for w, table in zip(weights.values(), tables, strict=True)])
        parts = parts.reshape(len(parts), -1, parts.shape[-1])
        return _cleaned(parts.sum(axis=0), abs(parts).max(axis=0))

    base, components, notes = combined([])[0], [], []
    everywhere = set.intersection(*map(set, named))
    for group in connected([term.columns - everywhere for term in terms]):
        own = [name for k in group for name in terms[k].variables]
        axes = free_axes(design, list(dict.fromkeys(own)), [*map(set, named)], tight=True)
        rows = combined(axes)
        labels = [", ".join(each) for each in product(*(axis.labels for axis in axes))]
        kept = np.sort(np.unique(rows, axis=0, return_index=True)[1])
        known_cells = kept[~subjects.inestimable(rows[kept])]
        if 0 < len(known_cells) < len(kept) and all(axis.is_discrete for axis in axes):
            kept = known_cells
            notes.append("It passes over the empty cells of the interaction.")
        subjects.check_estimable(rows[kept], [f"{label} at {labels[k]}" for k in kept])
        if any(axis.is_strict for axis in axes):
            notes.append("It is imposed on a fine control polygon, which is slightly stricter.")
        if (changes := _cleaned(rows[kept] - base, abs(base))).any():
            columns = [name for axis in axes for name in axis.values]
            components.append(Component(columns, [labels[k] for k in kept], changes))
    if len(components) != 1:
        subjects.check_estimable(base[None], [label])
    return base, components, list(dict.fromkeys(notes))


def _cleaned(values: Floats, sizes: Floats) -> Floats:
    return np.where(abs(values) > CANCELLED * sizes, values, 0.0)


def _least_offset(weights: Mapping[Fitted, float], design: Design) -> tuple[float, list[str]]:
    """The least Σ weight·offset, and the names of the offsets that vary and have no value."""
    total, unnamed = 0.0, []
    for names, observed, given in _offsets(design, [key.named for key in weights]):
        pairs = list(zip(weights.values(), given, strict=True))
        total += sum(weight * value for weight, value in pairs if value is not None)
        rest = sum(weight for weight, value in pairs if value is None)
        total += (rest * observed).min()
        if rest and np.ptp(observed) > CANCELLED * abs(design.offset).max():  # type: ignore[arg-type]
            unnamed += names
    if shared := sorted(predictors(design).keys() & unnamed):
        raise ConstraintError(
            f"{shared[0]} enters both a term and the offset, so give it a value inside fitted()."
        )
    return float(total), unnamed


def _offsets(
    design: Design, named: list[dict[str, Setting]]
) -> Iterator[tuple[list[str], Floats, list[float | None]]]:
    """For each part of the offset: its columns, its values in the data, and those named."""
    if (rest := design.offset) is None:
        return
    if design.formula_offset is not None:
        columns, first = sorted(offset_columns(design)), np.zeros(1, np.intp)
        given: list[float | None] = [None] * len(named)
        for k, settings in enumerate(named):
            if cells := {name: settings[name].cell for name in columns if name in settings}:
                if len(cells) < len(columns):
                    raise ConstraintError(f"The offset reads {', '.join(columns)}. Name them all.")
                change = offset_change(ignoring_others(design, set()), first, cells)
                given[k] = float(design.formula_offset[0] + change[0])
        yield columns, design.formula_offset, given
        rest = rest - design.formula_offset
    if design.exposure is not None:
        name = design.exposure_column or "exposure"
        if any(name in each and each[name].value <= 0 for each in named):
            raise ConstraintError("An exposure must be above 0.")
        logs = [np.log(each[name].value) if name in each else None for each in named]
        yield [name], np.log(design.exposure), logs
        rest = rest - np.log(design.exposure)
    if not design.offset_is_derived:
        name = design.offset_column or "offset"
        yield [name], rest, [each[name].value if name in each else None for each in named]
