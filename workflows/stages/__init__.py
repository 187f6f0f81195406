"""The stages of a run, each a map on Dask and a small merge."""
