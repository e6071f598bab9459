"""Which code runs: a kernel, an operator, Dask, or a form of the portable code."""
