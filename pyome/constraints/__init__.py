"""Constraints on the parameters: their text, their linear rows, and whether they can hold."""
