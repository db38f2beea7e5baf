"""Checks of the options that a user passes to a solver."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from pyome.errors import ArgumentError, check_choice


def refusal(solver: str, name: str, value: Any) -> ArgumentError:
    return ArgumentError(
        f"{solver} does not accept the option {name}={value!r}. Check the name, and the type and"
        " range of the value, in the solver's manual."
    )


def set_option(solver: str, setter: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    """Set an option of a library that tells 1 from 1.0, and give the value that it took."""
    value = value.item() if isinstance(value, np.generic) else value
    for spelling in [value, float(value)] if type(value) is int else [value]:
        try:
            setter(name, spelling)
        except (KeyError, TypeError, ValueError, OverflowError):
            continue
        return spelling
    raise refusal(solver, name, value)


def check_numbers(
    solver: str, options: Mapping[str, Any], numeric: Iterable[str], others: Iterable[str] = ()
) -> None:
    """For a library that would ignore an unknown option. `numeric` ones take a finite x ≥ 0."""
    for name, value in options.items():
        check_choice(f"{solver} option", name, sorted([*numeric, *others]))
        if name in numeric and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise refusal(solver, name, value)
