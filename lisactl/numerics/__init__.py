"""Linear systems and their numerics, with no knowledge of LISA."""
