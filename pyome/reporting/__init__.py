"""A fit shown to people and programs: summary, JSON, explanation and plots."""
