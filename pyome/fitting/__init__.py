"""Solving a compiled model, and refitting its likelihood. Begin with `solve.py`."""
