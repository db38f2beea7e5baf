"""A fit as strict JSON. Later releases may add keys, and never remove or rename one."""

import json
import math
from dataclasses import asdict
from typing import Any

import pandas as pd

from pyome._version import __version__
from pyome.inference.results import Results
from pyome.reporting import gme_summary
from pyome.reporting.summary import notes

FORMAT_VERSION = 1
SCALARS = ("nobs", "df_resid", "llf", "deviance", "aic", "bic", "scale", "entropy")


def to_json(fit: Results, interval: str | None = None) -> str:
    method = fit._method(interval)
    estimate, multipliers = fit._estimate, fit.multipliers
    likelihood, design = estimate.spec.likelihood, estimate.spec.likelihood.design
    separation = estimate.separation
    record = {
        "format_version": FORMAT_VERSION,
        "pyome_version": __version__,
        "model": likelihood.title,
        "formula": design.formula,
        "event": design.event,
        "dropped_rows": design.dropped,
        "counts": likelihood.counts(),
        "method": fit.method,
        "penalty": fit.penalty,
        "cov_type": fit.cov_type,
        **{name: getattr(fit, name) for name in SCALARS},
        "params": fit.params.to_dict(),
        "bse": fit.bse.to_dict(),
        "tvalues": fit._series(fit._statistics(method)).to_dict(),
        "pvalues": fit._series(fit._pvalues(method)).to_dict(),
        "interval": method,
        "conf_int": fit.conf_int(method=interval).to_dict("index"),
        "support": _lists(fit.support),
        "prior": _lists(fit.prior),
        "probabilities": _lists(fit.probabilities),
        "multipliers": {
            name: getattr(multipliers, name).to_dict()
            for name in ("score", "normalization", "expectation")
        },
        "constraints": fit.constraints.reset_index().to_dict("records"),
        "edges": fit.edges.reset_index().to_dict("records"),
        "separation": {"kind": separation.kind, "diverging": separation.diverging}
        if separation
        else None,
        "certificate": asdict(fit.certificate) | {"passed": fit.certificate.passed},
        # Without the time taken, the same fit gives the same text.
        "solver": {key: value for key, value in asdict(fit.solver).items() if key != "seconds"},
        "notes": notes(fit, method),
    }
    if likelihood.errors is not None:
        record |= gme_summary.record(fit)
    return strict_json(record)


def strict_json(record: dict[str, Any]) -> str:
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def _lists(table: pd.DataFrame) -> dict[str, list[float]]:
    return {name: row.dropna().tolist() for name, row in table.iterrows()}


def _finite(value: Any) -> Any:
    """JSON has no nan or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
