"""Solve likelihood equations by maximum entropy."""
