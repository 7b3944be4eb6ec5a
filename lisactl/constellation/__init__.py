"""Three spacecraft, their beat notes, and time-delay interferometry."""
