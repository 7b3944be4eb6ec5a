"""Noise spectra that give both a curve and samples."""
