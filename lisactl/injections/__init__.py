"""Signals to inject into a run, and the files that they are read from."""
