"""Newton's method under linear constraints, for warm starts and refits."""
