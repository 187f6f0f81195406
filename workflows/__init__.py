"""Dask runs, the command line, studies and benchmarks."""
