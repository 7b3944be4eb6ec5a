"""Recorded signals: their output filter, their files, and their spectra and plots."""
