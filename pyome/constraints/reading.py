"""A user's constraints, however they are given, as linear rows in a likelihood's parameters."""

from typing import Any

from pyome.constraints.linear import LinearConstraints
from pyome.constraints.text import parse_constraints
from pyome.likelihoods.base import Likelihood


def read_constraints(given: Any, likelihood: Likelihood) -> LinearConstraints:
    if given is None:
        return LinearConstraints.none(len(likelihood.names))
    factors, falling = likelihood.design.factors, likelihood.falling_link
    return parse_constraints(given, likelihood.names, factors, falling)
