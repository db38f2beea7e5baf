"""Hypothesis tests, and the comparison of fits."""
