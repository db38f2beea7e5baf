"""Log-likelihoods, scores and information. Knows no solver."""
