"""Dask and JAX's sharding, which cut the work up and call steps on its parts."""
