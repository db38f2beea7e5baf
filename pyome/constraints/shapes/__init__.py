"""Shape constraints, such as increasing and convex."""
