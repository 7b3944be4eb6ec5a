"""Whether a design meets its requirements: nominally, at its worst, and by which parameter."""
