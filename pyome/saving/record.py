"""A fit as the call that builds its model again, with what the solver found for that model."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyome._arrays import Floats
from pyome.data.design import Design
from pyome.data.model_call import ModelCall
from pyome.errors import DataError, PyomeError
from pyome.fitting.identification import identified
from pyome.fitting.refits import Refitter
from pyome.inference.results import Results
from pyome.likelihoods.base import Likelihood
from pyome.saving import archive
from pyome.saving.values import pack, unpack

#: Another machine or version may sum ℓ in another order. A larger change means other data.
SAME_HEIGHT = 1e-9
#: A working point gives θ to this many digits, unless the working coordinates have changed.
SAME_POINT = 1e-13


def save(fit: Results, path: Any) -> None:
    estimate, design = fit._estimate, fit._likelihood.design
    assert design.call is not None and isinstance(fit._refits, Refitter)
    record = {
        "model": model_record(design.call, design, fit._likelihood.names),
        "height": fit._likelihood.evaluate(estimate.point).value,
        "estimate": pack(estimate),
        "certificate": pack(fit.certificate),
        "solver": pack(fit.solver),
        "solver_choice": pack(replace(fit._refits.choice, journal=None)),
        "covariance": pack(fit._covariance_choice),
    }
    try:
        parts_of(record, design.call.model_class)
    except PyomeError as error:
        raise DataError(
            f"This fit cannot be saved, since it could not be loaded again. {error} Were its data"
            " changed in place after the fit, or does its formula draw random numbers?"
        ) from error
    archive.write(Path(path), record)


def model_record(call: ModelCall, design: Design, names: tuple[str, ...]) -> dict[str, Any]:
    arguments = dict(call.arguments)
    if "data" in arguments:
        arguments["data"] = _used_columns(arguments["data"], design)
    return {
        "class": call.model_class.__name__,
        "arguments": pack(arguments),
        "names": list(names),
        # What a later `solve(m, response=y)` or an earlier release may have made of the call.
        "y": design.y,
        "event": design.event,
        "formula": design.formula,
    }


def _used_columns(data: Any, design: Design) -> Any:
    if design.table is not None:
        return design.table.as_used(design.formula or "")
    if isinstance(data, Mapping | pd.DataFrame):
        return {key: data[key] for key in data if getattr(key, "name", str(key)) in design.names}
    return data


def parts_of(record: dict[str, Any], model_class: Any) -> tuple[Any, ...]:
    """The arguments of `Fit`. Nothing is solved again."""
    likelihood = _likelihood(record["model"], model_class)
    estimate = unpack(record["estimate"], likelihood)
    if likelihood.free_directions is not None:
        state = estimate.constraints
        linear = state.tangent.take(np.flatnonzero(state.is_linear))
        likelihood = identified(likelihood, linear, penalized=bool(estimate.penalty))
        estimate = replace(estimate, spec=replace(estimate.spec, likelihood=likelihood))
    estimate = replace(estimate, point=_working_point(likelihood, estimate.point, estimate.theta))
    height, saved = likelihood.evaluate(estimate.point).value, record.get("height")
    if saved not in (None, height) and not (
        abs(height - saved) <= SAME_HEIGHT * (abs(saved) + likelihood.nobs)
    ):
        raise DataError("The data now give another likelihood than the one that was fitted.")
    reports = [unpack(record[name]) for name in ("certificate", "solver", "covariance")]
    return estimate, *reports, Refitter(estimate, unpack(record["solver_choice"]))


def _likelihood(model: dict[str, Any], model_class: Any) -> Likelihood:
    with warnings.catch_warnings():
        # The user had these warnings when the model was first built.
        warnings.simplefilter("ignore")
        likelihood = ModelCall(model_class, unpack(model["arguments"])).repeat()._likelihood
    if list(likelihood.names) != model["names"]:
        raise DataError("The data now give other parameters than those that were fitted.")
    if not np.array_equal(likelihood.design.y, model["y"]):
        likelihood = likelihood.with_response(model["y"])
    likelihood.design = replace(likelihood.design, event=model["event"], formula=model["formula"])
    return likelihood


def _working_point(likelihood: Likelihood, point: Floats, theta: Floats) -> Floats:
    """The saved point has more digits than θ, but only in the coordinates that it was found in."""
    basis = likelihood.basis
    sizes = abs(point) if basis.matrix is None else abs(basis.matrix) @ abs(point)
    agrees = (abs(basis.to_user(point) - theta) <= SAME_POINT * (sizes + sizes.max())).all()
    return point if agrees else basis.to_working(theta)
