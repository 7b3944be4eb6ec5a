"""Helpers with no knowledge of LISA: files, tables, plots, compilation, progress."""
