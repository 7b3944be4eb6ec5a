"""The package version, which stored results record."""

__version__ = "1.0.0"
"""The version of lisactl."""
