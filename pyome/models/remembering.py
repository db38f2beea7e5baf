"""Makes every model remember the call that built it, so that its fits can be saved."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from inspect import signature
from typing import Any

from pyome._progress import working
from pyome.data.foreign_tables import lined_up
from pyome.data.model_call import ModelCall


class RemembersItsCall:
    def __init_subclass__(cls) -> None:
        # A user's own subclass is saved as the model of ours that it builds on.
        if not cls.__module__.startswith("pyome.") or RemembersItsCall in cls.__bases__:
            return
        cls.__init__ = _remembered(cls, cls.__init__)  # type: ignore[method-assign]
        if by_formula := vars(cls).get("from_formula"):
            cls.from_formula = classmethod(_remembered(cls, by_formula.__func__))  # type: ignore[attr-defined]


def _remembered(model_class: type, build: Callable[..., Any]) -> Callable[..., Any]:
    names = list(signature(build).parameters)[1:]

    @wraps(build)
    def build_and_remember(owner: Any, *positional: Any, **named: Any) -> Any:
        # Converted once and here, so that the call can be saved without polars or Arrow.
        given = lined_up(dict(enumerate(positional)) | named)
        positional = tuple(given[k] for k in range(len(positional)))
        named = {name: given[name] for name in named}
        with working("Checking the data"):
            made = build(owner, *positional, **named)
        likelihood = (owner if made is None else made)._likelihood
        call = ModelCall.of(model_class, dict(zip(names, positional, strict=False)) | named)
        likelihood.design = replace(likelihood.design, call=call)
        return made

    return build_and_remember
