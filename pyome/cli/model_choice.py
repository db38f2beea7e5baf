"""Which kind of regression the flags ask for, and which of them it takes."""

from argparse import Namespace
from typing import Any, NamedTuple

import pyome
from pyome.errors import ArgumentError


class Kind(NamedTuple):
    #: The class's name in `pyome`.
    name: str
    #: The flags that become keywords of its `from_formula`. None of them may have a default.
    flags: tuple[str, ...]


MODELS = {
    "glm": Kind(
        "GLM",
        (
            "family",
            "link",
            "weights",
            "offset",
            "trials",
            "freq_weights",
            "exposure",
            "nb_alpha",
            "power",
        ),
    ),
    "ordinal": Kind("Ordinal", ("link", "weights", "offset")),
    "multinomial": Kind("Multinomial", ("weights",)),
    "cox": Kind("Cox", ("event", "strata", "ties", "weights", "offset")),
    "gme": Kind("GME", ("error_support", "error_prior", "offset")),
}


def chosen_model(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    """The model's class, and the keywords that the flags give its `from_formula`."""
    flags = dict.fromkeys(flag for kind in MODELS.values() for flag in kind.flags)
    given = {flag: value for flag in flags if (value := getattr(arguments, flag)) is not None}
    model, family = arguments.model, given.get("family", "").lower()
    # In other programs, these models are families.
    if family in MODELS and model in (None, family):
        model = given.pop("family").lower()
    model = model or "glm"
    for flag in given:
        if flag not in MODELS[model].flags:
            takers = " or ".join(name for name, kind in MODELS.items() if flag in kind.flags)
            raise ArgumentError(
                f"--{flag.replace('_', '-')} goes with --model {takers}, not with --model {model}."
            )
    if model == "glm":
        _build_family(given)
    return getattr(pyome, MODELS[model].name), given


def _build_family(given: dict[str, Any]) -> None:
    """Put a flag's number into the family that it belongs to."""
    from pyome.families import NegativeBinomial, Tweedie, family_name

    name = family_name(given.get("family", ""))
    if name == Tweedie.name and "power" not in given:
        raise ArgumentError("--family tweedie needs its power, such as --power 1.5.")
    for flag, family in (("nb_alpha", NegativeBinomial), ("power", Tweedie)):
        if flag in given:
            if name != family.name:
                raise ArgumentError(f"--{flag.replace('_', '-')} goes with --family {family.name}.")
            given["family"] = family(given.pop(flag))
