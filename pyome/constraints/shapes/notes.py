"""What the summary says of a shape, and the warnings where it may not be what was meant."""

from pyome.constraints.shapes.effects import Levels, Subjects
from pyome.constraints.shapes.inequalities import BENDS, TURNS, Shape
from pyome.data.level_order import LevelOrder
from pyome.data.reference_grid import offset_columns
from pyome.errors import ConstraintWarning, warn

#: The advice on declaring an order spells out up to this many levels.
_MOST_IN_EXAMPLE = 8


def describe_shape(shape: Shape, extent: str, subjects: Subjects) -> str:
    """The summary's note on a shape. `extent` says where it holds."""
    note, factor = f"{shape.kind}({shape.name})", shape.subject
    if not isinstance(factor, Levels):
        note += extent
    elif shape.kind in BENDS:
        note += f" takes the levels at their numeric values.{extent}"
    elif shape.order is not None:
        levels = tuple(factor.order.levels[k] for k in shape.order)
        free = " The other levels are free." * (len(levels) < len(factor.order.levels))
        given = LevelOrder(levels, shape.order, "declared")
        note += f" takes the levels in the order {given}.{free}{extent}"
    else:
        note += f" takes the levels in the order {factor.order}."
        if factor.order.is_uncertain:
            warn(f"{note} {_how_to_declare(shape, factor)}", ConstraintWarning)
        note += extent
    column = factor.column if isinstance(factor, Levels) else factor
    if column is not None and column.name in offset_columns(column.design):
        apart = (
            f"{shape.kind}({shape.name}) shapes the terms of {column.name}, and not the offset()"
            " that reads it too, so the mean itself may have another shape."
        )
        warn(apart, ConstraintWarning)
        note += f" {apart}"
    return f"{note} {_reversal(shape, link)}" if (link := subjects.falling_link) else note


def describe_levels(falling_link: str) -> str:
    """The note on levels that are compared by name, where the mean falls as their effect rises."""
    note = f"Under the {falling_link} link, a level with a larger effect has a smaller mean."
    advice = 'To compare means, use link="log", or keep this link and reverse the comparison.'
    warn(f"{note} {advice}", ConstraintWarning)
    return note


def warn_of_parameters_like_levels(named: set[str], subjects: Subjects) -> None:
    """With no intercept, dose[low] is a parameter. In an interaction that is not the level."""
    for term in subjects.terms:
        factor = subjects.factors[term]
        if factor.alone is not None or not any(name.startswith(f"{term}[") for name in named):
            continue
        for name in named.intersection(f"{term}[{level}]" for level in factor.order.levels):
            warn(
                f"{name} is the name of a parameter, so it is constrained only at the reference of"
                f" what {term} interacts with. For every setting, write increasing({term},"
                " order=[...]), or give the model an intercept.",
                ConstraintWarning,
            )
            return


def _reversal(shape: Shape, link: str) -> str:
    """Warn that the mean has the opposite shape under a falling link, and give the note."""
    kind, name = shape.kind, shape.name
    opening = f"Under the {link} link a larger coefficient is a smaller mean, so {kind}({name})"
    if kind not in ("increasing", "decreasing"):
        reversal = f"{opening} is not the shape of the mean, which is upside down."
        warn(f'{reversal} For a link that rises with the mean, use link="log".', ConstraintWarning)
        return reversal
    rises = kind == "increasing"
    meant, fitted = ("rise", "fall") if rises else ("fall", "rise")
    reversal = f"{opening} makes the mean {fitted}."
    warn(
        f'{reversal} For a mean that {meant}s, use link="log", or keep this link and write'
        f" {'decreasing' if rises else 'increasing'}({name}). If the mean should {fitted}, the"
        " constraint is right as it is.",
        ConstraintWarning,
    )
    return reversal


def _how_to_declare(shape: Shape, factor: Levels) -> str:
    levels = list(factor.order.levels)
    is_short = len(levels) <= _MOST_IN_EXAMPLE
    listed, bare = (repr(levels), ", ".join(levels)) if is_short else ("[...]", "...")
    column = shape.name if factor.column is None else factor.column.name
    spelt = column if column.isidentifier() or factor.column is None else f"`{column}`"
    turn = "" if shape.turn is None else f", {TURNS[shape.kind]}={levels[int(shape.turn)]}"
    return (
        f"To set the order, write {shape.kind}({shape.name}, order=[{bare}]{turn}), rearranged to"
        f" put the lowest level first. Or declare it as C({spelt}, levels={listed}) in the formula,"
        " or as a pandas Categorical with ordered=True."
    )
