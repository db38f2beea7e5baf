"""What the user is told about increasing() and decreasing()."""

from pyome.data.design import Factor
from pyome.errors import ConstraintWarning, warn

_MOST_IN_EXAMPLE = 8


def describe_ordering(kind: str, name: str, factor: Factor, falling_link: str | None) -> str:
    """The summary's note on an ordering. Warns where it may not be the one that was meant."""
    note = f"{kind}({name}) takes the levels in the order {factor.order}."
    if factor.order.is_doubtful:
        warn(f"{note} {_how_to_declare(factor.column or name, factor)}", ConstraintWarning)
    if falling_link is None:
        return note
    rises = kind == "increasing"
    meant, fitted = ("rise", "fall") if rises else ("fall", "rise")
    reversal = (
        f"Under the {falling_link} link a larger coefficient is a smaller mean, so"
        f" {kind}({name}) makes the mean {fitted}."
    )
    warn(
        f'{reversal} For a mean that {meant}s, use link="log", or keep this link and write'
        f" {'decreasing' if rises else 'increasing'}({name}). If the mean should {fitted}, the"
        " constraint is right as it is.",
        ConstraintWarning,
    )
    return f"{note} {reversal}"


def _how_to_declare(column: str, factor: Factor) -> str:
    levels = list(factor.order.levels)
    listed = repr(levels) if len(levels) <= _MOST_IN_EXAMPLE else "[...]"
    spelt = column if column.isidentifier() or factor.column is None else f"`{column}`"
    return (
        f"To set the order, write C({spelt}, levels={listed}) in the formula with the lowest level"
        " first, or make the column a pandas Categorical with ordered=True."
    )
