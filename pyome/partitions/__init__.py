"""Regressions whose observations are not in memory: in a Dask DataFrame, or left out of a file.

`model.py` is the entry. It draws a sample (`sample.py`), learns the formula's transforms from all
rows (`transforms.py`), and builds a likelihood that sums over the partitions (`likelihood.py`).
"""
