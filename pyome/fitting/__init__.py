"""One solve: the pilot, the start and scale, the active set, the duals and the certificate."""
