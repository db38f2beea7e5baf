"""A fit explained step by step, as text, HTML and LaTeX."""
