"""What an analyst computes from a finished fit: effects, comparisons and diagnostics."""
