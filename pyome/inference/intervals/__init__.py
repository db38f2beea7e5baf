"""Confidence intervals that allow for inequality constraints."""
