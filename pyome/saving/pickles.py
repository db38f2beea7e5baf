"""What a new pickle holds: a version, a kind, and content in the schema of `codec.py`.

A fit or model is pickled as it is saved, as the call that builds the model again. Unlike a saved
fit, it keeps the user's whole table, as a pandas object.
"""

import copyreg
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyome._pickling import _restore
from pyome._version import __version__
from pyome.errors import DataError, DataWarning, PyomeError, warn
from pyome.fit import Fit
from pyome.formulation.expressions import Kernel, PyomoMaths
from pyome.formulation.model import CompiledModel, ErrorRows, Problem, SuspendedRow
from pyome.inference.covariance import Covariance
from pyome.inference.tests.wald import TTest
from pyome.likelihoods.base import Likelihood
from pyome.models.base import Model
from pyome.reporting.explain.document import Explanation
from pyome.saving import file
from pyome.saving.codec import VERSION, Packer, Reader

PACKER = Packer(for_pickle=True)
#: The classes in a compiled model, by their names in pickles. The model refers to itself through
#: them, so each is first made empty, and gets its attributes afterwards.
COMPILED: dict[str, Any] = {
    "compiled model": CompiledModel,
    "kernel": Kernel,
    "problem": Problem,
    "suspended row": SuspendedRow,
}
_COMPILED_NAMES = {class_: name for name, class_ in COMPILED.items()}
#: The attributes of a `Problem`, and of its `PyomoMaths` and `ErrorRows`, point into the Pyomo
#: model. Pickles hold them under their names in release 0.2.0. If you rename one, enter it here as
#: {"problem": {"released name": "new name"}}, or under "maths" or "errors". If you add one, give it
#: a default in its class. If you split a class, convert in `_problem_state` and `fill_problem`.
RENAMED: dict[str, dict[str, str]] = {
    "problem": {"came_pinned": "came_identified"},
    "maths": {},
    "errors": {},
}


def reduce(value: Any) -> tuple[Any, ...]:
    """The result of `Picklable.__reduce_ex__`.

    The record is unpacked once now, so that a pickle is never written that would fail to open.
    """
    state: tuple[str, Any, Any]
    try:
        if isinstance(value, Problem):
            state = ("problem", VERSION, _problem_state(value))
            return _restore, (VERSION, "empty", "problem"), state
        kind, content = _record(value)
        made = restore(VERSION, kind, content)
    except PyomeError as error:
        warn(
            f"Only this release of pyome can open this pickle. {error} Were the data changed in"
            " place after the model was built, or does its formula draw random numbers?",
            DataWarning,
        )
        state = ("private", __version__, vars(value))
        return copyreg.__newobj__, (type(value),), state  # type: ignore[attr-defined]
    added = users_attributes(vars(value), made)
    if type(value) is not type(made) and not type(value).__module__.startswith("pyome."):
        state = ("subclass", VERSION, (kind, content, added))
        return copyreg.__newobj__, (type(value),), state  # type: ignore[attr-defined]
    return _restore, (VERSION, kind, content), ("added", VERSION, added) if added else None


def reduce_pyomo_object(value: Any) -> tuple[Any, ...]:
    state = value.__getstate__()
    if isinstance(value, Kernel):
        # Pyomo puts the attributes last. `fill_problem` gives the kernel its likelihood back.
        state[-1] = {name: part for name, part in state[-1].items() if name != "likelihood"}
    return _restore, (VERSION, "empty", _COMPILED_NAMES[type(value)]), state


def restore(version: int, kind: str, content: Any) -> Any:
    if version > VERSION:
        raise DataError(
            f"This was pickled by a newer pyome, in version {version} of the format. This one reads"
            f" up to version {VERSION}: upgrade pyome to open it."
        )
    return _RESTORERS[kind](content, Reader(version))


def set_state(value: Any, state: tuple[str, Any, Any]) -> None:
    """Give a restored object the state that `reduce` returned for it."""
    form, version, content = state
    if form == "problem":
        fill_problem(value, content, Reader(version))
    elif form == "subclass":
        kind, record, added = content
        vars(value).update(vars(restore(version, kind, record)) | added)
    elif form == "private" and version != __version__:
        raise DataError(f"This pickle holds internal objects, which only pyome {version} can open.")
    else:
        vars(value).update(content)
        if isinstance(value, Problem):
            _connect_kernel(value)


def users_attributes(attributes: dict[str, Any], made: Any) -> dict[str, Any]:
    """Those that pyome did not set, as in `fit.name = "first try"`."""
    ours = {*vars(made), *dir(type(made))}
    return {name: part for name, part in attributes.items() if name not in ours}


