"""Opens the fits that the first release pickled, whose class was `pyome.results.fit.Fit`.

Unpickling one imports this module first. It supplies the other names that such a pickle holds,
and the stand-in for `Fit` turns itself into today's. Nothing else uses this module.
"""

import re
import sys
from dataclasses import replace
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from pyome.constraints.linear import LinearConstraints
from pyome.errors import DataError
from pyome.fit import Fit
from pyome.fitting.certificate import Certificate
from pyome.fitting.estimate import ConstraintState, Duals, Estimate, OtherConstraint
from pyome.inference.covariance import CovarianceChoice
from pyome.likelihoods.count_sample import CountSample
from pyome.likelihoods.equations import Evaluation
from pyome.likelihoods.methods import METHODS
from pyome.models.glm import GLM
from pyome.models.samples import Binomial, Gamma, Normal, Poisson
from pyome.saving.record import parts_of
from pyome.saving.values import pack

#: A column that is made again may differ by this share of its largest cell, for rounding.
SAME_COLUMN = 1e-9
FAMILIES = {"InverseGaussian": "inverse_gaussian"}
#: A "." that stands for the other columns, and is no part of a name or number.
DOT = re.compile(r"(?<![\w.`)])\.(?![\w.])")


class _Old:
    """Holds the attributes of an object whose class is gone."""


class _OldFit:
    def __setstate__(self, old: dict[str, Any]) -> None:
        likelihood, estimate = old["_likelihood"], old["_estimate"]
        model_class, arguments = _call(likelihood)
        design, spec = likelihood.design, object.__new__(type(estimate.spec))
        vars(spec).update(vars(estimate.spec), likelihood=None)
        packed = pack(replace(estimate, spec=spec, method=METHODS[estimate.method]))
        packed["estimate"]["spec"]["specification"]["likelihood"] = {"likelihood": None}
        model = {"arguments": pack(arguments), "names": list(likelihood.names), "y": design.y}
        record = {
            "model": model | {"event": design.event, "formula": design.formula},
            "estimate": packed,
            "certificate": pack(old["certificate"]),
            "solver": pack(old["solver"]),
            "solver_choice": pack(old["_refits"].choice),
            "covariance": pack(old["_covariance_choice"]),
        }
        self.__class__ = Fit  # type: ignore[assignment]
        Fit.__init__(self, *parts_of(record, model_class))  # type: ignore[arg-type]
        columns = self._likelihood.design.X.dense()  # type: ignore[attr-defined]
        if not (abs(columns - design.X) <= SAME_COLUMN * abs(design.X).max(axis=0)).all():
            raise DataError("The pickled fit's formula now gives other columns. Fit it again.")


def _call(likelihood: Any) -> tuple[Any, dict[str, Any]]:
    """The public call that gives this likelihood."""
    design, kind = likelihood.design, type(likelihood).__name__
    y, trials = (
        _for_all_rows(design, design.y, design.response),
        _for_all_rows(design, design.trials),
    )
    if kind == "NormalSample":
        return Normal, {"y": y, "sigma": likelihood.sigma}
    if kind == "GammaSample":
        return Gamma, {"y": y}
    if kind == "CountSample" and likelihood.names == ("rate",):
        return Poisson, {"y": y}
    if kind == "CountSample":
        return Binomial, {"y": y, "trials": 1 if trials is None else trials}
    if kind == "CustomLikelihood":
        return import_module("pyome.models.custom").Custom, _custom_arguments(likelihood)
    family = type(likelihood.family).__name__
    arguments = {
        "family": FAMILIES.get(family, family.lower()),
        "link": likelihood.family.link_name,
        "weights": _for_all_rows(design, design.weights),
        "offset": design.offset_column or _for_all_rows(design, design.offset),
        "trials": trials,
    }
    if design.formula:
        return GLM, arguments | _formula_and_data(design)
    X = _for_all_rows(design, design.X)
    if design.recipe.named:
        X = pd.DataFrame(X, design.rows.labels, list(design.names))
    return GLM, arguments | {"y": y, "X": X}


def _for_all_rows(design: Any, kept: Any, name: str | None = None) -> Any:
    """With nan in the rows that were dropped, so that they are dropped again."""
    if kept is None:
        return None
    rows = design.rows
    values = np.full((len(rows.labels), *kept.shape[1:]), np.nan)
    values[slice(None) if rows.kept is None else rows.kept] = kept
    named = name is not None and (rows.labelled or name != "y")
    return pd.Series(values, rows.labels, name=name) if named else values


def _custom_arguments(likelihood: Any) -> dict[str, Any]:
    density, design = likelihood.density, likelihood.design
    ranges = zip(density.low.tolist(), density.high.tolist(), strict=True)
    return {
        "log_density": density.written,
        "parameters": dict(zip(density.names, ranges, strict=True)),
        "data": pd.DataFrame(_for_all_rows(design, design.X), design.rows.labels, design.names),
    }


def _formula_and_data(design: Any) -> dict[str, Any]:
    """A "." is spelled out, since the columns that it left out are no longer known."""
    formula, parsed = design.formula, design.recipe.formula
    if DOT.search(formula):

        def spelled(variable: SimpleNamespace) -> str:
            return f"`{variable.name}`" if variable.code is None else variable.name

        terms = [":".join(spelled(parsed.variables[n]) for n in term) for term in parsed.terms]
        right = ["1" if "" in terms else "0", *filter(None, terms)]
        formula = f"{spelled(parsed.response)} ~ {' + '.join(right)}"
    return {"formula": formula, "data": design.table._frame}


def _supply(module_name: str, *gone: str, **moved: type) -> None:
    name = f"pyome.{module_name}"
    try:
        module = import_module(name)
    except ImportError:
        module = sys.modules[name] = ModuleType(name)
    for attribute in gone:
        vars(module).setdefault(attribute, type(attribute, (_Old,), {}))
    vars(module).update(moved)


_supply("results.fit", Fit=_OldFit)
_supply("results.certificate", Certificate=Certificate)
_supply("results.covariance", "Covariance", CovarianceChoice=CovarianceChoice)
_supply("results.estimate", ConstraintState=ConstraintState, Duals=Duals, Estimate=Estimate)
_supply("results.estimate", OtherConstraint=OtherConstraint)
_supply("formulation.linear", LinearConstraints=LinearConstraints)
_supply("refitting", "Refitter")
_supply("data.design", "Factor")
_supply("likelihoods.base", Evaluation=Evaluation)
_supply("likelihoods.columns", "Columns")
_supply("likelihoods.firth", "FirthScore")
_supply("likelihoods.glm", "GLMLikelihood")
_supply("likelihoods.links", "Cloglog", "Log", "Logit", "Power", "Probit")
_supply("likelihoods.samples", CountSample=CountSample)
_supply("likelihoods.families")
_supply("likelihoods.families.binomial", "Binomial")
_supply("likelihoods.families.power", "Gamma", "Gaussian", "InverseGaussian", "Poisson")
