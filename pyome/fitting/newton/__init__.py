"""Newton's method in θ under linear constraints, for warm starts and refits."""
