"""What the adapters share in setting options: a solver's tolerances, and checks of user input."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from pyome.errors import ArgumentError, check_choice
from pyome.solvers.program import THRESHOLD, Program


def tolerances(program: Program, defaults: Mapping[str, float]) -> dict[str, Any]:
    """Tolerances that meet `fit`'s threshold of accuracy, rescaled to meet the program's."""
    return {name: value * (program.threshold / THRESHOLD) for name, value in defaults.items()}


def refusal(solver: str, name: str, value: Any) -> ArgumentError:
    """The error for an option that the solver does not accept."""
    return ArgumentError(
        f"{solver} does not accept the option {name}={value!r}. Check the name, and the type and"
        " range of the value, in the solver's manual."
    )


def set_option(solver: str, setter: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    """Set an option and return the value that was accepted.

    Some libraries refuse the integer 1 for a real option, so 1.0 is tried too.
    """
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
    """Check options for a library that would ignore an unknown one.

    Those named in `numeric` must be finite and not negative.
    """
    for name, value in options.items():
        check_choice(f"{solver} option", name, sorted([*numeric, *others]))
        if name in numeric and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise refusal(solver, name, value)
