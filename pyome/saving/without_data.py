"""The record of `Fit.save(data=False)`: what a fit needs to predict and to print, and no row.

A fit that is saved with its data is built again from them. This one cannot be, so its record has
the formula's learnt state, the estimate and its covariance, and the same for the fit without
inequalities, from which constrained intervals start. All are in the user's coordinates.
"""

from contextlib import suppress
from copy import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

import pyome
from pyome.analysis.tariff import level_totals
from pyome.data.build import ArrayEncoder
from pyome.data.columns import Rows
from pyome.data.design import Aliasing, Design, Factor, ModelCall
from pyome.data.level_order import Declaration
from pyome.data.reference_grid import needed_columns, predictor_or_offset
from pyome.data.response import ResponseLevels
from pyome.data.table import Table
from pyome.errors import ArgumentError, PyomeError, without_warnings
from pyome.families import get_family, link_name
from pyome.families.categorical import BaselineLogits, CumulativeLink
from pyome.families.cox import ProportionalHazards
from pyome.families.gme import ErrorEntropy
from pyome.fit import Fit
from pyome.fitting.estimate import Estimate
from pyome.inference.covariance import Covariance, CovarianceChoice
from pyome.inference.intervals.constrained import FreeFit
from pyome.inference.satterthwaite import Satterthwaite
from pyome.inference.tables import near_separation_notes
from pyome.likelihoods.capabilities import ErrorSupports, RandomEffects, RestrictedDomain
from pyome.likelihoods.layout import Layout
from pyome.likelihoods.regression import Regression
from pyome.matrix.base import DenseMatrix
from pyome.partitions import saved
from pyome.partitions.absent import CountedClusters
from pyome.saving.codec import Packer, Reader

#: The keys of each kind of record. As in `codec.SCHEMA`, they are the format and never change.
KEYS = {
    "fit without data": "model design estimate covariance free certificate solver reading llf"
    " deviance statistics warnings summary",
    "model without data": "class arguments title nobs sample_size notes counts has_dispersion"
    " spread_parameters edge_meaning edge_labels has_objective ranges feasible_ranges error_points"
    " smoothing groups",
    "groups without data": "column names encoder variance_names residual_names rows columns"
    " restricted residual_variance",
    "design without data": "names response event formula dropped encoder examples roles factors"
    " levels aliasing column_terms offset_column exposure_column offset_is_derived",
    "array encoder": "names named adds_ones",
    "formula encoder": "left variables offsets terms compares types states levels unrepeatable",
    "factor": "levels effects in_interaction declared column totals",
    "aliasing": "names kept null_vectors scales constants",
    "estimate without data": "estimate whitener",
    "covariance without data": "kind clusters free_parameters df_resid scale factor user_factor"
    " parameter_df satterthwaite notes",
    "satterthwaite": "plain factor noise most_df",
    "free fit": "solved near_supremum factors bias profiled likelihood_factors",
}
#: The numbers that a design may have for each row. The record says only which it had.
ROLES = ("weights", "offset", "trials", "freq_weights", "exposure", "formula_offset", "entry")

Record = dict[str, Any]


def record_without_data(fit: Fit, packer: Packer) -> Any:
    """The packed record of a fit."""
    if isinstance(fit, saved.FitWithoutData):
        return packer.pack(fit._record | {"reading": fit._reading_options})
    regression, statistics = Regression.required(fit._likelihood, "data=False"), {}
    is_gme = isinstance(regression, ErrorSupports)
    with without_warnings():
        # The limits that need a profile are computed now, for the usual level.
        method = fit.conf_int().attrs["method"]
        if method == "constrained":
            statistics[method] = fit._statistics(method)
        free = fit._free_or_error
        record = {
            "model": _model(fit, regression),
            "design": _design(regression),
            "estimate": _estimate(fit._estimate),
            "covariance": _covariance(fit._covariance, near_separation_notes(fit._covariance)),
            "free": str(free) if isinstance(free, PyomeError) else _free_fit(free, fit),
            "certificate": fit.certificate,
            "solver": fit.solver,
            "reading": fit._reading_options,
            "llf": fit.llf,
            "deviance": fit.deviance,
            "statistics": statistics,
            "warnings": fit._standard_error_warnings,
            "summary": saved.without_rows(fit.summary()) if is_gme else None,
        }
    return packer.pack(record)


