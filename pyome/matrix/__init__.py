"""Design matrices, however they are stored, with their rank and a well-conditioned basis."""
