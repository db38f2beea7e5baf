"""The pyome command."""
