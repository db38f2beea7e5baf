"""Solver comparison and the simulation study."""
