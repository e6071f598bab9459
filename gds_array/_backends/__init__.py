"""Argument intake, keys, precision and Dask: the only library-specific branches."""
