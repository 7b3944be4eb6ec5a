"""The compiled kernel, its solvers, and the flight that feeds it."""
