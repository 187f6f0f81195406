"""The science: arrays in, arrays out. No files and no Dask."""
