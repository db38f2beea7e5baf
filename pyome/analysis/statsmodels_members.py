"""The base of `Exports`, whose members are now those of `Fit`."""

from pyome.inference.results import Results

StatsmodelsMembers = Results
