"""The reader of constraints that are written as text."""
