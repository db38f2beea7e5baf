"""Predicted means, effects and survival curves."""
