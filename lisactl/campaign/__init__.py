"""Sweeps and Monte Carlo campaigns, on Dask."""
