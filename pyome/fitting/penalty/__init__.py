"""The choice of a penalty from the data."""
