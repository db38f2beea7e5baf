"""Saved fits and pickles. `pyome/_pickling.py` says how to keep stored ones opening."""
