"""The CUDA kernel, compiled at run time through CuPy."""
