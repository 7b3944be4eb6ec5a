"""The compiled kernel, its solvers, injections, and runs."""
