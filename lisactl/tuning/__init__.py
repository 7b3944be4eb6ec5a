"""Requirements, the optimiser, and comparing designs."""
