"""Regressions with random effects for one grouping factor. Start with `base.py`."""