def restore_without_data(packed: Any, reader: Reader) -> Fit:
    """The fit that `record_without_data` describes."""
    record = _checked("fit without data", reader.unpack(packed))
    likelihood = _restore_model(record["model"], _restore_design(record["design"]))
    covariance = _restore_covariance(record["covariance"], record["estimate"], likelihood)
    fit = saved.FitWithoutData(
        covariance.estimate,
        record["certificate"],
        record["solver"],
        covariance.choice,
        saved.NOT_SAVED,
    )
    free = record["free"]
    vars(fit).update(
        _record=record,
        _covariance=covariance,
        _free_or_error=ArgumentError(free)
        if isinstance(free, str)
        else _restore_free(free, covariance),
        _known_statistics=dict(record["statistics"]),
        _standard_error_warnings=record["warnings"],
        _reading_options=record["reading"],
        llf=record["llf"],
        deviance=record["deviance"],
    )
    return fit


def _checked(kind: str, record: Record) -> Record:
    return dict(Reader().checked(kind, record, KEYS[kind].split()))


def _attributes(kind: str, value: Any, /, **others: Any) -> Record:
    """The record of a value whose attributes have the names of the keys, but for the `others`."""
    return {
        key: others[key] if key in others else getattr(value, key) for key in KEYS[kind].split()
    }


# The model


def _model(fit: Fit, regression: Regression) -> Record:
    estimate, call = fit._estimate, regression.design.call
    if call is None:
        raise ArgumentError("This model was not built by one of pyome's model classes.")
    reached = np.array(estimate.domain_constraints, np.intp)[estimate.on_edge]
    labels = RestrictedDomain.of(regression).domain_labels(reached) if reached.size else []
    errors = ErrorSupports.of(regression).errors
    arguments = {
        # What has a value for each row becomes (), which only says that it was given.
        name: given if name == "family" or pd.api.types.is_scalar(given) else ()
        for name, given in call.arguments.items()
    }
    strata = call.arguments.get("strata")
    if isinstance(strata, list) and len(strata) < len(regression.design.y):
        arguments["strata"] = [name if isinstance(name, str) else () for name in strata]
    return _attributes(
        "model without data",
        regression,
        **{"class": call.model_class.__name__},
        arguments=arguments,
        sample_size=regression.sample_size(),
        notes=regression.notes(),
        counts=regression.counts(),
        edge_labels=dict(zip(reached.tolist(), labels, strict=True)),
        has_objective=estimate.equations.has_objective,
        ranges=regression.ranges(),
        feasible_ranges=regression.feasible_ranges(),
        error_points=None if errors is None else errors.points,
        groups=_groups(estimate, regression) if isinstance(regression, RandomEffects) else None,
    )


def _groups(estimate: Estimate, model: Any) -> Record:
    return _attributes(
        "groups without data",
        model,
        column=model.grouping.column,
        names=model.grouping.names,
        encoder=_formula_encoder(model.grouping.encoder),
        rows=model.factor.rows,
        columns=model.factor.columns,
        restricted=RandomEffects.of(estimate.equations).restricted,
        residual_variance=model.residual_variance(estimate.point),
    )


def _restore_model(record: Record, design: Design) -> saved.SavedRegression:
    record = _checked("model without data", record)
    kind, given = record["class"], record["arguments"]
    design = replace(design, call=ModelCall(getattr(pyome, kind), given))
    responses: dict[str, Any] = {
        "GLM": lambda: get_family(given.get("family", "binomial"), given.get("link")),
        "Ordinal": lambda: CumulativeLink(design, link_name(given.get("link", "logit"))),
        "Multinomial": lambda: BaselineLogits(design),
        "Cox": lambda: ProportionalHazards(saved.NOT_SAVED, given.get("ties", "efron")),
        "GME": lambda: ErrorEntropy(record["error_points"], None, False),
    }
    layout = Layout(design.names, responses[kind]())
    if record["groups"] is None:
        return saved.CLASSES.get(kind, saved.SavedRegression)(design, layout, record)
    groups = _checked("groups without data", record["groups"])
    groups["encoder"] = _restore_formula_encoder(groups["encoder"])
    return saved.SavedMixed(design, layout, record, groups)  # type: ignore[abstract]


# The design