def _record(value: Any) -> tuple[str, Any]:
    if isinstance(value, Fit):
        return "fit", file.fit_record(value, PACKER)
    if isinstance(value, Model):
        return "model", _checked_model_record(value._likelihood)
    if isinstance(value, TTest):
        covariance = value._covariance
        own = {"effect": value.effect, "sd": value.sd, "covariance": PACKER.pack(covariance.choice)}
        own |= {} if value._df is None else {"df": value._df}
        return "t test", file.estimate_record(covariance.estimate, PACKER) | own
    if isinstance(value, Explanation):
        fit, shown = value._figures.args  # type: ignore[attr-defined]
        return "explanation", {"fit": fit, "shown": list(shown)}
    if (packed := PACKER.pack(value)) is value:
        raise DataError(f"The format has no record for a {type(value).__name__}.")
    return "value", packed


def _checked_model_record(likelihood: Likelihood) -> dict[str, Any]:
    """A model has no estimate to compare ℓ at, so the bases and the scores at a start are."""
    record = file.model_record(likelihood, PACKER)
    again = file.restore_model(record, Reader())._likelihood
    point = likelihood.starts()[0]
    old, new = (each.evaluate(point) for each in (likelihood.identified_by(None), again))
    same_basis = np.allclose(likelihood.basis.to_user(point + 1), again.basis.to_user(point + 1))
    if not (same_basis and np.allclose(old.score, new.score, equal_nan=True)):
        raise DataError("The data now give another likelihood than the one that was built.")
    return record


def _restore_t_test(content: dict[str, Any], reader: Reader) -> TTest:
    keys = ("model", "height", "estimate", "covariance", "effect", "sd")
    content = reader.checked("t test", {"df": None} | content, (*keys, "df"))
    estimate, choice = file.restore_estimate(content, reader), reader.unpack(content["covariance"])
    return TTest(content["effect"], content["sd"], Covariance(estimate, choice), content["df"])


def _restore_explanation(content: dict[str, Any], reader: Reader) -> Explanation:
    """The fit is explained again, with tables of the parameters at the positions `shown`."""
    content = reader.checked("explanation", content, ("fit", "shown"))
    fit, shown = content["fit"], content["shown"]
    by_default = fit.explain()
    if list(by_default._figures.args[1]) == shown:
        return by_default
    return fit.explain(list(fit.params.index[shown]))


def _problem_state(problem: Problem) -> dict[str, Any]:
    def stored(part: str, value: Any) -> dict[str, Any]:
        keys = {name: key for key, name in RENAMED[part].items()}
        return {keys.get(name, name): item for name, item in vars(value).items()}

    attributes = stored("problem", problem)
    spec, errors = attributes.pop("spec"), attributes.pop("errors", None)
    if errors is not None:
        errors = {
            key: item for key, item in stored("errors", errors).items() if key != "likelihood"
        }
    return {
        "model": _checked_model_record(spec.likelihood),
        "spec": PACKER.pack(spec),
        "supports": PACKER.pack(attributes.pop("supports")),
        "maths": stored("maths", attributes.pop("_maths")),
        "errors": errors,
        "problem": attributes,
    }


def fill_problem(problem: Problem, state: dict[str, Any], reader: Reader) -> None:
    """Give an empty `Problem` its attributes. Those of its Pyomo model are not yet there."""

    def filled(part: str, value: Any, **more: Any) -> Any:
        attributes = (state[part] | more).items()
        vars(value).update({RENAMED[part].get(key, key): item for key, item in attributes})
        return value

    reader.checked("problem", state, ("model", "spec", "supports", "maths", "errors", "problem"))
    likelihood = file.restore_model(state["model"], reader)._likelihood
    reader, errors = replace(reader, likelihood=likelihood), state["errors"]
    filled(
        "problem",
        problem,
        spec=reader.unpack(state["spec"]),
        supports=reader.unpack(state["supports"]),
        _maths=filled("maths", object.__new__(PyomoMaths)),
        errors=errors and filled("errors", object.__new__(ErrorRows), likelihood=likelihood),
    )
    _connect_kernel(problem)


def _connect_kernel(problem: Problem) -> None:
    if (kernel := problem.needed.get("U")) is not None:
        kernel.likelihood = problem.spec.equations


_RESTORERS: dict[str, Callable[[Any, Reader], Any]] = {
    "empty": lambda name, reader: COMPILED[name].__new__(COMPILED[name]),
    "explanation": _restore_explanation,
    "fit": file.restore_fit,
    "model": file.restore_model,
    "t test": _restore_t_test,
    "value": lambda content, reader: reader.unpack(content),
}
