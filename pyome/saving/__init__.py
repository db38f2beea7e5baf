"""Saved fits: a versioned file that names no module of pyome."""