def _design(regression: Regression) -> Record:
    design, levels = regression.design, regression.design.levels
    is_formula = design.table is not None
    return _attributes(
        "design without data",
        design,
        encoder=_formula_encoder(design.encoder)
        if is_formula
        else _attributes("array encoder", design.encoder),
        examples=_examples(design) if is_formula else None,
        roles=[role for role in ROLES if getattr(design, role) is not None],
        factors={name: _factor(regression, name) for name in design.factors},
        levels=levels and (levels.labels, levels.unused),
        aliasing=design.aliasing and _aliasing(design.aliasing),
    )


def _examples(design: Design) -> pd.DataFrame:
    """A table that has each level of each column of labels, and the mean of each other column."""
    columns = {}
    for name, dtype in needed_columns(design).items():
        column = predictor_or_offset(design, name)
        if column.is_factor:
            columns[name] = column.level_cells
        else:
            columns[name] = np.array([column.values.mean()]).astype(dtype)
    places = np.arange(max(map(len, columns.values()), default=1))
    examples = {name: cells[places % len(cells)] for name, cells in columns.items()}
    return pd.DataFrame(examples, pd.RangeIndex(len(places)))


def _factor(regression: Regression, name: str) -> Record:
    factor = regression.design.factors[name]
    declared = factor.declared and (factor.declared.levels, factor.declared.firm)
    totals = None
    if not (factor.in_interaction or isinstance(regression, ErrorSupports)):
        totals = level_totals(regression, name)
    return _attributes("factor", factor, declared=declared, totals=totals)


def _aliasing(aliasing: Aliasing) -> Record:
    """A Cox model's row of each stratum counts only through its products with the null vectors."""
    constants = None
    if aliasing.examples is not None:
        constants = aliasing.examples.dense() @ aliasing.null_vectors
    return _attributes("aliasing", aliasing, constants=constants)


def _restore_design(record: Record) -> Design:
    record = _checked("design without data", record)
    examples, encoder = record.pop("examples"), record.pop("encoder")
    table, count = (None, 1) if examples is None else (Table(examples), len(examples))
    if table is None:
        encoder = ArrayEncoder(**_checked("array encoder", encoder))
    else:
        encoder = _restore_formula_encoder(encoder)
    record |= {role: np.ones(count) for role in record.pop("roles")}
    record["dropped_elsewhere"] = record.pop("dropped")
    record["factors"] = {name: _restore_factor(each) for name, each in record["factors"].items()}
    if record["levels"] is not None:
        record["levels"] = ResponseLevels(record["levels"][0], None, record["levels"][1])
    if record["aliasing"] is not None:
        parts = _checked("aliasing", record["aliasing"])
        if (constants := parts.pop("constants")) is not None:
            rows = constants @ np.linalg.pinv(parts["null_vectors"].toarray())
            parts |= {"examples": DenseMatrix(rows), "strata": np.zeros(count, np.intp)}
        record["aliasing"] = Aliasing(**parts)
    rows, absent = Rows(pd.RangeIndex(count)), DenseMatrix(np.zeros((0, 0)))
    return Design(np.zeros(count), absent, rows=rows, encoder=encoder, table=table, **record)


def _restore_factor(record: Record) -> Factor:
    record = _checked("factor", record)
    record["declared"] = record["declared"] and Declaration(*record["declared"])
    return Factor(**record)


def _formula_encoder(encoder: Any) -> Record:
    """Each variable is kept as its text, which is parsed again, and the columns that it reads."""

    def described(variables: Any) -> list[Any]:
        return [(v.name, v.code is None, [key.column for key in v.inputs]) for v in variables]

    formula = encoder.formula
    return _attributes(
        "formula encoder",
        encoder,
        left=described(formula.left),
        variables=described(formula.variables.values()),
        offsets=described(formula.offsets),
        terms=formula.terms,
        compares=formula.compares,
        types={
            (key.column, key.use): pd.Series(dtype=type_) for key, type_ in encoder.dtypes.items()
        },
        levels={name: pd.Series(dtype=type_) for name, type_ in encoder.levels.items()},
    )


