"""The simulation study of the paper's section 3."""
