"""An adapter for each NLP solver."""