def _restore_formula_encoder(record: Record) -> Any:
    # These import formulaic, which a fit from arrays should not wait for.
    from pyome.data.formula.expressions import Input, column_variable, expression_variable
    from pyome.data.formula.parse import Formula
    from pyome.data.formula.spec import FormulaEncoder

    def variable(name: str, is_column: bool, columns: list[str]) -> Any:
        table = Table(dict.fromkeys(columns, ()))
        return (column_variable if is_column else expression_variable)(name, table)

    record = _checked("formula encoder", record)
    response, *failures = (variable(*each) for each in record["left"])
    offsets = tuple(
        replace(variable("I" + name.removeprefix("offset"), *others), name=name, is_offset=True)
        for name, *others in record["offsets"]
    )
    variables = {each[0]: variable(*each) for each in record["variables"]}
    formula = Formula(response, variables, record["terms"], offsets, *failures)
    return FormulaEncoder(
        replace(formula, compares=record["compares"]),
        {Input(*key): empty.dtype for key, empty in record["types"].items()},
        record["states"],
        {name: empty.dtype for name, empty in record["levels"].items()},
        record["unrepeatable"],
    )


# The estimates and their covariances


def _estimate(estimate: Estimate) -> Record:
    if estimate.mean_on_edge:
        raise ArgumentError(
            "This fit cannot be saved without its data. With or without its inequalities, it puts"
            " the mean of some rows on the edge of what the link allows, and the file would have"
            " to hold those rows. Use another link, or save it with its data."
        )
    whitener = estimate.equations.basis.to_user(estimate.whitened[0])
    binding = np.flatnonzero(estimate.on_edge)
    bare = replace(
        estimate,
        point=estimate.theta,
        errors=None,
        edges=estimate.edges.take(binding) if estimate.edges and binding.size else None,
        domain_constraints=tuple(estimate.domain_constraints[k] for k in binding),
    )
    return {"estimate": bare, "whitener": whitener}


def _covariance(covariance: Covariance, more_notes: list[str]) -> Record:
    is_gme, choice = isinstance(covariance.likelihood, ErrorSupports), covariance.choice
    corrected = covariance.satterthwaite
    return _attributes(
        "covariance without data",
        covariance,
        kind=choice.kind,
        clusters=choice.cluster_count,
        factor=covariance.user_factor if is_gme else covariance.factor,
        parameter_df=None if is_gme else covariance.parameter_df,
        satterthwaite=corrected and _attributes("satterthwaite", corrected),
        notes=more_notes + covariance.notes(),
    )


def _restore_covariance(record: Record, estimate: Record, likelihood: Regression) -> Covariance:
    record, parts = (
        _checked("covariance without data", record),
        _checked("estimate without data", estimate),
    )
    values = {field.name: getattr(parts["estimate"], field.name) for field in fields(Estimate)}
    values["spec"] = spec = copy(values["spec"])
    vars(spec).update(likelihood=likelihood, equations=likelihood)
    kind, count = record.pop("kind"), record.pop("clusters")
    choice = CountedClusters(kind, None, count) if count else CovarianceChoice(kind)
    if (corrected := record["satterthwaite"]) is not None:
        record["satterthwaite"] = blank = object.__new__(Satterthwaite)
        vars(blank).update(_checked("satterthwaite", corrected))
    restored = saved.SavedEstimate(**values, whitener=parts["whitener"])
    return saved.SavedCovariance(restored, choice, record)


def _free_fit(free: FreeFit, fit: Fit) -> Record:
    def unless(covariance: Covariance, known: Covariance) -> Any:
        if covariance is known:
            return None
        return _covariance(covariance, []), _estimate(covariance.estimate)

    # Only where the free fit diverges or is on a boundary can a limit need these.
    factors, solved = [], free.solved.estimate
    with suppress(PyomeError):
        if (
            free.diverges
            or solved.on_edge.any()
            or np.isfinite(fit._likelihood.feasible_ranges()).any()
        ):
            factors = [free.likelihood_factor(at) for at in (replace(solved, penalty=0.0), solved)]
    return _attributes(
        "free fit",
        free,
        solved=unless(free.solved, fit._covariance),
        near_supremum=unless(free.covariance, free.solved),
        likelihood_factors=factors,
    )


def _restore_free(record: Record, covariance: Covariance) -> FreeFit:
    record, solved = _checked("free fit", record), covariance
    if record["solved"] is not None:
        solved = _restore_covariance(*record["solved"], covariance.likelihood)  # type: ignore[arg-type, call-arg]
    unpenalized = solved
    if record["near_supremum"] is not None:
        unpenalized = _restore_covariance(*record["near_supremum"], covariance.likelihood)  # type: ignore[arg-type, call-arg]
    return saved.SavedFreeFit(covariance.estimate, solved, unpenalized, record)
